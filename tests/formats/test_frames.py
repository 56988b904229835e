"""Tables with a column of vectors, from Python."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import nnsembed
from nnsembed.errors import DataError, NnsembedWarning

pytestmark = pytest.mark.filterwarnings("error")

ROWS = np.float64([[1, 0, 0], [9, 9, 9], [1, 0, 1], [5, 5, 0]]).tolist()
IDS = [70, 80, 90, 60]
MAKERS = {
    "pandas": pd.DataFrame,
    "arrays": lambda columns: pd.DataFrame(
        columns | {"embedding": [*np.array(ROWS)]}, [3, 1, 2, 0]
    ),
    "arrow in pandas": lambda columns: pa.table(columns).to_pandas(types_mapper=pd.ArrowDtype),
    "polars": pl.DataFrame,
    "fixed": lambda columns: pl.DataFrame(columns | {"embedding": np.array(ROWS)}),
    "arrow": pa.table,
}
each_library = pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)


@each_library
def test_the_vectors_are_the_points_and_the_ids_their_labels(make):
    table = make({"id": IDS, "embedding": ROWS})
    index = nnsembed.build(table, calibrate=table)
    for found in index.query(table, k=1), index.query(ROWS, k=1), nnsembed.nearest(table, table, 1):
        assert found.to_pandas()["label"].tolist() == IDS
        assert not found.distances.any()
    index.add(make({"embedding": ROWS, "id": [1, 2, 3, 4]}))
    assert index.labels == [*map(str, IDS), *"1234"]


@each_library
def test_an_embedding_takes_the_vectors(make):
    table = make({"id": IDS, "embedding": ROWS})
    expected = nnsembed.fit_embedding(ROWS, p=4).transform(ROWS)
    np.testing.assert_array_equal(nnsembed.fit_embedding(table, p=4).transform(table), expected)


@each_library
@pytest.mark.parametrize(
    ("others", "labels"),
    [
        ({"id": IDS, "title": ["a", None, "c", "d"]}, ["a", "", "c", "d"]),
        ({"shop": [*"aabb"], "user_id": [1] * 4, "id": [*"pqrs"]}, [*"pqrs"]),
        ({"tags": [["a"]] * 4}, None),
    ],
)
def test_the_labels_are_the_one_column_of_text_or_else_the_ids(make, others, labels):
    table = make(others | {"embedding": ROWS})
    assert nnsembed.build(table).labels == labels
    assert nnsembed.build(table, labels=[*"wxyz"]).labels == [*"wxyz"]


def test_an_index_without_labels_takes_only_the_vectors():
    index = nnsembed.build(ROWS)
    assert index.add(pd.DataFrame({"id": IDS, "v": ROWS})).tolist() == [4, 5, 6, 7]
    assert index.labels is None


def test_named_columns_win_over_a_column_of_vectors():
    index = nnsembed.build(table := pd.DataFrame(ROWS, columns=[*"xyz"]))
    assert index.query(table.assign(v=ROWS[::-1]), k=1).ids.ravel().tolist() == [0, 1, 2, 3]


def test_what_else_could_be_the_points_is_pointed_out():
    with pytest.warns(NnsembedWarning, match="the column 'v', without 'price'"):
        nnsembed.build(pd.DataFrame({"price": IDS, "v": ROWS}))
    with pytest.raises(DataError, match="'v' and 'w' hold vectors"):
        nnsembed.build(pd.DataFrame({"id": IDS, "v": ROWS, "w": ROWS}))
