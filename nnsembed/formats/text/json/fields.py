"""The fields of JSON objects, at any depth, as columns."""

import json
from collections.abc import Iterator
from typing import Any

from nnsembed.formats.columns.kinds import (
    SAMPLE_ROWS,
    Column,
    Kind,
    list_column,
    number_column,
    text_column,
)
from nnsembed.formats.text.numbers import is_number, is_text
from nnsembed.formats.text.survey import has_values
from nnsembed.formats.vectors.printed import is_spark_vector
from nnsembed.limits import MAX_NESTING

Path = tuple[str, ...]
ABSENT = object()


def fields_of(objects: list[Any], parent: Path = ()) -> Iterator[tuple[Path, Column]]:
    """The first object's fields. Where it has nothing, a later one shows what the field holds."""
    for key in objects[0]:
        path = (*parent, key)
        held = [each.get(key) for each in objects]
        values = [value for value in held if value not in (None, [], {})][:SAMPLE_ROWS]
        inner = [found for found in map(_as_object, values) if found is not None]
        is_group = inner and _as_object(values[0]) and len(path) < MAX_NESTING
        name = ".".join(path)
        column = Column(name, Kind.GROUP) if is_group else _column(name, values or held[:1])
        yield path, column._replace(parent=".".join(parent) if parent else None)
        if is_group:
            yield from fields_of(inner, path)


def value_at(record: Any, path: Path) -> Any:
    """`ABSENT` if the record has no such field."""
    for depth, key in enumerate(path):
        record = _as_object(record) if depth else record
        if not isinstance(record, dict) or key not in record:
            return ABSENT
        record = record[key]
    return record


def spell(value: Any) -> str:
    """The text of a cell, which is empty for a null or a missing field."""
    if value is None or value is ABSENT:
        return ""
    return value if isinstance(value, str) else json.dumps(value)


def list_size(value: Any) -> int:
    """How many values nested lists of numbers hold, going by the first of each. 0 for others."""
    size = 1
    while isinstance(value, list) and value and isinstance(value[0], list):
        size, value = size * len(value), value[0]
    is_numbers = isinstance(value, list) and any(map(_could_be_number, value))
    return size * len(value) if is_numbers else 0


def is_items(value: Any) -> bool:
    """Whether this is a list of lists or objects, which could be a point each."""
    is_nested = isinstance(value, list) and bool(value) and isinstance(value[0], list | dict)
    return is_nested and has_numbers(value)


def has_numbers(value: Any) -> bool:
    """At any depth."""
    waiting = [value]
    while waiting:
        value = waiting.pop()
        if isinstance(value, list | dict):
            waiting += value.values() if isinstance(value, dict) else value
        elif type(value) in (int, float) or (isinstance(value, str) and has_values([value])):
            return True
    return False


def _as_object(value: Any) -> dict[str, Any] | None:
    """The replies of many services wrap one object in a list."""
    if isinstance(value, list) and len(value) == 1:
        value = value[0]
    return value if isinstance(value, dict) and not is_spark_vector(value) else None


def _column(name: str, values: list[Any]) -> Column:
    first = values[0]
    numbers = sum(type(value) in (int, float) for value in values)
    texts = sum(isinstance(value, str) and is_text(value) for value in values)
    # A first "n/a" above numbers is a fault in them, and no label.
    if isinstance(first, str) and numbers <= texts:
        return text_column(name, list(map(spell, values)))
    if isinstance(first, dict) and is_spark_vector(first):
        size = first.get("size")
        return list_column(name, size if isinstance(size, int) else list_size(first["values"]))
    if not isinstance(first, list | dict):
        return number_column(name, lambda: list(map(spell, values)))
    if size := list_size(first):
        return list_column(name, size)
    return Column(name, Kind.UNREAD if has_numbers(first) else Kind.OTHER)


def _could_be_number(value: Any) -> bool:
    return is_number(value) if isinstance(value, str) else not isinstance(value, list | dict)
