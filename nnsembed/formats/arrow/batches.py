"""Batches of Arrow columns as tables."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any, BinaryIO

import numpy as np

from nnsembed.errors import NnsembedError
from nnsembed.formats.columns.kinds import SAMPLE_ROWS, Kind
from nnsembed.formats.columns.lookup import Columns
from nnsembed.formats.columns.selection import select
from nnsembed.formats.source import Source
from nnsembed.formats.stacks import rows_per_block
from nnsembed.formats.table import ReadOptions, Table
from nnsembed.labels import TEXT, TEXT_OR_NULL, WHOLE

Batches = Callable[[int, list[str]], Iterator[Any]]
"""Starts at the first row, given the most rows in a batch and the columns that are wanted."""

_CHUNK_BYTES = 1 << 22


def batch_tables(
    source: Source, schema: Any, batches: Batches, options: ReadOptions
) -> Iterator[Table]:
    """`FILE:NAME` picks a column, as --columns does."""
    from nnsembed.formats.arrow.fields import fields_of
    from nnsembed.formats.arrow.labels import spelt
    from nnsembed.formats.arrow.values import PointReader

    if len(set(schema.names)) < len(schema.names):
        raise source.error("several columns have the same name: rename them")
    options = options._replace(columns=options.columns or source.member)
    if (sample := next(filter(len, batches(SAMPLE_ROWS, schema.names)), None)) is None:
        yield from _no_points(source, schema, options)
        return
    fields = fields_of(schema, sample)
    columns = Columns(source, [field.column for field in fields])
    if options.role == "labels" and (source.member or len(fields) == 1):
        field = fields[columns.find(source.member or "1")]
        if field.column.kind is not Kind.NUMBER:
            type_ = field.label_type(sample)
            for batch in batches(rows_per_block(1), [field.path[0]]):
                yield Table(np.array(spelt(field.of(batch), type_), str))
            return
    selection = select(columns, options)
    coordinates, label = selection.coordinates, selection.label
    index = _row_index(source, schema, batches, options) if label is None else None
    reader = PointReader(columns, [fields[column] for column in coordinates], selection)
    wanted = [*coordinates, *selection.tags]
    types = {column: fields[column].label_type(sample) for column in selection.tags}
    size = rows_per_block(8 * sum(columns[column].size for column in wanted))
    for batch in filter(len, batches(size, [*dict.fromkeys(fields[at].path[0] for at in wanted)])):
        arrays = {column: fields[column].of(batch) for column in types}
        cells = {
            at: array.to_numpy() if at != label and _are_keys(array) else spelt(array, types[at])
            for at, array in arrays.items()
        }
        table = selection.table(columns, reader.points(batch), cells)
        if label is not None:
            if nulls := arrays[label].null_count:
                source.note(f"{columns.describe(label)} has nulls, so some labels are empty")
            is_nullable = nulls and types[label] == TEXT
            table = table._replace(label_type=TEXT_OR_NULL if is_nullable else types[label])
        elif index is not None:
            labels, index = list(map(str, index[: len(batch)])), index[len(batch) :]
            table = table._replace(labels=labels, label_type=WHOLE)
        yield table


def refuse_joined_files(source: Source, stream: BinaryIO, mark: bytes) -> None:
    """A file ends with its footer's length and `mark`. Of several, one alone would be read."""
    seam, tail, position = mark * 2, b"", 0
    while chunk := stream.read(_CHUNK_BYTES):
        data, position = tail + chunk, position + len(chunk)
        at = 3
        while (at := data.find(seam, at + 1)) >= 0:
            if 16 < int.from_bytes(data[at - 4 : at], "little") < position - len(data) + at:
                raise source.error(
                    "it is several files run together, as by cat: "
                    "pass their folder, or each file by name"
                )
        tail = data[-len(seam) - 3 :]
    stream.seek(0)


def _row_index(source: Source, schema: Any, batches: Batches, options: ReadOptions) -> range | None:
    """The range index of pandas, if it is to be the labels: one that counts from 0 adds nothing."""
    from nnsembed.formats.arrow.fields import range_index

    if options.columns or options.labelled is False or not (found := range_index(schema)):
        return None
    index, name = found
    if (index.start, index.step, name) == (0, 1, None) and not (
        options.labelled and source.is_part
    ):
        return None
    if len(index) != sum(map(len, batches(rows_per_block(1), schema.names[:1]))):
        return None  # rows were dropped or added since pandas wrote it
    source.note("took the row index of pandas as labels")
    return index


def _are_keys(groups: Any) -> bool:
    return str(groups.type).startswith(("int", "uint")) and not groups.null_count


def _no_points(source: Source, schema: Any, options: ReadOptions) -> Iterator[Table]:
    """A table with no rows still gives the type of its labels, so that results keep their form."""
    import pyarrow as pa

    from nnsembed.formats.arrow.fields import fields_of

    if options.expected_shape is None or not schema.names:
        return
    sample = pa.RecordBatch.from_pylist([], schema)
    fields = fields_of(schema, sample)
    try:
        with warnings.catch_warnings(action="ignore"):
            unheard = Source(source.name, None, False)
            label = select(Columns(unheard, [field.column for field in fields]), options).label
    except NnsembedError:  # Without rows, some columns cannot be told apart.
        return
    if label is not None:
        points = np.empty((0, *options.expected_shape))
        yield Table(points, [], label_type=fields[label].label_type(sample))
