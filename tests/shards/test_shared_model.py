"""Shards that share one model are searched as one inverted file."""

import pickle

import numpy as np
import pytest
from support import oracles
from support.samples import classes, gaussian, matrices_of
from support.shards import contents_of, shard_files

import nnsembed
from nnsembed.spaces.stacked_points import StackedPoints

pytestmark = pytest.mark.filterwarnings("error")

COUNT = 6000
POINTS = classes(COUNT)
POINTS[5000:5400] = POINTS[100:300].repeat(2, axis=0)  # Copies lie within shards and across them.
QUERIES = classes(240, seed=5)
TABLE = oracles.distance_table(QUERIES, POINTS, 4)
OPTIONS = {"p": 4, "method": "ivf", "expect": 5000, "shards": 8}


@pytest.fixture(scope="module")
def manifest(tmp_path_factory):
    path = tmp_path_factory.mktemp("shared") / "index"
    nnsembed.build(POINTS, labels=[f"p{row}" for row in range(COUNT)], output=path, **OPTIONS)
    return path


@pytest.fixture(scope="module")
def index(manifest):
    return nnsembed.load(manifest)


def assert_recall(found, table):
    oracles.assert_honest(found, table)
    assert oracles.recall(found.ids, table) >= 0.93


def test_rows_sorted_by_class_cost_one_shortlist(index):
    whole = nnsembed.build(POINTS, p=4, method="ivf", expect=5000).query(QUERIES)
    found = index.query(QUERIES)
    assert_recall(found, TABLE)
    assert np.median(found.distance_evaluations) < 2 * np.median(whole.distance_evaluations)
    assert found.labels[0].tolist() == [f"p{id_}" for id_ in found.ids[0]]
    assert index.info()["method"] == "ivf"


@pytest.mark.parametrize("k", [1, 10, 1000, COUNT + 1])
def test_exact_answers_keep_ties_by_id(index, k):
    queries = np.vstack([QUERIES[:5], POINTS[100:105]])
    found = index.query(queries, k, exact=True)
    table = oracles.distance_table(queries, POINTS, 4)
    oracles.assert_exact(found, table)
    assert (found.ids[:, :COUNT] == table.argsort(kind="stable")[:, :k]).mean() > 0.999


@pytest.mark.parametrize("form", ["mask", "ids", "labels"])
@pytest.mark.parametrize("kept", [np.arange(COUNT) % 3 == 0, np.arange(COUNT) // 500 == 7])
def test_filters(index, form, kept):
    ids = np.flatnonzero(kept)
    allow = {"mask": kept, "ids": ids, "labels": [f"p{id_}" for id_ in ids]}[form]
    assert_recall(index.query(QUERIES, allow=allow), np.where(kept, TABLE, np.inf))


def test_ranges_and_proofs(index):
    radius = np.median(oracles.least(TABLE, 10)[:, -1])
    inside = np.where(radius >= TABLE, TABLE, np.inf)
    oracles.assert_exact(exact := index.query(QUERIES, within=radius, exact=True), inside)
    assert (exact.ids >= 0).sum() == np.isfinite(inside).sum()
    oracles.assert_honest(found := index.query(QUERIES, within=radius), inside)
    assert (found.ids >= 0).sum() >= 0.93 * np.isfinite(inside).sum()
    assert (index.query(QUERIES, c=1.2).distances <= 1.2 * oracles.least(TABLE, 10)).all()


def test_one_query_a_call_another_p_and_the_neighbour_graph(index):
    ids = np.vstack([index.query(query).ids for query in QUERIES[::4]])
    assert oracles.recall(ids, TABLE[::4]) >= 0.9
    assert_recall(found := index.query(QUERIES, p=1), oracles.distance_table(QUERIES, POINTS, 1))
    assert np.median(found.distance_evaluations) < COUNT / 10
    table = oracles.distance_table(POINTS[::20], POINTS, 4)
    table[np.arange(len(table)), np.arange(0, COUNT, 20)] = np.inf
    assert oracles.recall(index.neighbour_graph().ids[::20], table) >= 0.93


def test_candidates_that_come_from_disk_give_the_same_answers(manifest, index, monkeypatch):
    expected, asked = index.query(QUERIES), []
    read_ahead = nnsembed._native.kernels.read_ahead
    monkeypatch.setattr("nnsembed.spaces.collection.exceeds_memory", lambda _: True)
    monkeypatch.setattr("nnsembed.spaces.collection._ROWS_PER_READ", 1000)
    monkeypatch.setattr(
        nnsembed._native.kernels,
        "read_ahead",
        lambda points, rows: asked.append(rows) or read_ahead(points, rows),
    )
    oracles.assert_same(nnsembed.load(manifest).query(QUERIES), expected)
    assert len(asked) > 1
    assert all((np.diff(rows) > 0).all() for rows in asked)


def test_a_shard_alone_answers_exactly_and_a_pickle_alike(manifest, index):
    shard = nnsembed.load(shard_files(manifest.parent)[1])
    own = np.isin(np.arange(COUNT), shard.ids)
    oracles.assert_exact(shard.query(QUERIES), np.where(own, TABLE, np.inf))
    oracles.assert_same(pickle.loads(pickle.dumps(index)).query(QUERIES), index.query(QUERIES))


def test_the_files_do_not_depend_on_the_threads(manifest, tmp_path):
    labels = [f"p{row}" for row in range(COUNT)]
    nnsembed.build(POINTS, labels=labels, output=tmp_path / "index", threads=3, **OPTIONS)
    assert contents_of(tmp_path) == contents_of(manifest.parent)


def test_matrices(tmp_path):
    points, queries = np.split(matrices_of("hermitian", 4300, 3, 3), [4200])
    index = nnsembed.build(points, norm="schatten", output=tmp_path / "index", **OPTIONS)
    assert_recall(found := index.query(queries), oracles.distance_table(queries, points, 4))
    assert np.median(found.distance_evaluations) < len(points) / 10


def test_a_transform_that_depends_on_p(tmp_path):
    index = nnsembed.build(POINTS, transform="unit", output=tmp_path / "index", **OPTIONS)
    for p in (4, 2):
        queries, points = (each / oracles.norms(each, p)[:, None] for each in (QUERIES, POINTS))
        found = index.query(QUERIES, p=p)
        assert oracles.recall(found.ids, oracles.distance_table(queries, points, p)) >= 0.93


def test_a_bad_row_in_the_sample_is_named_by_its_own_number(tmp_path):
    points = POINTS.copy()
    points[3000:, 2] = np.nan
    with pytest.raises(nnsembed.DataError, match="row 3000, column 2 holds NaN"):
        nnsembed.build(points, output=tmp_path / "index", **OPTIONS)


@pytest.mark.parametrize(
    ("width", "expect", "method"), [(16, 10**4, "ivf"), (16, 10, "scan"), (3, 10**4, "boxes")]
)
def test_unforced_shards_share_lists_where_those_pay(tmp_path, width, expect, method):
    index = nnsembed.build(gaussian(33_000, width), expect=expect, shards=2, output=tmp_path / "i")
    assert index.info()["method"] == method


@pytest.mark.parametrize("chosen", [0, -1, slice(2, 9), np.array([[9, 0], [4, -1]]), np.arange(0)])
def test_stacked_points_are_indexed_like_their_concatenation(chosen):
    parts = [np.ones((4, 2, 3), np.uint8), gaussian(1, 2, 3), gaussian(5, 2, 3, seed=1)]
    np.testing.assert_array_equal(StackedPoints(parts)[chosen], np.concatenate(parts)[chosen])
