"""JSON Lines: on each line a list, an object with a list in it, or an object of numbers."""

import json
from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np

from nnsembed.formats.columns import Columns, Kind, array_tables
from nnsembed.formats.source import Source
from nnsembed.formats.stacks import check_limits, spell_shape
from nnsembed.formats.table import ReadOptions, Table
from nnsembed.formats.text.lines import Lines
from nnsembed.formats.text.numbers import EXACT_INTEGERS, is_number, to_number
from nnsembed.limits import MAX_NESTING

Records = list[tuple[int, Any]]


def read_json_lines(
    source: Source, blocks: Iterator[Lines], options: ReadOptions
) -> Iterator[Table]:
    """The first record fixes the fields and the shape of a point."""
    parsed: Iterator[Records] = filter(None, (_records(source, block) for block in blocks))
    if (first := next(parsed, None)) is None:
        return
    number, record = first[0]
    parsed = chain([first], parsed)
    if isinstance(record, dict):
        yield from _object_tables(source, parsed, _field_kinds(first), options)
        return
    if source.suffix == "json" and isinstance(record, list) and isinstance(record[0], list | dict):
        raise source.error(f"line {number} holds a whole JSON document: put one point on each line")
    stacker = _Stacker(source, None)
    yield from array_tables(source, map(stacker.stack, parsed), options)


def _records(source: Source, block: Lines) -> Records:
    records = []
    for number, line in block.numbered():
        if not line.strip():
            continue
        try:
            records.append((number, json.loads(line)))
        except json.JSONDecodeError as error:
            raise source.error(
                f"line {number}, column {error.colno} is not JSON ({error.msg}): "
                "put one whole list or object on each line"
            ) from None
        except (RecursionError, ValueError):
            raise source.error(
                f"line {number} nests more than {MAX_NESTING} deep, or has an endless number"
            ) from None
        if records[-1][1] in ([], {}):
            raise source.error(f"line {number} holds no values: fill it in or remove it")
    return records


def _object_tables(
    source: Source, blocks: Iterator[Records], kinds: dict[str, Kind], options: ReadOptions
) -> Iterator[Table]:
    fields = list(kinds)
    columns = Columns(source, list(kinds.values()), fields)
    coordinates, label, names = columns.select(options)
    wanted = [fields[column] for column in coordinates]
    stacker = _Stacker(source, names)
    has_noted = options.columns is not None
    for records in blocks:
        rows = [(number, _pick(source, number, record, wanted)) for number, record in records]
        has_noted = has_noted or _note_new_field(source, records, kinds)
        values = stacker.stack(rows if names else [(number, row[0]) for number, row in rows])
        labels = None
        if label is not None:
            picked = (_pick(source, *record, [fields[label]])[0] for record in records)
            labels = [value if isinstance(value, str) else json.dumps(value) for value in picked]
        yield Table(values, labels, names)


def _pick(source: Source, number: int, record: Any, fields: list[str]) -> list[Any]:
    for field in fields:
        if not isinstance(record, dict) or field not in record:
            raise source.error(f"line {number} has no field {field!r}, as the first line has")
    return [record[field] for field in fields]


def _note_new_field(source: Source, records: Records, kinds: dict[str, Kind]) -> bool:
    """Tell of the first field that the first line lacks. Returns whether there was one."""
    for number, record in records:
        if not record.keys() <= kinds.keys():
            field = next(field for field in record if field not in kinds)
            source.note(
                f"skipped the fields that the first line lacks, such as {field[:40]!r} "
                f"on line {number}"
            )
            return True
    return False


def _field_kinds(records: Records) -> dict[str, Kind]:
    """The first record's fields. Where it has a null, a later record shows what the field holds."""
    objects = [record for _, record in records if isinstance(record, dict)]
    return {
        field: _kind(next((each[field] for each in objects if each.get(field) is not None), None))
        for field in objects[0]
    }


def _kind(value: Any) -> Kind:
    if isinstance(value, str):
        return Kind.TEXT
    if not isinstance(value, list):
        return Kind.OTHER if isinstance(value, dict) else Kind.NUMBER
    while value and isinstance(value[0], list):
        value = value[0]
    return Kind.LIST if any(map(_could_be_number, value)) else Kind.OTHER


def _could_be_number(value: Any) -> bool:
    return is_number(value) if isinstance(value, str) else not isinstance(value, list | dict)


class _Stacker:
    """Makes arrays of nested lists, and holds every point to the shape of the first."""

    def __init__(self, source: Source, names: list[str] | None) -> None:
        self._source = source
        self._names = names
        self._shape: tuple[int, ...] | None = None

    def stack(self, records: Records) -> np.ndarray:
        if self._shape is None:
            self._shape = self._point(*records[0]).shape
            check_limits(self._source, (0, *self._shape))
        try:
            values = np.array([point for _, point in records], dtype=np.float64)
            if values.shape[1:] == self._shape and np.abs(values).max() < EXACT_INTEGERS:
                return values
        except (ValueError, TypeError, OverflowError):
            pass
        return np.array([self._point(*record) for record in records])

    def _point(self, number: int, point: Any) -> np.ndarray:
        """One point, value by value, so that a fault can be named."""
        shape: list[int] = []
        values = [point if isinstance(point, list) else [point]]
        while values and isinstance(values[0], list):
            shape.append(len(values[0]))
            if len(shape) >= MAX_NESTING:
                raise self._source.error(f"line {number} nests lists {MAX_NESTING} deep or more")
            if any(not isinstance(inner, list) or len(inner) != shape[-1] for inner in values):
                raise self._source.error(f"line {number} holds lists of different lengths")
            values = [value for inner in values for value in inner]
        if self._shape not in (None, tuple(shape)):
            raise self._source.error(
                f"line {number} has {spell_shape(tuple(shape))} values, but the first point has "
                f"{spell_shape(self._shape or ())}: correct or remove the line"
            )
        return np.reshape([self._number(number, *entry) for entry in enumerate(values)], shape)

    def _number(self, line: int, place: int, value: Any) -> float:
        if isinstance(value, bool):
            return float(value)
        try:
            return to_number(value.strip() if isinstance(value, str) else json.dumps(value), ".")
        except ValueError as problem:
            is_named = self._names and place < len(self._names)
            where = (
                f"field {self._names[place]!r}"
                if self._names and is_named
                else f"column {place + 1}"
            )
            raise self._source.error(f"line {line}, {where} {problem}") from None
