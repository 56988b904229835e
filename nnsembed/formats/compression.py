"""Compressed streams, known by their first bytes."""

import importlib
import io
import re
from types import ModuleType
from typing import Any, Protocol

SUFFIXES = (".gz", ".bz2", ".xz", ".zst", ".zstd")

_SIGNATURES = {
    "gzip": rb"\x1f\x8b\x08",
    "bz2": rb"BZh[1-9](1AY&SY|\x17rE8P\x90)",
    "lzma": rb"\xfd7zXZ\0",
    "zstandard": rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",  # pzstd leads with a skippable frame
}
_ZSTD_BITE = 1024  # zstd can expand this to 32 MiB in one call


class Stream(Protocol):
    """What a decompressor needs of its source."""

    def peek(self, count: int, /, *, line_is_enough: bool) -> bytes: ...
    def read(self, count: int, /) -> bytes: ...
    def library(self, module: str, extra: str, /) -> ModuleType: ...


def decompressed(source: Stream) -> Any | None:
    """A stream of what `source` holds compressed, or None if it is not compressed."""
    head = source.peek(4, line_is_enough=True)
    if head.startswith((b"BZh", b"\xfd7z")):  # no sooner, since a short query may be all there is
        head = source.peek(10, line_is_enough=True)
    module = next((name for name, sign in _SIGNATURES.items() if re.match(sign, head)), None)
    if module == "zstandard":
        return io.BufferedReader(_Zstd(source))
    return module and importlib.import_module(module).open(source, "rb")


class _Zstd(io.RawIOBase):
    """Frame after frame. The library's own reader takes a cut frame for the end."""

    def __init__(self, source: Stream) -> None:
        self._source = source
        self._codec = source.library("zstandard", "zstd").ZstdDecompressor()
        self._frame: Any = None
        self._unused = b""
        self._ready = memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while not self._ready:
            bite = self._unused or self._source.read(_ZSTD_BITE)
            if not bite and self._frame is not None:
                raise EOFError("the zstd stream ends inside a frame")
            if not bite:
                return 0
            frame = self._frame or self._codec.decompressobj()
            self._ready = memoryview(frame.decompress(bite))
            self._frame, self._unused = (None, frame.unused_data) if frame.eof else (frame, b"")
        count = min(len(buffer), len(self._ready))
        buffer[:count], self._ready = self._ready[:count], self._ready[count:]
        return count
