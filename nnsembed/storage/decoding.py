"""Msgpack bytes as a document, verified, with its arrays left where they lie.

msgpack's own reader copies every `bin` and tells no offsets. So maps, lists and bins are walked
here, and it decodes the rest. Bytes that are not a sound document raise ValueError.
"""

import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import msgpack
import numpy as np

from nnsembed.errors import DataError
from nnsembed.limits import MAX_NESTING
from nnsembed.storage.layout import ALIGNMENT, ARRAY_KEYS, CHECKSUM_DIGITS, DTYPES, checksum
from nnsembed.storage.mapping import Contents

# First byte: (what follows, how many bytes give its length).
_HEADS = {
    0xC4: ("bin", 1), 0xC5: ("bin", 2), 0xC6: ("bin", 4),
    0xDC: ("list", 2), 0xDD: ("list", 4), 0xDE: ("map", 2), 0xDF: ("map", 4),
}  # fmt: skip
_SCALAR_TYPES = {str, int, float, bool, type(None)}


class _StoredArray(NamedTuple):
    name: str
    chunks: list[slice]
    checksum: str


def decode(contents: Contents) -> dict[str, Any]:
    """The file's one map, once every byte has passed a checksum."""
    view = contents.view
    decoder = _Decoder(contents)
    try:
        document = decoder.value(path=())
        is_sound = decoder.offset == len(view) and document["checksum"] == checksum(
            _structure(view, decoder.arrays)
        )
    except DataError:
        raise
    except (ValueError, TypeError, LookupError, OverflowError):
        is_sound = False
    if not is_sound:
        raise ValueError("its structure is broken")
    for array in decoder.arrays:
        if checksum(view[chunk] for chunk in array.chunks) != array.checksum:
            raise ValueError(f"the array {array.name!r} fails its checksum")
    return document


def decode_value(contents: Contents, offset: int) -> Any:
    """The value that this process has just written there, which is not verified."""
    decoder = _Decoder(contents)
    decoder.offset = offset
    return decoder.value(path=())


def _structure(view: memoryview, arrays: list[_StoredArray]) -> Iterator[memoryview]:
    """All that lies between the payloads, up to the last checksum's digits."""
    start = 0
    for array in arrays:
        for chunk in array.chunks:
            yield view[start : chunk.start]
            start = chunk.stop
    yield view[start:-CHECKSUM_DIGITS]


class _Decoder:
    def __init__(self, contents: Contents) -> None:
        self.offset = 0
        self.arrays: list[_StoredArray] = []
        self._contents = contents

    def value(self, path: tuple[str | int, ...]) -> Any:
        """The next value, which the keys of `path` lead to. A bin is a slice of the file."""
        if len(path) > MAX_NESTING:
            raise ValueError("nested too deep")
        kind, length = self._head()
        if kind == "bin":
            return self._take(length)
        if kind == "list":
            return self._list(length, path)
        if kind == "map":
            return self._map(length, path)
        return self._scalars(1)[0]

    def read(self, size: int) -> bytes:
        """Feed an Unpacker."""
        start = self.offset
        self.offset += size
        return bytes(self._contents.view[start : self.offset])

    def _head(self) -> tuple[str, int]:
        first = self._contents.view[self.offset]
        if 0x80 <= first <= 0x9F:
            self.offset += 1
            return ("map" if first < 0x90 else "list"), first & 0x0F
        if first not in _HEADS:
            return "scalar", 0
        kind, width = _HEADS[first]
        return kind, int.from_bytes(self.read(1 + width)[1:], "big")

    def _take(self, size: int) -> slice:
        self.offset += size
        if self.offset > len(self._contents.view):
            raise ValueError("a bin runs past the end")
        return slice(self.offset - size, self.offset)

    def _scalars(self, count: int) -> list[Any]:
        start = self.offset
        unpacker = msgpack.Unpacker(self, read_size=1024, max_array_len=0, max_map_len=0)
        try:
            values = list(itertools.islice(unpacker, count))
        except msgpack.UnpackException as error:
            raise ValueError(error) from None
        if len(values) < count or not set(map(type, values)) <= _SCALAR_TYPES:
            raise ValueError("not a run of scalars")
        self.offset = start + unpacker.tell()
        return values

    def _list(self, length: int, path: tuple[str | int, ...]) -> list[Any]:
        start = self.offset
        try:
            return self._scalars(length)  # a million labels in one call
        except ValueError:
            self.offset = start
        return [self.value((*path, position)) for position in range(length)]

    def _map(self, length: int, path: tuple[str | int, ...]) -> Any:
        fields = {}
        for _ in range(length):
            (key,) = self._scalars(1)
            fields[key] = self.value((*path, key))
        return self._array(fields, path) if list(fields) == ARRAY_KEYS else fields

    def _array(self, fields: dict[str, Any], path: tuple[str | int, ...]) -> np.ndarray:
        dtype, shape = fields["dtype"], fields["shape"]
        chunks = [chunk["data"] for chunk in fields["chunks"]]
        if dtype not in DTYPES or not all(type(extent) is int and extent >= 0 for extent in shape):
            raise ValueError("not an array of numbers")
        if not all(isinstance(chunk, slice) and chunk.start % ALIGNMENT == 0 for chunk in chunks):
            raise ValueError("a payload is not aligned")
        stored_bytes = sum(chunk.stop - chunk.start for chunk in chunks)
        if len(shape) > MAX_NESTING or stored_bytes != math.prod(shape) * np.dtype(dtype).itemsize:
            raise ValueError("the payload does not match the shape")
        self.arrays.append(_StoredArray(".".join(map(str, path)), chunks, fields["checksum"]))
        return self._contents.joined(chunks).view(dtype).reshape(shape)
