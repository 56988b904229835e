"""Any input as a mapped array, in flat memory."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path

import numpy as np

from nnsembed.errors import DataError
from nnsembed.formats import ReadOptions, Table, read_points, stream_points
from nnsembed.formats.binary import BIN_TYPES, VECS_TYPES
from nnsembed.formats.points import recognise
from nnsembed.formats.source import open_source
from nnsembed.shards.rows import scratch_copy
from nnsembed.storage.mapping import input_name

_WIDTH_BYTES = 4  # before each row of the .fvecs family


@contextmanager
def mapped_points(source: str, options: ReadOptions, manifest: Path) -> Iterator[Table]:
    """Like `read_points`. What cannot be mapped where it lies is first copied beside `manifest`."""
    name = _format_in_place(source, options)
    if name in ("npy", "idx", *BIN_TYPES):
        yield Table(_map_array(source, options))
        return
    tables = stream_points(source, options)
    if (first := next(tables, None)) is None:
        raise DataError(f"{input_name(source)}: it holds no points: is it the right file?")
    if name in VECS_TYPES:
        yield Table(_map_vecs(source, first.values, len(first.values) + _count(tables)))
        return
    labels: list[str] = []

    def values() -> Iterator[np.ndarray]:
        for table in chain([first], tables):
            labels.extend(table.labels or ())
            yield table.values

    with scratch_copy(values(), manifest) as copy:
        yield Table(copy, labels or None, first.column_names)


def _format_in_place(source: str, options: ReadOptions) -> str | None:
    """The format of a plain file that is wanted whole. A pipe is left unread."""
    if options.columns or options.label_column or source == "-" or not Path(source).is_file():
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
