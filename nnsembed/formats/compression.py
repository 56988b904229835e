"""Compressed streams, known by their first bytes."""

import importlib
import io
import re
from collections.abc import Callable
from types import ModuleType
from typing import Any, Protocol

SUFFIXES = (".gz", ".bz2", ".xz", ".zst", ".zstd")

_SIGNATURES = {
    "gzip": rb"\x1f\x8b\x08",
    "bz2": rb"BZh[1-9](1AY&SY|\x17rE8P\x90)",
    "lzma": rb"\xfd7zXZ\0",
    "zstandard": rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",  # pzstd leads with a skippable frame
}
_BITE = 1 << 16
_ZSTD_BITE = 1024  # zstd can expand this to 32 MiB in one call
_ZSTD_WINDOW = 1 << 31  # The largest that `zstd --long` writes.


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
    if module is None:
        return None
    if module == "zstandard":
        codec = source.library(module, "zstd").ZstdDecompressor(max_window_size=_ZSTD_WINDOW)
        return io.BufferedReader(_Streams(source, codec.decompressobj, is_bounded=False))
    library = importlib.import_module(module)
    if module == "gzip":
        return library.open(source, "rb")
    start = library.BZ2Decompressor if module == "bz2" else library.LZMADecompressor
    return io.BufferedReader(_Streams(source, start, is_bounded=True))


class _Streams(io.RawIOBase):
    """Stream after stream, with only zeros between them.

    The libraries' own readers take padding, a damaged later stream or a cut frame for the end.
    """

    def __init__(self, source: Stream, start: Callable[[], Any], is_bounded: bool) -> None:
        self._source = source
        self._start = start
        self._is_bounded = is_bounded  # The decompressor takes a limit on its output.
        self._stream: Any = None
        self._unused = b""
        self._ready = memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while not self._ready:
            if self._stream is None and not self._begin():
                return 0
            self._ready = memoryview(self._decompress(len(buffer)))
            if self._stream.eof:
                self._stream, self._unused = None, self._stream.unused_data
        count = min(len(buffer), len(self._ready))
        buffer[:count], self._ready = self._ready[:count], self._ready[count:]
        return count

    def _begin(self) -> bool:
        while bite := self._bite():
            if bite := bite.lstrip(b"\0"):
                self._stream, self._unused = self._start(), bite
                return True
        return False

    def _decompress(self, most: int) -> bytes:
        if self._is_bounded and not self._stream.needs_input:
            return self._stream.decompress(b"", most)
        if not (bite := self._bite()):
            raise EOFError("it ends inside a compressed stream")
        return self._stream.decompress(bite, *[most] * self._is_bounded)

    def _bite(self) -> bytes:
        bite, self._unused = self._unused, b""
        return bite or self._source.read(_BITE if self._is_bounded else _ZSTD_BITE)
