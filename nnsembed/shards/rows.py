"""Input that is too large to hold: mapped from a file, so that a shard touches only its rows."""

import glob
import mmap
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Self

import numpy as np

from nnsembed.errors import DataError
from nnsembed.formats.arrays import open_array_writer
from nnsembed.formats.joining import widened
from nnsembed.parallel import row_blocks
from nnsembed.storage.atomic import removed_on_signal
from nnsembed.storage.layout import checksum


@dataclass(frozen=True)
class FileRows:
    """Where some rows lie in a file, for another process to map them."""

    path: Path
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    dtype: np.dtype
    first_row_checksum: str

    @classmethod
    def of(cls, rows: np.ndarray) -> Self:
        """`rows` must be `in_a_named_file`."""
        whole = _outermost(rows)
        assert isinstance(whole, np.memmap) and whole.filename
        offset = whole.offset + rows.ctypes.data - whole.ctypes.data
        layout = offset, rows.shape, rows.strides, rows.dtype
        return cls(Path(whole.filename), *layout, checksum([rows[0].tobytes()]))

    def read(self) -> np.ndarray:
        try:
            file = np.memmap(self.path, mode="r")
            rows = np.ndarray(self.shape, self.dtype, file, self.offset, self.strides)
            if checksum([rows[0].tobytes()]) == self.first_row_checksum:
                return rows
        except (FileNotFoundError, TypeError, ValueError):
            pass
        raise DataError(
            f"a worker finds no {self.path}, or a different one: "
            "keep the data unchanged, on a file system that all workers share"
        )


def in_a_named_file(rows: np.ndarray) -> bool:
    whole = _outermost(rows)
    if not isinstance(whole, np.memmap) or whole.mode != "r":
        return False
    return whole.filename is not None and Path(whole.filename).is_file()


def release_pages(rows: object) -> None:
    """What has been read of a mapped file counts as this process's memory until it is released."""
    owner = _outermost(rows).base if isinstance(rows, np.ndarray) else None
    if isinstance(owner, mmap.mmap) and memoryview(owner).readonly:
        owner.madvise(mmap.MADV_DONTNEED)


@contextmanager
def scratch_copy(parts: Iterable[np.ndarray], manifest: Path) -> Iterator[np.ndarray]:
    """Blocks of rows, mapped from a file beside `manifest` until the block ends."""
    prefix = f".{manifest.name}.input-"
    for left_by_a_kill in manifest.parent.glob(f"{glob.escape(prefix)}*.npy"):
        left_by_a_kill.unlink(missing_ok=True)
    path = manifest.with_name(f"{prefix}{os.urandom(8).hex()}.npy")
    try:
        _write(iter(parts), path)
        with removed_on_signal(path):
            yield np.load(path, mmap_mode="r")
    finally:
        path.unlink(missing_ok=True)


def _write(parts: Iterator[np.ndarray], path: Path) -> None:
    """A block that needs a wider dtype than those before it has them written again."""
    dtype, wide = None, None
    with open_array_writer(str(path)) as writer:
        for part in parts:
            dtype = part.dtype if dtype is None else dtype
            if not np.can_cast(part.dtype, dtype):
                wide = np.result_type(dtype, part.dtype)
                break
            writer.write(widened(part, dtype, "the data"))
    if wide is not None:
        written = np.load(path, mmap_mode="r")
        again = chain((written[block] for block in row_blocks(written.shape)), [part])
        _write(chain((widened(block, wide, "the data") for block in again), parts), path)


def _outermost(view: np.ndarray) -> np.ndarray:
    while isinstance(view.base, np.ndarray):
        view = view.base
    return view
