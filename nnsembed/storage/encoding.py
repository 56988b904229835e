"""A document as msgpack bytes, with its arrays aligned and not copied."""

import struct
from typing import Any

import msgpack
import numpy as np

from nnsembed.limits import MAX_NESTING
from nnsembed.storage.layout import (
    ALIGNMENT,
    ARRAY_KEYS,
    CHECKSUM_DIGITS,
    DTYPES,
    ENVELOPE_KEYS,
    Buffer,
    checksum,
)

CHUNK_BYTES = 1 << 31
# Chunks that start on a page, whatever the system's page size, can be mapped end to end.
_PAGE_ALIGNMENT = 1 << 16
_CHECKSUM_HEAD = bytes([0xA0 | CHECKSUM_DIGITS])


def encode(format_name: str, version: int, body: dict[str, Any]) -> list[Buffer]:
    """The pieces of the file, in order."""
    if reserved := body.keys() & ENVELOPE_KEYS:
        raise TypeError(f"the keys {sorted(reserved)} belong to the container")
    key_count = len(body) + len(ENVELOPE_KEYS)
    encoder = _Encoder(offset=len(_header(key_count, format_name, version, size=0)))
    encoder.add_items(body, depth=1)
    encoder.add_bytes(msgpack.packb("checksum") + _CHECKSUM_HEAD)
    header = _header(key_count, format_name, version, size=encoder.offset + CHECKSUM_DIGITS)
    return [header, *encoder.pieces, checksum([header, *encoder.structure]).encode()]


def _header(key_count: int, format_name: str, version: int, size: int) -> bytes:
    """The size has a fixed width, so that offsets are known before it is."""
    fields = b"".join(map(msgpack.packb, ["format", format_name, "version", version, "size"]))
    start = struct.pack(">BH", 0xDE, key_count) + fields + struct.pack(">BQ", 0xCF, size)
    covered = start + msgpack.packb("header_checksum") + _CHECKSUM_HEAD
    return covered + checksum([covered]).encode()


class _Encoder:
    """Collects the `pieces` of a file. Its `structure` is all of them but the arrays' payloads."""

    def __init__(self, offset: int) -> None:
        self.offset = offset
        self.pieces: list[Buffer] = []
        self.structure: list[bytes] = []
        self._packer = msgpack.Packer()

    def add_bytes(self, encoded: bytes) -> None:
        self.pieces.append(encoded)
        self.structure.append(encoded)
        self.offset += len(encoded)

    def add_items(self, mapping: dict[str, Any], depth: int) -> None:
        for key, value in mapping.items():
            if not isinstance(key, str):
                raise TypeError(f"keys must be text, not {key!r}")
            self._add(key, depth)
            self._add(value, depth)

    def _add(self, value: Any, depth: int) -> None:
        # An array is three levels deep in itself.
        if depth + 3 * isinstance(value, np.ndarray) > MAX_NESTING:
            raise TypeError(f"a document may be nested {MAX_NESTING} deep at most")
        if isinstance(value, np.ndarray):
            self._add_array(value, depth)
        elif isinstance(value, dict):
            self.add_bytes(self._packer.pack_map_header(len(value)))
            self.add_items(value, depth + 1)
        elif isinstance(value, list | tuple) and set(map(type, value)) != {str}:
            self.add_bytes(self._packer.pack_array_header(len(value)))
            for item in value:
                self._add(item, depth + 1)
        else:
            plain = value.item() if isinstance(value, np.generic) else value
            self.add_bytes(self._packer.pack(plain))

    def _add_array(self, array: np.ndarray, depth: int) -> None:
        dtype = array.dtype.newbyteorder("<")
        if dtype.str not in DTYPES:
            raise TypeError(f"an array of {array.dtype} cannot be stored")
        payload = np.ascontiguousarray(array, dtype).reshape(-1).view(np.uint8).data
        starts = range(0, len(payload), CHUNK_BYTES)
        self.add_bytes(self._packer.pack_map_header(len(ARRAY_KEYS)))
        fields = {"dtype": dtype.str, "shape": array.shape, "checksum": checksum([payload])}
        self.add_items(fields, depth + 1)
        self.add_bytes(msgpack.packb("chunks") + self._packer.pack_array_header(len(starts)))
        for start in starts:
            alignment = _PAGE_ALIGNMENT if len(starts) > 1 else ALIGNMENT
            self._add_chunk(payload[start : start + CHUNK_BYTES], alignment)

    def _add_chunk(self, payload: memoryview, alignment: int) -> None:
        before = self._packer.pack_map_header(2) + msgpack.packb("padding")
        after = msgpack.packb("data") + struct.pack(">BI", 0xC6, len(payload))
        padding = -(self.offset + len(before) + struct.calcsize(">BH") + len(after)) % alignment
        self.add_bytes(before + struct.pack(">BH", 0xC5, padding) + bytes(padding) + after)
        self.pieces.append(payload)
        self.offset += len(payload)
