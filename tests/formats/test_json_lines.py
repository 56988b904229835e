import json

import pytest
from support.point_files import json_lines

from nnsembed.errors import DataError


def test_nested_lists_are_matrices(saved, read):
    stack = [[[1, 2], [3, 4]], [[5, 6], [7, 8]]]
    assert read(saved(json_lines(stack), "nameless"))[0].values.tolist() == stack


def test_a_list_field_is_the_point_and_a_text_field_its_label(saved, read):
    records = [
        {"n": 1, "word": "a", "tags": ["x"], "v": [1, 2]},
        {"v": [3, 4], "word": "b", "n": 2},
    ]
    path = saved(json_lines(records), "a.jsonl")
    table, notes = read(path)
    assert (table.values.tolist(), table.labels) == ([[1, 2], [3, 4]], ["a", "b"])
    assert "skipped column 1 ('n')" in notes
    assert read(path, label_column="n")[0].labels == ["1", "2"]


def test_number_fields_are_columns_in_any_order(saved, read):
    path = saved('{"x": 1, "y": 2}\n\n{"y": 4, "x": 3}\n', "a.jsonl")
    table, _ = read(path, expected_names=["y", "x"])
    assert (table.values.tolist(), table.column_names) == ([[2, 1], [4, 3]], ["y", "x"])


def test_a_field_that_the_first_line_lacks_is_noted_once(saved, read):
    records = [{"n": "a", "x": 1}, *({"n": "b", "x": x, "z": "new"} for x in (2, 3))]
    path = saved(json_lines(records), "a.jsonl")
    table, notes = read(path)
    assert table.values.tolist() == [[1], [2], [3]]
    assert notes.count("such as 'z'") == notes.count("such as 'z' on line 2") == 1
    assert "skipped" not in read(path, columns="x")[1]


@pytest.mark.parametrize("before", [1, 5000])
@pytest.mark.parametrize("wrap", [dict, lambda fields: {"at": fields}], ids=["flat", "nested"])
def test_a_coordinate_that_the_first_lines_lack_is_refused(before, wrap, saved, read):
    records = [{"x": 1, "y": 2}] * before + [{"x": 3, "y": 4, "z": 5}]
    records = list(map(wrap, records))
    for path in saved(json_lines(records), "a.jsonl"), saved(json.dumps(records), "a.json"):
        with pytest.raises(DataError, match=r"has no field '(at\.)?z', which others have"):
            read(path)


def test_a_field_that_is_no_coordinate_may_be_missing(saved, read):
    path = saved(json_lines([{"x": 1, "y": 2}, {"x": 3, "y": 4, "z": 5}]), "a.jsonl")
    for options in {"columns": "x,y"}, {"expected_names": ["x", "y"]}:
        assert read(path, **options)[0].values.tolist() == [[1, 2], [3, 4]]
    path = saved(json_lines([{"v": [1, 2]}, {"v": [3, 4], "year": 5}]), "a.jsonl")
    assert read(path)[0].values.tolist() == [[1, 2], [3, 4]]


@pytest.mark.parametrize("first", [{"id": None}, {}], ids=["null", "absent"])
@pytest.mark.parametrize("other", ["b", "null", 7])
def test_a_missing_label_is_empty_and_does_not_lose_the_others(first, other, saved, read):
    records = [first | {"v": [1, 2]}, {"id": other, "v": [3, 4]}]
    assert read(saved(json_lines(records), "a.jsonl"))[0].labels == ["", str(other)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[1, 2]\n[3, null]\n", "line 2, column 2 holds 'null'"),
        ("[1, 2]\n[NaN, 3]\n", "line 2, column 1 holds 'NaN'"),
        ("[1, 2]\n[3]\n", "line 2 has 1 values"),
        ("[1, 2]\n[3, 4\n", "line 2, column 6 is not JSON"),
        ("[[1, 2], [3]]\n[1]\n", "line 1 holds lists of different lengths"),
        ("[9007199254740993]\n", "would round"),
        ('{"x": 1}\n{"y": 1}\n', "line 2 has no field 'x'"),
        ('{"x": 1}\n{"x": "one"}\n', "line 2, field 'x' holds 'one'"),
        ('{"v": ["n/a", 2]}\n', "line 1, column 1 holds 'n/a'"),
        ('{"x": null}\n{"x": 1}\n', "line 1, field 'x' holds 'null'"),
        ("[" * 40 + "1" + "]" * 40, "line 1 nests"),
        ("[" * 100_000, "line 1 nests"),
    ],
    ids=lambda value: repr(value[:20]),
)
def test_a_fault_is_named_with_its_place(text, message, saved, read):
    with pytest.raises(DataError, match=message):
        read(saved(text, "a.jsonl"))
