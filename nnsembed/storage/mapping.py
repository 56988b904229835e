"""A file's bytes in memory: mapped where possible, so that opening copies nothing."""

import mmap
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import BinaryIO

import numpy as np

from nnsembed.limits import require_memory
from nnsembed.storage.atomic import FilePath
from nnsembed.storage.layout import ALIGNMENT, in_steps

_MAP_FIXED = 0x10  # on Linux, macOS and the BSDs; Python does not export it
_READ_BYTES = 1 << 24


def input_name(path: FilePath) -> str:
    """What a message calls an input."""
    return "standard input" if path == "-" else str(path)


@contextmanager
def open_input(path: FilePath) -> Iterator[BinaryIO]:
    """The file at `path`, or standard input for `-`."""
    with nullcontext(sys.stdin.buffer) if path == "-" else Path(path).open("rb") as file:
        yield file


class Contents:
    """All the bytes of an open file, read-only, starting at an aligned address."""

    def __init__(self, file: BinaryIO, name: str, head: bytes, size: int) -> None:
        """`head` has been read already. A pipe is read no further than a byte past `size`."""
        self._name = name
        self._descriptor: int | None = None
        if file.seekable():
            with suppress(OSError, ValueError):
                self.view = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))
                self._descriptor = file.fileno()
        if self._descriptor is None:
            self.view = self._read(file, head, max(size + 1, len(head)))

    def joined(self, chunks: list[slice]) -> np.ndarray:
        """The chunks, end to end, as read-only uint8. The file must still be open."""
        if len(chunks) <= 1:
            return np.frombuffer(self.view[chunks[0] if chunks else slice(0)], np.uint8)
        edges = [edge for chunk in chunks for edge in (chunk.start, chunk.stop)][:-1]
        if self._descriptor is not None and not any(edge % mmap.PAGESIZE for edge in edges):
            return _mapped_end_to_end(self._descriptor, chunks)
        joined = self._allocate(sum(chunk.stop - chunk.start for chunk in chunks))
        filled = 0
        for piece in in_steps(self.view[chunk] for chunk in chunks):
            joined[filled : filled + len(piece)] = piece
            filled += len(piece)
        return np.frombuffer(joined.toreadonly(), np.uint8)

    def _read(self, file: BinaryIO, head: bytes, limit: int) -> memoryview:
        buffer = self._allocate(limit)
        filled, piece = 0, head
        while piece:
            buffer[filled : filled + len(piece)] = piece
            filled += len(piece)
            piece = file.read(min(_READ_BYTES, limit - filled))
        return buffer[:filled].toreadonly()

    def _allocate(self, size: int) -> memoryview:
        require_memory(size, self._name)
        block = np.empty(size + ALIGNMENT, np.uint8)
        return block[-block.ctypes.data % ALIGNMENT :][:size].data


def _mapped_end_to_end(descriptor: int, chunks: list[slice]) -> np.ndarray:
    """Reserve one range of addresses, then map each chunk over its part of it."""
    from ctypes import CDLL, c_int, c_int64, c_size_t, c_void_p, get_errno

    map_at = CDLL(None, use_errno=True).mmap
    map_at.argtypes = [c_void_p, c_size_t, c_int, c_int, c_int, c_int64]
    map_at.restype = c_void_p
    sizes = [chunk.stop - chunk.start for chunk in chunks]
    reserved = mmap.mmap(-1, sum(sizes), flags=mmap.MAP_PRIVATE, prot=mmap.PROT_READ)
    joined = np.frombuffer(reserved, np.uint8)
    address, flags = joined.ctypes.data, mmap.MAP_SHARED | _MAP_FIXED
    for chunk, size in zip(chunks, sizes, strict=True):
        if map_at(address, size, mmap.PROT_READ, flags, descriptor, chunk.start) != address:
            raise OSError(get_errno(), os.strerror(get_errno()))
        address += size
    return joined
