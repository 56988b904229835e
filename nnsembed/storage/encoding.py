"""A document as msgpack bytes, with its arrays aligned and not copied."""

import struct
from functools import partial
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
    encoder = Encoder(format_name, version, len(body))
    encoder.add_body(body)
    header = encoder.finish()
    return [header, *encoder.pieces]


def _header(key_count: int, format_name: str, version: int, size: int) -> bytes:
    """The size has a fixed width, so that offsets are known before it is."""
    fields = b"".join(map(msgpack.packb, ["format", format_name, "version", version, "size"]))
    start = struct.pack(">BH", 0xDE, key_count) + fields + struct.pack(">BQ", 0xCF, size)
    covered = start + msgpack.packb("header_checksum") + _CHECKSUM_HEAD
    return covered + checksum([covered]).encode()


class Encoder:
    """Collects the `pieces` that follow a file's header, which a caller may take as they come."""

    def __init__(self, format_name: str, version: int, body_keys: int) -> None:
        self._header = partial(_header, body_keys + len(ENVELOPE_KEYS), format_name, version)
        self.offset = len(self._header(size=0))
        self.pieces: list[Buffer] = []
        self._structure: list[bytes] = []  # It is all but the arrays' payloads.
        self._packer = msgpack.Packer()

    def add_body(self, body: dict[str, Any]) -> None:
        if reserved := body.keys() & ENVELOPE_KEYS:
            raise TypeError(f"the keys {sorted(reserved)} belong to the container")
        self._add_items(body, depth=1)

    def begin_list(self, key: str, length: int) -> None:
        """Give the body a key whose value is the next so many items."""
        self._add_bytes(msgpack.packb(key) + self._packer.pack_array_header(length))

    def add_item(self, value: Any) -> None:
        self._add(value, depth=2)

    def finish(self) -> bytes:
        """Add the last checksum, and return the header."""
        self._add_bytes(msgpack.packb("checksum") + _CHECKSUM_HEAD)
        header = self._header(size=self.offset + CHECKSUM_DIGITS)
        self.pieces.append(checksum([header, *self._structure]).encode())
        return header

    def _add_bytes(self, encoded: bytes) -> None:
        self.pieces.append(encoded)
        self._structure.append(encoded)
        self.offset += len(encoded)

    def _add_items(self, mapping: dict[str, Any], depth: int) -> None:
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
            self._add_bytes(self._packer.pack_map_header(len(value)))
            self._add_items(value, depth + 1)
        elif isinstance(value, list | tuple) and set(map(type, value)) != {str}:
            self._add_bytes(self._packer.pack_array_header(len(value)))
            for item in value:
                self._add(item, depth + 1)
        else:
            plain = value.item() if isinstance(value, np.generic) else value
            self._add_bytes(self._packer.pack(plain))

    def _add_array(self, array: np.ndarray, depth: int) -> None:
        dtype = array.dtype.newbyteorder("<")
        if dtype.str not in DTYPES:
            raise TypeError(f"an array of {array.dtype} cannot be stored")
        payload = np.ascontiguousarray(array, dtype).reshape(-1).view(np.uint8).data
        starts = range(0, len(payload), CHUNK_BYTES)
        self._add_bytes(self._packer.pack_map_header(len(ARRAY_KEYS)))
        fields = {"dtype": dtype.str, "shape": array.shape, "checksum": checksum([payload])}
        self._add_items(fields, depth + 1)
        self._add_bytes(msgpack.packb("chunks") + self._packer.pack_array_header(len(starts)))
        for start in starts:
            alignment = _PAGE_ALIGNMENT if len(starts) > 1 else ALIGNMENT
            self._add_chunk(payload[start : start + CHUNK_BYTES], alignment)

    def _add_chunk(self, payload: memoryview, alignment: int) -> None:
        before = self._packer.pack_map_header(2) + msgpack.packb("padding")
        after = msgpack.packb("data") + struct.pack(">BI", 0xC6, len(payload))
        padding = -(self.offset + len(before) + struct.calcsize(">BH") + len(after)) % alignment
        self._add_bytes(before + struct.pack(">BH", 0xC5, padding) + bytes(padding) + after)
        self.pieces.append(payload)
        self.offset += len(payload)
