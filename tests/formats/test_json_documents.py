import json

import pandas as pd
import pytest
from support.point_files import dense, json_lines

from nnsembed.errors import DataError

ROWS = [[1.5, 0, 0], [9, 9, 9], [1, 0, 1], [2, 3, 4]]
NAMES = ["a", "b", "c", "d"]
RECORDS = [{"name": name, "v": row} for name, row in zip(NAMES, ROWS, strict=True)]


@pytest.mark.parametrize("indent", [None, 1])
@pytest.mark.parametrize("name", ["a.json", "nameless"])
@pytest.mark.parametrize(
    ("document", "labels"),
    [
        (ROWS, None),
        (RECORDS, NAMES),
        ({"model": "m", "data": RECORDS, "usage": {"tokens": 8}}, NAMES),
        ({"hits": {"hits": [{"_score": 1.0, "_source": each} for each in RECORDS]}}, NAMES),
        ({"ids": NAMES, "embeddings": ROWS}, NAMES),
        (list(zip(NAMES, ROWS, strict=True)), NAMES),
        ({"vectors": ROWS}, None),
        (dict(zip(NAMES, ROWS, strict=True)), NAMES),
        ({name: {"v": row} for name, row in zip(NAMES, ROWS, strict=True)}, NAMES),
    ],
    ids=[
        "lists",
        "objects",
        "reply",
        "hits",
        "columns",
        "pairs",
        "wrapped",
        "keyed",
        "keyed objects",
    ],
)
def test_the_points_of_a_document_are_found(document, labels, name, indent, saved, read):
    table, _ = read(saved(json.dumps(document, indent=indent), name))
    assert (table.values.tolist(), table.labels) == (ROWS, labels)


@pytest.mark.parametrize("orient", ["columns", "index", "records", "split", "table", "values"])
def test_every_orientation_of_pandas(orient, saved, read):
    for frame in (pd.DataFrame(ROWS, columns=list("pqr")), pd.DataFrame({"v": ROWS})):
        values = read(saved(frame.to_json(orient=orient), "a.json"))[0].values
        assert values.reshape(4, 3).tolist() == ROWS


def test_keys_that_could_be_rows_or_columns_need_the_axis(saved, read):
    path = saved(pd.DataFrame(ROWS, NAMES, list("pqr")).to_json(), "a.json")
    with pytest.raises(DataError, match="--stack-axis"):
        read(path)
    table, _ = read(path, stack_axis="last")
    assert (table.values.tolist(), table.labels) == (ROWS, NAMES)


def test_one_of_several_lists_is_picked_by_name(saved, read):
    path = saved(json.dumps({"old": ROWS[:2], "new": ROWS}), "a.json")
    with pytest.raises(DataError, match="several lists"):
        read(path)
    assert read(f"{path}:new")[0].values.tolist() == ROWS


def test_a_lone_matrix_is_one_point_where_matrices_are_expected(saved, read):
    assert read(saved(json.dumps(ROWS), "a.jsonl"))[0].values.shape == (1, 4, 3)
    assert read(saved(json.dumps(ROWS), "a"), expected_shape=(4, 3))[0].values.shape == (1, 4, 3)
    assert read(saved(json.dumps(ROWS), "a"), expected_shape=(3,))[0].values.shape == (4, 3)


def test_one_record_is_one_point(saved, read):
    path = saved(json.dumps({"v": [1, 2], "tags": ["a", "b"], "by": [{"n": 1}]}), "a.json")
    assert read(path)[0].values.tolist() == [[1, 2]]


def test_records_may_each_take_several_lines(saved, read):
    text = "\n".join(json.dumps(record, indent=2) for record in RECORDS)
    assert read(saved(text, "a.json"))[0].values.tolist() == ROWS


@pytest.mark.parametrize(
    "wrap",
    [
        lambda row: {"doc": {"v": row}},
        lambda row: {"reply": {"data": [{"index": 0, "embedding": row}]}},
        lambda row: {"features": {"type": 1, "values": row}},
        lambda row: {"v": {"type": 0, "size": 3, "indices": [2, 1, 0], "values": row[::-1]}},
        lambda row: {"size": 3, "indices": [0, 1, 2], "values": row},
        lambda row: {"v": row, "meta": {"box": [1, 2]}},
    ],
)
def test_a_nested_vector_wins_over_a_leftover_number(wrap, saved, read):
    records = [wrap(row) if "size" in wrap(row) else {"score": 1.0} | wrap(row) for row in ROWS]
    assert dense(read(saved(json_lines(records), "a.json"))[0].values).tolist() == ROWS


@pytest.mark.parametrize(
    ("records", "message"),
    [
        ([{"n": 1, "parts": [{"v": [1, 2]}, {"v": [3, 4]}]}] * 2, "may hold the points"),
        ([{"n": 1, "embedding": "AACAPwAAAAAAAAAA"}] * 2, "may hold the points"),
        ([{"n": 1}, {"n": 2, "doc": {"v": [1, 2]}}], "holds a list of numbers"),
        ([{"n": 1, "v": None}, {"n": 2, "v": [1, 2]}], "line 1"),
        ([{"box": [1, 2], "doc": {"v": [1, 2, 3]}}] * 2, "pick one with --columns"),
    ],
)
def test_what_could_be_the_points_is_not_passed_over(records, message, saved, read):
    with pytest.raises(DataError, match=message):
        read(saved(json_lines(records), "a.jsonl"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[\n[1, 2],\n[3, 4]\n", "line 3, column 7 is not JSON"),
        ("[[1, 2], [3]]", "item 1 has 1 values"),
        ("[\n" * 100_000, "nests more than 32 deep"),
        ("[]", "holds no numbers"),
    ],
    ids=lambda value: repr(value[:20]),
)
def test_a_fault_is_named_with_its_place(text, message, saved, read):
    with pytest.raises(DataError, match=message):
        read(saved(text, "a.json"))


@pytest.mark.parametrize(("orient", "axis"), [("index", "first"), ("columns", "last")])
def test_numbered_columns_are_not_taken_for_the_rows(orient, axis, saved, read):
    path = saved(pd.DataFrame(ROWS, NAMES).to_json(orient=orient), "a.json")
    with pytest.raises(DataError, match="--stack-axis"):
        read(path)
    for options in {"stack_axis": axis}, {"expected_shape": (3,)}:
        table, _ = read(path, **options)
        assert (table.values.tolist(), table.labels) == (ROWS, NAMES)


def test_a_guess_at_which_keys_are_the_columns_is_told(saved, read):
    path = saved(pd.DataFrame(ROWS, columns=list("pqr")).to_json(), "a.json")
    assert "took each key for a column: pass --stack-axis first" in read(path)[1]


def test_a_null_in_the_index_of_pandas_is_an_empty_label(saved, read):
    path = saved(pd.DataFrame(ROWS, [None, *NAMES[1:]]).to_json(orient="split"), "a.json")
    assert read(path)[0].labels == ["", *NAMES[1:]]
