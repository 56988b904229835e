"""Any input as a mapped array, in flat memory."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path

import numpy as np

from nnsembed.errors import DataError
from nnsembed.formats import ReadOptions, Table, read_points
from nnsembed.formats.binary import counted, vecs
from nnsembed.formats.joining import gathered
from nnsembed.formats.parts import Inputs, arguments_of, name_of
from nnsembed.formats.points import in_blocks, stream_tables
from nnsembed.formats.signatures import recognise
from nnsembed.formats.source import Source, open_source
from nnsembed.formats.stacks import dense, spell_shape
from nnsembed.limits import require_disk
from nnsembed.shards.rows import scratch_copy
from nnsembed.spaces.sparse_rows import is_thin

_WIDTH_BYTES = 4  # before each row of the .fvecs family


@contextmanager
def mapped_points(
    inputs: Inputs, options: ReadOptions, manifest: Path, may_be_sparse: bool
) -> Iterator[Table]:
    """Like `read_points`. What cannot be mapped where it lies is first copied beside `manifest`."""
    source, *others = arguments_of(inputs)
    name = None if others else _format_in_place(source, options)
    if name in ("npy", "idx", *counted.TYPES):
        yield Table(_map_array(source, options))
        return
    tables = stream_tables(inputs, options)
    if (first := next(tables, None)) is None:
        raise DataError(f"{name_of(inputs)}: it holds no points: is it the right file?")
    if name in vecs.TYPES:
        yield Table(_map_vecs(source, first.values, len(first.values) + _count(tables)))
        return
    if not isinstance(first.values, np.ndarray):  # small now, so its full size can be known first
        first = gathered(Source(name_of(inputs), None, False), chain([first], tables))
    if may_be_sparse and is_thin(first.values):
        yield first
        return
    labels: list[str] = []

    def values() -> Iterator[np.ndarray]:
        for table in chain([first], tables):
            labels.extend(table.labels or ())
            if not isinstance(table.values, np.ndarray):
                shape, itemsize = table.values.shape, table.values.dtype.itemsize
                what = f"{name_of(inputs)}: the sparse {spell_shape(shape)} matrix, made dense,"
                require_disk(math.prod(shape) * itemsize, manifest.parent, what)
            yield from (dense(block.values) for block in in_blocks(table))

    with scratch_copy(values(), manifest) as copy:
        yield Table(copy, labels or None, first.column_names)


def _format_in_place(source: str, options: ReadOptions) -> str | None:
    """The format of a plain file that is wanted whole. A pipe is left unread."""
    is_changed = options.columns or options.label_column or options.packed
    if is_changed or source == "-" or not Path(source).is_file():
        return None
    with open_source(source) as opened:
        return None if opened.size is None else recognise(opened, options)


def _map_array(source: str, options: ReadOptions) -> np.ndarray:
    """The reader maps these files too, but its array does not know the file's name."""
    values, file = read_points(source, options).values, np.memmap(source, mode="r")
    return np.ndarray(values.shape, values.dtype, file, len(file) - values.nbytes, values.strides)


def _map_vecs(source: str, first_rows: np.ndarray, count: int) -> np.ndarray:
    rows = np.memmap(source, mode="r").reshape(count, -1)
    return rows[:, _WIDTH_BYTES:].view(first_rows.dtype)


def _count(tables: Iterator[Table]) -> int:
    return sum(len(table.values) for table in tables)
