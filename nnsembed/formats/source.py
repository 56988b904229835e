"""The bytes of an input: a file, a pipe or stdin, compressed or not."""

import errno
import importlib
import io
import mmap
import os
import re
import stat
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from pathlib import Path
from types import ModuleType
from typing import Any, BinaryIO

from nnsembed.errors import DataError, NnsembedError, NnsembedWarning, how_to_install
from nnsembed.formats import compression
from nnsembed.limits import require_memory

_CHUNK_BYTES = 1 << 22
# A writer that pauses for this long is taken to be waiting for its answers.
_PAUSE_SECONDS = 0.002
_GATHER_SECONDS = 0.1
_BULK_BYTES, _BULK_PATIENCE = 1 << 15, 20
_SYSTEM_ERRORS = errno.EACCES, errno.EPERM, errno.EIO, errno.ESTALE
# What libraries say of a sound file, and the cure.
_NO_DAMAGE = {
    r"encrypt|password": "save it without encryption",
    r"dictionary mismatch": "unpack it first, with zstd -D and its dictionary",
    r"all lists to be of size": "a list of fixed size is null, so fill it or upgrade pyarrow",
    r"not enough memory": "allow more memory",
    r"already open for write": "wait until its writer closes it, or run h5clear -s",
    r"not (yet )?(implemented|supported(?! by decoder)|built)|unsupported": (
        "save it with plainer types, or the usual compression"
    ),
}


class Source:
    """A stream that can be looked into, and that puts its name on errors and notes.

    Attributes:
        member: the NAME of `FILE:NAME`.
        suffix: lower case, without the dot and without `.gz` or the like.
        format: its name in the table of signatures, once it is recognised.
        path: where a plain file lies, for a library that must find the files beside it.
        streaming: the caller takes blocks as they come, rather than all points at once.
        size: the length of a plain file. None where only reading it will tell.
        live: more input may come only once what has come is answered.
        is_misnamed: its suffix promises a format whose signature it lacks.
        is_transposed: the columns of its table are the points.
        is_part: other files hold more of the same points, so this one may hold none.
        choice: the columns or the array that a reader picked, if it had others to pick from.
        schema: the names of the columns that could be coordinates, if they have names.
        said: the notes given so far. Parts share them, so that each is given once.
    """

    def __init__(self, name: str, stream: Any, streaming: bool) -> None:
        self.name = name
        self.streaming = streaming
        self.member: str | None = None
        self.suffix = ""
        self.format = ""
        self.path: str | None = None
        self.size: int | None = None
        self.live = False
        self.is_misnamed = False
        self.is_transposed = False
        self.is_part = False
        self.choice: str | None = None
        self.schema: frozenset[str] | None = None
        self.said: set[str] = set()
        self.position = 0
        self.stream = stream
        self._ahead = b""

    def error(self, message: str) -> DataError:
        """An error to raise about this input."""
        return DataError(f"{self.name}: {message}")

    def note(self, message: str) -> None:
        """Tell the user what was skipped or assumed."""
        if message not in self.said:
            self.said.add(message)
            warnings.warn(f"{self.name}: {message}", NnsembedWarning, stacklevel=2)

    def library(self, module: str, extra: str) -> ModuleType:
        """An optional dependency, or an error that says how to install it."""
        try:
            return importlib.import_module(module)
        except ImportError:
            raise self.error(
                f"reading it needs {module.partition('.')[0]}, from the {extra} extra: "
                f"{how_to_install(extra)}"
            ) from None

    def refuse_member(self) -> None:
        """For formats in which `FILE:NAME` can pick nothing."""
        if self.member is not None:
            raise self.error(f"it holds one unnamed array: drop ':{self.member}'")

    def require_memory(self, nbytes: int) -> None:
        """Refuse to go on unless `nbytes` more fit in memory."""
        require_memory(nbytes, f"{self.name}: reading it")

    @contextmanager
    def holding(self) -> Iterator[None]:
        """Name this input if memory runs out."""
        try:
            yield
        except MemoryError:
            raise self.error("does not fit in memory: use less data, or allow more") from None

    @contextmanager
    def parsing(self, kind: str, cure: str | None = None) -> Iterator[None]:
        """Report whatever a library raises, which is a wide assortment.

        Args:
            cure: what to advise where damage has been ruled out.
        """
        try:
            yield
        except (NnsembedError, NnsembedWarning, MemoryError):
            raise
        except Exception as error:
            cause = " ".join(str(error).split())[:200] or type(error).__name__
            cure = cure or self._cure(error)
            raise self.error(f"cannot be read as {kind} ({cause}): {cure}") from None

    def peek(self, count: int, line_is_enough: bool = False) -> bytes:
        """The next `count` bytes, left to be read again. Fewer at the end of the input."""
        while len(self._ahead) < count and not (line_is_enough and b"\n" in self._ahead):
            chunk = self._fetch(max(count, io.DEFAULT_BUFFER_SIZE))
            if not chunk:
                break
            self._ahead += chunk
        return self._ahead[:count]

    def glance(self, count: int) -> bytes:
        """Like `peek`, but a live input gives just what has arrived."""
        return self._ahead[:count] if self.live else self.peek(count)

    def read(self, count: int) -> bytes:
        """The next `count` bytes. Fewer only at the end of the input."""
        return self._gather(count, patient=True)

    def read_some(self, count: int) -> bytes:
        """Like `read`, but a live input gives just what has arrived."""
        return self._gather(count, patient=not self.live)

    def random_access(self) -> BinaryIO:
        """All of an unread input as a seekable file. Any but a plain file is held in memory."""
        if self.size is not None:
            self.stream.seek(0)
            return self.stream
        held = io.BytesIO()
        while chunk := self.read(_CHUNK_BYTES):
            self.require_memory(held.tell() // 4)
            held.write(chunk)
        held.seek(0)
        return held

    def mapped(self) -> mmap.mmap:
        """All of a plain file, read-only."""
        try:
            return mmap.mmap(self.stream.fileno(), 0, access=mmap.ACCESS_READ)
        except OSError as error:
            self.require_memory(self.size or 0)
            raise self.error(f"cannot be mapped ({error.strerror}): pipe it in as -") from None

    def _cure(self, error: Exception) -> str:
        if self.is_misnamed:
            return f"it does not begin as a .{self.suffix} file does, so is its suffix wrong?"
        if isinstance(error, OSError) and error.errno in _SYSTEM_ERRORS:
            return "check its permissions and its disk"
        said = str(error) + " not implemented" * isinstance(error, NotImplementedError)
        cures = (cure for sign, cure in _NO_DAMAGE.items() if re.search(sign, said, re.IGNORECASE))
        return next(cures, "is it cut or damaged?")

    def _gather(self, count: int, patient: bool) -> bytes:
        self.peek(min(count, 1))
        deadline = time.monotonic() + _GATHER_SECONDS
        chunks = [self._ahead[:count]]
        self._ahead = self._ahead[count:]
        missing = count - len(chunks[0])
        while missing and chunks[-1] and (patient or self._more_arrives(deadline, count - missing)):
            chunks.append(self._fetch(missing))
            missing -= len(chunks[-1])
        self.position += count - missing
        return b"".join(chunks)

    def _more_arrives(self, deadline: float, gathered: int) -> bool:
        """A writer that sends in bulk gets longer, so that its hiccups do not cut the blocks."""
        import select

        patience = _BULK_PATIENCE if gathered >= _BULK_BYTES else 1
        if time.monotonic() > deadline + (patience - 1) * _GATHER_SECONDS:
            return False
        return bool(select.select([self.stream], [], [], patience * _PAUSE_SECONDS)[0])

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
    """Open a path, `PATH:NAME` or `-`, and undo its compression."""
    path, member = split_member(os.fspath(argument))
    with ExitStack() as stack:
        source = _open_plain(path, streaming, stack)
        # A row count at the start of a .fbin file can spell gzip's signature.
        is_counted = path.lower().endswith((".fbin", ".u8bin", ".i8bin"))
        if not is_counted and (unpacked := compression.decompressed(source)):
            source = Source(source.name, stack.enter_context(unpacked), streaming)
        source.member = member
        source.suffix = format_suffix(path, compression.SUFFIXES)
        with source.holding():
            yield source


def format_suffix(path: str, compressions: tuple[str, ...] = (".gz",)) -> str:
    """The suffix that names the format: `csv` for both `a.CSV` and `a.csv.gz`."""
    name = Path(path.lower())
    return (Path(name.stem) if name.suffix in compressions else name).suffix[1:]


def split_member(argument: str) -> tuple[str, str | None]:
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
        source.path, source.size = path, status.st_size
    return source
