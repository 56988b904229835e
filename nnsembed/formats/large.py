"""Input that may be too large to hold: as a mapped array, or in parts of a bounded size."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path

import numpy as np

from nnsembed.formats.binary import counted, vecs
from nnsembed.formats.joining import gathered
from nnsembed.formats.parts import Inputs, arguments_of, files_of, is_live, name_of
from nnsembed.formats.points import in_blocks, read_points, stream_tables
from nnsembed.formats.signatures import recognise
from nnsembed.formats.source import Source, open_source, split_member
from nnsembed.formats.spool import spooled
from nnsembed.formats.stacks import dense, spell_shape
from nnsembed.formats.table import ReadOptions, Table
from nnsembed.labels import Labels
from nnsembed.limits import require_disk
from nnsembed.spaces.sparse_rows import is_thin

_WIDTH_BYTES = 4  # before each row of the .fvecs family


def stored_bytes(inputs: Inputs) -> float:
    """The size of all the files, or inf if standard input or a pipe is among them."""
    paths = [split_member(file)[0] for file in files_of(inputs)]
    if "-" in paths or is_live(inputs):
        return math.inf
    return sum(Path(path).stat().st_size for path in paths)


def mappable_format(inputs: Inputs, options: ReadOptions) -> str | None:
    """Name the format of a plain binary file that is wanted whole. A pipe is left unread."""
    source, *others = arguments_of(inputs)
    is_changed = options.columns or options.label_column or options.group_column or options.packed
    if others or is_changed or source == "-" or not Path(source).is_file():
        return None
    with open_source(source) as opened:
        name = None if opened.size is None else recognise(opened, options)
    return name if name in ("npy", "idx", *counted.TYPES, *vecs.TYPES) else None


def mapped_in_place(inputs: Inputs, options: ReadOptions) -> Table | None:
    if not (name := mappable_format(inputs, options)):
        return None
    (source,) = arguments_of(inputs)
    if name not in vecs.TYPES:
        return Table(_map_array(source, options))
    first = (parts := Parts(source, options)).take(0).values
    return Table(_map_vecs(source, first, len(first) + sum(len(each.values) for each in parts)))


class Parts:
    """An input's points, read once, in tables of a size that the caller chooses."""

    def __init__(self, inputs: Inputs, options: ReadOptions) -> None:
        self._whole = Source(name_of(inputs), None, False)
        self._tables = stream_tables(inputs, options)
        self._next = next(self._tables, None)
        if self._next is None or not math.prod(self._next.values.shape[1:]):
            raise self._whole.error("it holds no numbers: is it the right file, and is it whole?")

    @property
    def is_exhausted(self) -> bool:
        return self._next is None

    def __iter__(self) -> Iterator[Table]:
        """Yield the rest as its reader cuts it."""
        while (table := self._next) is not None:
            self._next = next(self._tables, None)
            yield table

    def take(self, nbytes: float) -> Table:
        """Join about so many bytes of points. Sparse rows are small, so all of them come."""

        def tables() -> Iterator[Table]:
            taken = 0.0
            for table in self:
                yield table
                taken += table.values.nbytes if isinstance(table.values, np.ndarray) else -math.inf
                if taken >= nbytes:
                    return

        with self._whole.holding():
            return gathered(self._whole, tables())


@contextmanager
def spooled_points(
    inputs: Inputs,
    options: ReadOptions,
    held_bytes: float,
    output: str,
    is_named: bool,
    may_be_sparse: bool,
    take_labels: Callable[[Labels], None],
) -> Iterator[Table]:
    """Like `read_points`, but more than `held_bytes` are mapped from a spool beside `output`.

    Labels are handed over block by block, since as Python's strings they would fill the memory.
    """
    parts = Parts(inputs, options)
    held = [parts.take(held_bytes)]
    values, groups = held[0].values, list[np.ndarray]()
    form = held[0]._replace(values=None, labels=None, groups=None)
    if not isinstance(values, np.ndarray) and not (may_be_sparse and is_thin(values)):
        what = f"{name_of(inputs)}: the sparse {spell_shape(values.shape)} matrix, made dense,"
        require_disk(math.prod(values.shape) * values.dtype.itemsize, Path(output).parent, what)
    elif parts.is_exhausted:
        yield held[0]
        return
    del values

    def blocks() -> Iterator[np.ndarray]:
        for table in chain((held.pop() for _ in range(1)), parts):
            if labels := table.encoded_labels():
                take_labels(labels)
            groups.extend([] if table.groups is None else [table.groups])
            yield from (dense(block.values) for block in in_blocks(table._replace(labels=None)))

    with spooled(blocks(), output, is_named) as rows:
        yield form._replace(values=rows, groups=np.concatenate(groups) if groups else None)


def _map_array(source: str, options: ReadOptions) -> np.ndarray:
    """The reader maps these files too, but its array does not know the file's name."""
    values, file = read_points(source, options).values, np.memmap(source, mode="r")
    return np.ndarray(values.shape, values.dtype, file, len(file) - values.nbytes, values.strides)


def _map_vecs(source: str, first_rows: np.ndarray, count: int) -> np.ndarray:
    rows = np.memmap(source, mode="r").reshape(count, -1)
    return rows[:, _WIDTH_BYTES:].view(first_rows.dtype)
