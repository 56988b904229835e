"""JSON records as points: each a list, an object with a list in it, or an object of numbers."""

from collections.abc import Callable, Iterator
from itertools import chain
from typing import Any

from nnsembed.formats.columns.kinds import SAMPLE_ROWS, Column, Kind
from nnsembed.formats.columns.lookup import Columns
from nnsembed.formats.columns.nameless import array_tables
from nnsembed.formats.columns.selection import select
from nnsembed.formats.source import Source
from nnsembed.formats.table import ReadOptions, RowFault, Table, Values
from nnsembed.formats.text.json.fields import ABSENT, Path, fields_of, spell, value_at
from nnsembed.formats.text.json.lists import Records, Stacker
from nnsembed.formats.vectors.column import VectorColumn
from nnsembed.formats.vectors.printed import is_spark_vector
from nnsembed.labels import TEXT

_NAMING_KINDS = Kind.TEXT, Kind.ID


def record_tables(
    source: Source, blocks: Iterator[Records], unit: str, options: ReadOptions
) -> Iterator[Table]:
    """The first record fixes the fields and the shape of a point. Errors count in `unit`."""
    if not (first := next(blocks)):
        return
    blocks, record = chain([first], blocks), first[0][1]
    if wrap := _wrapper(record):
        blocks = ([(number, wrap(value)) for number, value in block] for block in blocks)
        first = [(number, wrap(value)) for number, value in first]
        record = first[0][1]
    if isinstance(record, dict) and record:
        yield from map(_Objects(source, first, unit, options).table, blocks)
    else:
        yield from array_tables(source, map(Stacker(source, unit, None).stack, blocks), options)


def _wrapper(record: Any) -> Callable[[Any], Any] | None:
    """What gives fields to records that are a sparse vector, or a pair such as ["a", [1, 2]]."""
    if isinstance(record, dict) and is_spark_vector(record) and "indices" in record:
        return lambda value: {"vector": value}
    is_pair = isinstance(record, list) and len(record) == 2 and isinstance(record[1], list)
    if is_pair and isinstance(record[0], str | int):
        return lambda value: (
            {"id": value[0], "vector": value[1]}
            if isinstance(value, list) and len(value) == 2
            else value
        )
    return None


class _Objects:
    def __init__(self, source: Source, first: Records, unit: str, options: ReadOptions) -> None:
        self._source, self._unit = source, unit
        objects = [record for _, record in first if isinstance(record, dict)]
        fields = sorted(_fields(objects, options), key=lambda field: len(field[0]) > 1)
        self._paths = [path for path, _ in fields]
        self._columns = Columns(source, [column for _, column in fields])
        self._selection = select(self._columns, options)
        wanted = [self._paths[column] for column in self._selection.coordinates]
        self._wanted = wanted
        self._keys = None if any(path[1:] for path in wanted) else [path[0] for path in wanted]
        owners = {(), *(path[:-1] for path in wanted)} if options.columns is None else set()
        self._seen = {
            owner: {path[-1] for path in self._paths if path[:-1] == owner} for owner in owners
        }
        self._first_number = first[0][0]
        self._is_matched = bool(options.expected_names) and not source.is_part
        self._has_noted = False
        self._lists = Stacker(source, unit, self._selection.names)
        self._printed = VectorColumn(source)

    def table(self, records: Records) -> Table:
        selection = self._selection
        rows = [(number, self._pick(number, record)) for number, record in records]
        self._check_new_fields(records)
        values = self._vectors(rows) if selection.is_list else self._lists.stack(rows)
        tags = {
            column: [value_at(record, self._paths[column]) for _, record in records]
            for column in selection.tags
        }
        cells = {
            column: [None if each is ABSENT else each for each in tags[column]] for column in tags
        }
        table = selection.table(self._columns, values, cells)
        if selection.label is None:
            return table
        labels = tags[selection.label]
        return table._replace(
            labels=list(map(spell, labels)),
            label_type=TEXT if any(isinstance(each, str) for each in labels) else None,
        )

    def _vectors(self, rows: Records) -> Values:
        cells = [(number, row[0]) for number, row in rows]
        if not isinstance(cells[0][1], str | dict):
            return self._lists.stack(cells)
        try:
            return self._printed.stack([cell for _, cell in cells])
        except RowFault as fault:
            field = self._columns[self._selection.coordinates[0]].name
            place = f"{self._unit} {rows[fault.row][0]}, field {field!r}"
            raise self._source.error(f"{place} {fault}") from None

    def _pick(self, number: int, record: Any) -> list[Any]:
        if self._keys is not None and isinstance(record, dict):
            values = [record.get(key, ABSENT) for key in self._keys]
        else:
            values = [value_at(record, path) for path in self._wanted]
        if ABSENT in values:
            field = ".".join(self._wanted[values.index(ABSENT)])
            raise self._lacking(number, field)
        return values

    def _lacking(self, number: int, field: str) -> ValueError:
        cure = "" if self._selection.is_list else ", or pick other --columns"
        return self._source.error(
            f"{self._unit} {number} has no field {field[:40]!r}, which others have: "
            f"fill it in or drop the record{cure}"
        )

    def _check_new_fields(self, records: Records) -> None:
        """Look for fields that the first record lacks, at the top and beside the coordinates."""
        for owner, seen in self._seen.items():
            for number, record in records:
                fields = value_at(record, owner) if owner else record
                if not isinstance(fields, dict) or fields.keys() <= seen:
                    continue
                for key in sorted(fields.keys() - seen):
                    self._check_new_field(number, (*owner, key), fields[key])
                    if fields[key] not in (None, [], {}):
                        seen.add(key)

    def _check_new_field(self, number: int, path: Path, value: Any) -> None:
        """Refuse one that could hold coordinates, and tell of the first other one."""
        name, chosen = ".".join(path), self._selection.coordinates
        place = f"{name[:40]!r} on {self._unit} {number}"
        inside = [column for _, column in fields_of([{path[-1]: value}])]
        size = self._columns[chosen[0]].size if self._selection.is_list else 0
        if any(column.kind is Kind.LIST and column.size > size for column in inside):
            raise self._source.error(
                f"{place} holds a list of numbers, but the first {self._unit} lacks it: "
                "give every record its vector, or drop those without"
            )
        numbers = sum(column.kind is Kind.NUMBER or bool(column.lookalike) for column in inside)
        is_rival = numbers >= (len(chosen) if inside[0].kind is Kind.GROUP else 1)
        if is_rival and value is not None and not (self._selection.is_list or self._is_matched):
            raise self._lacking(self._first_number, name)
        if not self._has_noted:
            self._source.note(
                f"skipped the fields that the first {self._unit} lacks, such as {place}"
            )
        self._has_noted = True


def _fields(objects: list[Any], options: ReadOptions) -> list[tuple[Path, Column]]:
    """The first record's fields, and those of the next few that are asked for or are the labels."""
    fields, sample = list(fields_of(objects)), objects[:SAMPLE_ROWS]
    lacking = dict.fromkeys(key for each in sample for key in each if key not in objects[0])
    later = list(fields_of([lacking, *sample]))
    asked = {options.label_column, options.group_column, *(options.columns or "").split(",")}
    texts = [column for path, column in later if column.kind in _NAMING_KINDS and not path[1:]]
    if len(texts) == 1 and not any(column.kind in _NAMING_KINDS for _, column in fields):
        asked.add(texts[0].name)
    return fields + [(path, column) for path, column in later if column.name in asked]
