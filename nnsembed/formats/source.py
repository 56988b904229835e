"""The bytes of an input: a file, a pipe or stdin, gzipped or not."""

import io
import os
import stat
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from pathlib import Path
from typing import Any, BinaryIO

from nnsembed.errors import DataError, NnsembedError, NnsembedWarning
from nnsembed.limits import require_memory

_CHUNK_BYTES = 1 << 22
_GZIP = b"\x1f\x8b\x08"
# A writer that pauses for this long is taken to be waiting for its answers.
_PAUSE_SECONDS = 0.002
_GATHER_SECONDS = 0.1


class Source:
    """A stream that can be looked into, and that puts its name on errors and notes.

    Attributes:
        member: the NAME of `FILE:NAME`.
        suffix: lower case, without the dot and without `.gz`.
        streaming: the caller takes blocks as they come, rather than all points at once.
        size: the length of a plain file. None where only reading it will tell.
        live: more input may come only once what has come is answered.
    """

    def __init__(self, name: str, stream: Any, streaming: bool) -> None:
        self.name = name
        self.streaming = streaming
        self.member: str | None = None
        self.suffix = ""
        self.size: int | None = None
        self.live = False
        self.position = 0
        self.stream = stream
        self._ahead = b""

    def error(self, message: str) -> DataError:
        """An error to raise about this input."""
        return DataError(f"{self.name}: {message}")

    def note(self, message: str) -> None:
        """Tell the user what was skipped or assumed."""
        warnings.warn(f"{self.name}: {message}", NnsembedWarning, stacklevel=2)

    def require_memory(self, nbytes: int) -> None:
        """Refuse to go on unless `nbytes` more fit in memory."""
        require_memory(nbytes, f"{self.name}: reading it")

    @contextmanager
    def parsing(self, kind: str) -> Iterator[None]:
        """Report whatever a library raises on a damaged file, which is a wide assortment."""
        try:
            yield
        except (NnsembedError, NnsembedWarning, MemoryError):
            raise
        except Exception as error:
            cause = " ".join(str(error).split())[:200] or type(error).__name__
            raise self.error(f"cannot be read as {kind} ({cause}): is it cut or damaged?") from None

    def peek(self, count: int, line_is_enough: bool = False) -> bytes:
        """The next `count` bytes, left to be read again. Fewer at the end of the input."""
        while len(self._ahead) < count and not (line_is_enough and b"\n" in self._ahead):
            chunk = self._fetch(max(count, io.DEFAULT_BUFFER_SIZE))
            if not chunk:
                break
            self._ahead += chunk
        return self._ahead[:count]

    def read(self, count: int) -> bytes:
        """The next `count` bytes. Fewer only at the end of the input."""
        return self._gather(count, patient=True)

    def read_some(self, count: int) -> bytes:
        """Like `read`, but a live input gives just what has arrived."""
        return self._gather(count, patient=not self.live)

    def random_access(self) -> BinaryIO:
        """All of an unread input as a seekable file. A pipe or a gzip stream is held in memory."""
        if self.size is not None:
            self.stream.seek(0)
            return self.stream
        held = io.BytesIO()
        while chunk := self.read(_CHUNK_BYTES):
            self.require_memory(held.tell() // 4)
            held.write(chunk)
        held.seek(0)
        return held

    def _gather(self, count: int, patient: bool) -> bytes:
        self.peek(min(count, 1))
        deadline = time.monotonic() + _GATHER_SECONDS
        chunks = [self._ahead[:count]]
        self._ahead = self._ahead[count:]
        missing = count - len(chunks[0])
        while missing and chunks[-1] and (patient or self._more_arrives(deadline)):
            chunks.append(self._fetch(missing))
            missing -= len(chunks[-1])
        self.position += count - missing
        return b"".join(chunks)

    def _more_arrives(self, deadline: float) -> bool:
        import select

        if time.monotonic() > deadline:
            return False
        return bool(select.select([self.stream], [], [], _PAUSE_SECONDS)[0])

    def _fetch(self, count: int) -> bytes:
        if self.stream is None:
            return b""
        with self.parsing("a stream of bytes"):
            chunk = self.stream.read1(min(count, _CHUNK_BYTES))
        if not chunk and self.size is None:
            self.stream = None  # a terminal would wait for a second end of input
        return chunk


@contextmanager
def open_source(argument: str | os.PathLike[str], streaming: bool = False) -> Iterator[Source]:
    """Open a path, `PATH:NAME` or `-`, and undo gzip."""
    path, member = _split_member(os.fspath(argument))
    with ExitStack() as stack:
        source = _open_plain(path, streaming, stack)
        # A row count at the start of a .fbin file can spell gzip's signature.
        is_counted = path.lower().endswith((".fbin", ".u8bin", ".i8bin"))
        if not is_counted and source.peek(len(_GZIP), line_is_enough=True) == _GZIP:
            import gzip

            unzipped = gzip.GzipFile(fileobj=source, mode="rb")  # type: ignore[call-overload]
            source = Source(source.name, stack.enter_context(unzipped), streaming)
        source.member = member
        source.suffix = format_suffix(path)
        try:
            yield source
        except MemoryError:
            raise source.error("does not fit in memory: use less data, or allow more") from None


def format_suffix(path: str) -> str:
    """The suffix that names the format: `csv` for both `a.CSV` and `a.csv.gz`."""
    return Path(path.lower().removesuffix(".gz")).suffix[1:]


def _split_member(argument: str) -> tuple[str, str | None]:
    """A file whose own name holds a colon wins over `FILE:NAME`."""
    path = argument
    while path != "-" and not os.path.lexists(path):
        path, colon, _ = path.rpartition(":")
        if not colon:
            return argument, None
    return path, argument[len(path) + 1 :] or None


def _open_plain(path: str, streaming: bool, stack: ExitStack) -> Source:
    if path == "-" and sys.stdin is None:
        raise DataError("standard input is closed: pass a file instead of -")
    try:
        opened = nullcontext(sys.stdin.buffer) if path == "-" else Path(path).open("rb")  # noqa: SIM115
    except OSError as error:
        raise DataError(f"{path}: cannot be read ({error.strerror}): check the path") from None
    stream = stack.enter_context(opened)
    source = Source("standard input" if path == "-" else path, stream, streaming)
    if not stream.seekable():
        source.live = streaming
    elif path != "-" and stat.S_ISREG((status := os.fstat(stream.fileno())).st_mode):
        source.size = status.st_size
    return source
