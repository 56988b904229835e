"""Rows that are too many to hold, mapped from a scratch file that shrinks as they are used."""

import glob
import mmap
import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO

import numpy as np

from nnsembed.formats.joining import widened
from nnsembed.formats.writers.output import scratch_file
from nnsembed.parallel import row_blocks
from nnsembed.storage.atomic import removed_on_signal


class _Spooled(np.memmap):
    file: IO[bytes]


@contextmanager
def spooled(blocks: Iterable[np.ndarray], output: str, is_named: bool) -> Iterator[np.ndarray]:
    """Join blocks of rows in a file beside `output`, which lasts until the `with` ends.

    Args:
        is_named: other processes must find the file. Without a name, not even a kill leaves it.
    """
    with ExitStack() as files:
        yield _write(iter(blocks), output, is_named, files)


def discard(rows: object) -> None:
    """Give up the memory of mapped rows that will not be read again, and a spool's disk too."""
    if not isinstance(rows, np.ndarray):
        return
    whole = outermost(rows)
    if isinstance(whole.base, mmap.mmap) and memoryview(whole.base).readonly:
        whole.base.madvise(mmap.MADV_DONTNEED)
    if not (isinstance(whole, _Spooled) and hasattr(mmap, "MADV_REMOVE")):
        return
    start, page = rows.ctypes.data - whole.ctypes.data, mmap.ALLOCATIONGRANULARITY
    start, stop = -(-start // page) * page, (start + rows.nbytes) // page * page
    if start < stop:  # Some file systems cannot free the middle of a file.
        with suppress(OSError), mmap.mmap(whole.file.fileno(), stop - start, offset=start) as part:
            part.madvise(mmap.MADV_REMOVE)


def outermost(view: np.ndarray) -> np.ndarray:
    while isinstance(view.base, np.ndarray):
        view = view.base
    return view


def remove_left_spools(output: Path) -> None:
    for left_by_a_kill in output.parent.glob(f".{glob.escape(output.name)}.input-*"):
        left_by_a_kill.unlink(missing_ok=True)


def _write(blocks: Iterator[np.ndarray], output: str, is_named: bool, files: ExitStack) -> _Spooled:
    """A block that needs a wider dtype than those before it has them written again."""
    block: np.ndarray | None = (first := next(blocks))
    first, count = first[:0].copy(), 0  # A view would keep a large block in memory.
    file = files.enter_context(_named_file(Path(output)) if is_named else scratch_file(output))
    while block is not None and np.can_cast(block.dtype, first.dtype):
        file.write(np.ascontiguousarray(widened(block, first.dtype, "the data")).data)
        count, block = count + len(block), next(blocks, None)
    file.flush()
    rows = _Spooled(file, first.dtype, "r", shape=(count, *first.shape[1:]))
    rows.file = file
    if block is None:
        return rows

    def wider(misfit: np.ndarray) -> Iterator[np.ndarray]:
        dtype = np.result_type(rows, misfit)
        yield from (widened(rows[part], dtype, "the data") for part in row_blocks(rows.shape))
        discard(rows)
        yield misfit
        yield from blocks

    return _write(wider(block), output, is_named, files)


@contextmanager
def _named_file(output: Path) -> Iterator[IO[bytes]]:
    path = output.with_name(f".{output.name}.input-{os.urandom(8).hex()}")
    try:
        with removed_on_signal(path), path.open("w+b") as file:
            yield file
    finally:
        path.unlink(missing_ok=True)
