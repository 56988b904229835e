"""Formats that are a small header and raw numbers: .npy, IDX, .fbin and .fvecs families."""

import io
import math
import mmap
import struct
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from nnsembed.formats.source import Source
from nnsembed.formats.stacks import check_limits, counts_last, rows_per_block, sliced, spell_shape
from nnsembed.formats.table import ReadOptions

NPY_SIGNATURE = b"\x93NUMPY"
IDX_TYPES = {8: "u1", 9: "i1", 11: ">i2", 12: ">i4", 13: ">f4", 14: ">f8"}
BIN_TYPES = {"fbin": "<f4", "u8bin": "u1", "i8bin": "i1"}
VECS_TYPES = {"fvecs": "<f4", "ivecs": "<i4", "bvecs": "u1"}

_MAX_NPY_HEADER = 10_000  # NumPy's own limit
_MAX_SNIFFED_WIDTH = 1 << 16
_CHUNK_BYTES = 1 << 22


class Header(NamedTuple):
    """What a file says of the array that follows."""

    shape: tuple[int, ...]
    dtype: np.dtype
    fortran_order: bool = False

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    def view(self, data: mmap.mmap | bytearray, offset: int = 0) -> np.ndarray:
        values = np.frombuffer(data, self.dtype, offset=offset)
        return values.reshape(self.shape, order="F" if self.fortran_order else "C")


def npy_header(source: Source) -> Header:
    """Read the header of a .npy file of any version."""
    signature, version = _unpack(source, "6sBx")
    if signature != NPY_SIGNATURE or version not in (1, 2, 3):
        raise source.error("this is no .npy file that NumPy wrote: save it with numpy.save")
    (length,) = _unpack(source, "<H" if version == 1 else "<I")
    text = source.read(min(length, _MAX_NPY_HEADER))
    with source.parsing("a .npy file"), warnings.catch_warnings(action="ignore"):
        header = io.BytesIO(struct.pack("<I", length) + text)
        shape, fortran_order, dtype = np.lib.format.read_array_header_2_0(header)
    return Header(tuple(map(int, shape)), dtype, fortran_order)


def read_npy(source: Source, options: ReadOptions) -> Iterator[np.ndarray]:
    """A plain file read whole is mapped, not copied."""
    header = npy_header(source)
    if header.dtype.hasobject:
        raise source.error(
            "it holds pickled Python objects, which are never loaded: save an array of numbers"
        )
    if header.dtype.kind not in "buifcU" or not header.dtype.itemsize:
        raise source.error(f"its dtype is {header.dtype}: save a plain array of numbers")
    return _read_array(source, header, options)


def read_idx(source: Source, options: ReadOptions) -> Iterator[np.ndarray]:
    """Two zero bytes, a type, a rank, then big-endian sizes and values."""
    kind, rank = _unpack(source, "xxBB")
    header = Header(_unpack(source, f">{rank}I"), np.dtype(IDX_TYPES[kind]))
    return _read_array(source, header, options)


def read_bin(source: Source, options: ReadOptions, name: str) -> Iterator[np.ndarray]:
    """A row count and a width, then the rows."""
    return _read_array(source, Header(_unpack(source, "<II"), np.dtype(BIN_TYPES[name])), options)


def read_vecs(source: Source, name: str) -> Iterator[np.ndarray]:
    """Rows that each begin with their width."""
    if not source.peek(1):
        return
    width = int.from_bytes(source.peek(4), "little", signed=True)
    check_limits(source, (0, width))
    row = np.dtype([("width", "<i4"), ("values", VECS_TYPES[name], (width,))])
    if source.size and not source.streaming and source.size % row.itemsize == 0:
        blocks = iter([np.frombuffer(_mapped(source), row)])
    else:
        blocks = _arriving_rows(source, row, None)
    done = 0
    for block in blocks:
        if len(odd := np.flatnonzero(block["width"] != width)):
            raise source.error(
                f"row {done + odd[0]} claims {block['width'][odd[0]]} values, but row 0 has "
                f"{width}: is it damaged, or not .{name}?"
            )
        done += len(block)
        yield block["values"]


def sniff_vecs(source: Source) -> str | None:
    """Which of the .fvecs family a nameless input is, if its first rows leave no doubt."""
    width = int.from_bytes(source.peek(4, line_is_enough=True).ljust(4, b"\0"), "little")
    if not 0 < width < _MAX_SNIFFED_WIDTH or b"\0" not in source.peek(4, line_is_enough=True):
        return None
    head = source.peek(4 * (4 + 4 * width))

    def repeats_every(step: int) -> bool:
        starts = range(0, len(head) - 3, step)
        return len(head) >= step and all(head[at : at + 4] == head[:4] for at in starts)

    if repeats_every(4 + width):
        return None if repeats_every(4 + 4 * width) else "bvecs"
    if not repeats_every(4 + 4 * width):
        return None
    # Read as floats, the integers that people store are denormal or, if negative, NaN.
    sizes = np.abs(np.frombuffer(head[: len(head) // 4 * 4], "<i4").astype(np.int64))
    return "ivecs" if sizes.max() < 1 << 23 else "fvecs"


def _unpack(source: Source, layout: str) -> tuple:
    data = source.read(struct.calcsize(layout))
    if len(data) < struct.calcsize(layout):
        raise source.error("it ends inside its header: copy or write it again")
    return struct.unpack(layout, data)


def _read_array(source: Source, header: Header, options: ReadOptions) -> Iterator[np.ndarray]:
    shape = header.shape
    end = source.position + header.nbytes
    if source.size not in (None, end):
        raise _wrong_size(source, header, (source.size or 0) - source.position)
    last = counts_last(source, shape, options)
    check_limits(source, (shape[-1], *shape[:-1]) if last else shape)
    if source.streaming and len(shape) > 1 and not (last or header.fortran_order):
        yield from _arriving_rows(source, np.dtype((header.dtype, shape[1:])), shape[0])
    elif source.size is not None:
        yield from _sliced_map(source, header, last)
    else:
        yield from sliced(source, header.view(_read_payload(source, header)), last)
    if source.size is None and source.peek(1):
        raise source.error(f"more follows the {spell_shape(shape)} array: send one array only")


def _sliced_map(source: Source, header: Header, last: bool) -> Iterator[np.ndarray]:
    mapped = _mapped(source)
    for block in sliced(source, header.view(mapped, source.position), last):
        yield block
        if source.streaming:
            mapped.madvise(mmap.MADV_DONTNEED)  # or the pages read so far count as our memory


def _read_payload(source: Source, header: Header) -> bytearray:
    source.require_memory(header.nbytes)
    data = bytearray()
    while chunk := source.read(min(_CHUNK_BYTES, header.nbytes - len(data))):
        data += chunk
    if len(data) < header.nbytes:
        raise _wrong_size(source, header, len(data))
    return data


def _mapped(source: Source) -> mmap.mmap:
    try:
        return mmap.mmap(source.stream.fileno(), 0, access=mmap.ACCESS_READ)
    except OSError as error:
        source.require_memory(source.size or 0)
        raise source.error(f"cannot be mapped ({error.strerror}): pipe it in as -") from None


def _arriving_rows(source: Source, row: np.dtype, count: int | None) -> Iterator[np.ndarray]:
    """Blocks of whole rows, up to `count` or the end."""
    done, data = 0, b""
    while done != count:
        wanted = rows_per_block(row.itemsize)
        wanted = wanted if count is None else min(wanted, count - done)
        chunk = source.read_some(wanted * row.itemsize - len(data))
        if not chunk and count is None and not data:
            return
        if not chunk:
            claim = "" if count is None else f" of the {count:,} that its header claims"
            raise source.error(f"it ends in row {done}{claim}: is it cut, or in another format?")
        data += chunk
        if rows := len(data) // row.itemsize:
            yield np.frombuffer(data, row, rows)
            done += rows
            data = data[rows * row.itemsize :]


def _wrong_size(source: Source, header: Header, held: int) -> ValueError:
    return source.error(
        f"its header claims {spell_shape(header.shape)} of {header.dtype.name}, "
        f"{header.nbytes:,} bytes, but {held:,} follow: is it cut, or in another format?"
    )
