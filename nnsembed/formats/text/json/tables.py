"""JSON objects that are a whole table, by rows or by columns, as pandas and others write them."""

from typing import Any

from nnsembed.formats.source import Source
from nnsembed.formats.stacks import spell_label
from nnsembed.formats.table import ReadOptions
from nnsembed.formats.text.json.fields import has_numbers, is_items, list_size
from nnsembed.formats.vectors.printed import is_spark_vector
from nnsembed.spaces.tables import is_named_like_id

Items = list[Any]

_AXES = ({"x", "y"}, {"x", "y", "z"})


def is_keyed(document: dict[str, Any]) -> bool:
    """Whether each value is a point or a column: all flat lists, or all objects of like keys."""
    values = list(document.values())
    if len(values) == 1 and isinstance(values[0], dict):
        return len(values[0]) > 1 and all(map(str.isdigit, values[0]))
    if len(values) < 2 or is_spark_vector(document):
        return False
    if all(isinstance(value, dict) for value in values):
        return values[0].keys() == values[1].keys() and not any(
            is_items(inner) and isinstance(inner[0], dict) for inner in values[0].values()
        )
    is_flat = all(isinstance(value, list) and value and not is_items(value) for value in values)
    return is_flat and len(values[0]) == len(values[1]) and sum(map(has_numbers, values)) > 1


def keyed(source: Source, document: dict[str, Any], options: ReadOptions) -> Items:
    axis = options.stack_axis or _evident_axis(document, options)
    if axis is None:
        raise source.error(
            "each of its keys could name a point or a column: "
            "pass --stack-axis first for points, or --stack-axis last for columns"
        )
    first = next(iter(document.values()))
    if axis == "first":
        if options.stack_axis is None:
            source.note("took each key for a point: pass --stack-axis last if they are columns")
        inner = (
            value if isinstance(value, dict) else {"value": value} for value in document.values()
        )
        return [{"key": key} | fields for key, fields in zip(document, inner, strict=True)]
    if options.stack_axis is None and all(type(cell) in (int, float) for cell in _cells(first)):
        source.note("took each key for a column: pass --stack-axis first if they are points")
    if isinstance(first, list):
        check_lengths(source, document)
        return zipped(document)
    rows = dict.fromkeys(row for column in document.values() for row in column)
    is_counted = list(rows) == list(map(str, range(len(rows))))
    return [
        ({} if is_counted else {"index": row})
        | {name: column.get(row) for name, column in document.items()}
        for row in rows
    ]


def _cells(value: Any) -> list[Any]:
    return list(value.values()) if isinstance(value, dict) else value


def _evident_axis(document: dict[str, Any], options: ReadOptions) -> str | None:
    """A column holds one type of value, and is seldom named by a number."""
    values = list(document.values())
    rows = list(map(_cells, values))
    if any(len({_type(value) for value in row if value is not None}) > 1 for row in rows):
        return "first"
    if len({_type(row[0]) for row in rows if row}) > 1:
        return "last"
    if isinstance(values[0], list):
        return "last" if _are_headings(list(document)) else "first"
    if len(rows[0]) == 1 and list_size(rows[0][0]) and len(document) > 1:
        return "first"
    outer, inner = list(document), list(values[0])
    is_outer, is_inner = (all(map(str.isdigit, keys)) for keys in (outer, inner))
    if is_outer == is_inner:
        return None
    # pandas numbers whichever side has no names, so numbers alone do not mark the rows.
    numbers, names = (outer, inner) if is_outer else (inner, outer)
    by_numbers, by_names = ("first", "last") if is_outer else ("last", "first")
    has_vectors = any(isinstance(cell, list | str | dict) for cell in rows[0])
    if has_vectors or _are_headings(names) or set(options.expected_names or [""]) <= set(names):
        return by_numbers
    if options.expected_shape in ((len(names),), (len(numbers),)) and len(names) != len(numbers):
        return by_numbers if options.expected_shape == (len(names),) else by_names
    return by_numbers if len(numbers) > len(names) else None


def _are_headings(keys: list[str]) -> bool:
    has_ids = len(keys) > 1 and is_named_like_id(keys[0]) and not is_named_like_id(keys[1])
    return set(keys) in _AXES or has_ids


def _type(value: Any) -> type:
    return float if isinstance(value, int) else type(value)


def split_table(source: Source, document: dict[str, Any]) -> Items:
    names, rows, index = document["columns"], document["data"], document.get("index")
    if not (isinstance(names, list) and isinstance(rows, list)):
        raise source.error("its 'columns' and 'data' are not lists")
    check_lengths(source, {"'columns'": names} | {f"row {at}": row for at, row in enumerate(rows)})
    if len(set(map(str, names))) < len(names):
        raise source.error("several columns have the same name: rename them")
    records = [dict(zip(map(str, names), row, strict=True)) for row in rows]
    return _indexed(source, index, records)


def described_table(source: Source, document: dict[str, Any]) -> Items | None:
    """The records of pandas's `table` orient, whose schema says which fields are the index."""
    match document:
        case {"schema": {"fields": list()} as schema, "data": [dict(), *_] as records}:
            keys = schema.get("primaryKey")
        case _:
            return None
    if not (isinstance(keys, list) and keys and all(isinstance(each, dict) for each in records)):
        return records
    index = [[record.pop(str(key), None) for key in keys] for record in records]
    return _indexed(source, index, records)


def _indexed(source: Source, index: Any, records: Items) -> Items:
    if index is None:
        return records
    check_lengths(source, {"'data'": records, "'index'": index})
    # Of several levels the first gives the labels, as in Parquet.
    names = [name[0] if isinstance(name, list) and name else name for name in index]
    if names == list(range(len(records))):
        return records
    return [
        {"index": spell_label(name)} | record for name, record in zip(names, records, strict=True)
    ]


def check_lengths(source: Source, lists: dict[str, Any]) -> None:
    first, usual = next(iter(lists.items()))
    for name, value in lists.items():
        if not isinstance(value, list) or len(value) != len(usual):
            raise source.error(f"{name[:40]} is not a list of {len(usual)}, as {first[:40]} is")


def zipped(columns: dict[str, Items]) -> Items:
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
