"""What the writer and the reader of a document agree on. See docs/file-format.md."""

from collections.abc import Iterable, Iterator

import xxhash

Buffer = bytes | memoryview

ALIGNMENT = 64
ARRAY_KEYS = ["dtype", "shape", "checksum", "chunks"]
ENVELOPE_KEYS = ("format", "version", "size", "header_checksum", "checksum")
DTYPES = {
    "|b1", "|u1", "|i1", "<u2", "<i2", "<u4", "<i4", "<u8", "<i8",
    "<f2", "<f4", "<f8", "<c8", "<c16",
}  # fmt: skip
CHECKSUM_DIGITS = 16

_STEP_BYTES = 1 << 24


def in_steps(buffers: Iterable[Buffer]) -> Iterator[memoryview]:
    """The same bytes, in pieces small enough that a signal never waits long for one."""
    for buffer in buffers:
        for start in range(0, len(buffer), _STEP_BYTES):
            yield memoryview(buffer)[start : start + _STEP_BYTES]


def checksum(buffers: Iterable[Buffer]) -> str:
    """XXH3-64 of the buffers, end to end, in hexadecimal."""
    state = xxhash.xxh3_64()
    for piece in in_steps(buffers):
        state.update(piece)
    return state.hexdigest()
