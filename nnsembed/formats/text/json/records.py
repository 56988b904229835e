"""JSON records as points: each a list, an object with a list in it, or an object of numbers."""

from collections.abc import Callable, Iterator
from itertools import chain
from typing import Any

from nnsembed.formats.columns.kinds import Kind
from nnsembed.formats.columns.lookup import Columns
from nnsembed.formats.columns.nameless import array_tables
from nnsembed.formats.columns.selection import select
from nnsembed.formats.source import Source
from nnsembed.formats.table import ReadOptions, RowFault, Table, Values
from nnsembed.formats.text.json.fields import ABSENT, fields_of, spell, value_at
from nnsembed.formats.text.json.lists import Records, Stacker
from nnsembed.formats.vectors.column import VectorColumn
from nnsembed.formats.vectors.printed import is_spark_vector
from nnsembed.labels import TEXT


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
        fields = sorted(fields_of(objects), key=lambda field: len(field[0]) > 1)
        self._paths = [path for path, _ in fields]
        self._columns = Columns(source, [column for _, column in fields])
        self._selection = select(self._columns, options)
        wanted = [self._paths[column] for column in self._selection.coordinates]
        self._wanted = wanted
        self._keys = None if any(path[1:] for path in wanted) else [path[0] for path in wanted]
        self._seen = set(objects[0]) if options.columns is None else None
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
            labels=["" if each is ABSENT else spell(each) for each in labels],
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
            raise self._source.error(
                f"{self._unit} {number} has no field {field!r}, as the first {self._unit} has"
            )
        return values

    def _check_new_fields(self, records: Records) -> None:
        """Tell of the first field that the first record lacks, and refuse one that holds points."""
        if self._seen is None:
            return
        for number, record in records:
            if record.keys() <= self._seen:
                continue
            for field in sorted(record.keys() - self._seen):
                place = f"{field[:40]!r} on {self._unit} {number}"
                inside = [column for _, column in fields_of([{field: record[field]}])]
                if not self._selection.is_list and any(c.kind is Kind.LIST for c in inside):
                    raise self._source.error(
                        f"{place} holds a list of numbers, but the first {self._unit} lacks it: "
                        "give every record its vector, or drop those without"
                    )
                if not self._has_noted:
                    self._source.note(
                        f"skipped the fields that the first {self._unit} lacks, such as {place}"
                    )
                self._has_noted = True
                if record[field] is not None:
                    self._seen.add(field)
