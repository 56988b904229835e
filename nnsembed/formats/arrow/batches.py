"""Batches of Arrow columns as tables."""

from collections.abc import Callable, Iterator
from typing import Any, BinaryIO

import numpy as np

from nnsembed.formats.columns.kinds import SAMPLE_ROWS, Kind
from nnsembed.formats.columns.lookup import Columns
from nnsembed.formats.columns.selection import select
from nnsembed.formats.source import Source
from nnsembed.formats.stacks import rows_per_block, spell_label
from nnsembed.formats.table import ReadOptions, Table
from nnsembed.labels import WHOLE, is_whole

Batches = Callable[[int, list[str]], Iterator[Any]]
"""Starts at the first row, given the most rows in a batch and the columns that are wanted."""

_CHUNK_BYTES = 1 << 22


def batch_tables(
    source: Source, schema: Any, batches: Batches, options: ReadOptions
) -> Iterator[Table]:
    """`FILE:NAME` picks a column, as --columns does."""
    from nnsembed.formats.arrow.fields import fields_of, label_type
    from nnsembed.formats.arrow.values import PointReader

    if len(set(schema.names)) < len(schema.names):
        raise source.error("several columns have the same name: rename them")
    if (sample := next(filter(len, batches(SAMPLE_ROWS, schema.names)), None)) is None:
        return
    fields = fields_of(schema, sample)
    columns = Columns(source, [field.column for field in fields])
    options = options._replace(columns=options.columns or source.member)
    if options.role == "labels" and (source.member or len(fields) == 1):
        field = fields[columns.find(source.member or "1")]
        if field.column.kind is not Kind.NUMBER:
            for batch in batches(rows_per_block(1), [field.path[0]]):
                yield Table(np.array(_labels(field.of(batch)), str))
            return
    selection = select(columns, options)
    coordinates, label, group = selection.coordinates, selection.label, selection.group
    index = _row_index(source, schema, batches, options) if label is None else None
    reader = PointReader(columns, [fields[column] for column in coordinates], selection)
    wanted = [*coordinates, *selection.tags]
    size = rows_per_block(8 * sum(columns[column].size for column in wanted))
    for batch in filter(len, batches(size, [*dict.fromkeys(fields[at].path[0] for at in wanted)])):
        cells: dict[int, Any] = {} if group is None else {group: _groups(fields[group].of(batch))}
        if label is not None:
            cells[label] = _labels(named := fields[label].of(batch))
        table = selection.table(columns, reader.points(batch), cells)
        if label is not None:
            table = table._replace(label_type=label_type(named.type))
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


def _groups(array: Any) -> Any:
    return (
        array.to_numpy() if is_whole(str(array.type)) and not array.null_count else _labels(array)
    )


def _labels(array: Any) -> list[str]:
    if str(array.type).startswith(("timestamp[ns", "duration[ns")):  # these would need pandas
        return array.to_numpy(zero_copy_only=False).astype(str).tolist()
    return list(map(spell_label, array.to_pylist()))
