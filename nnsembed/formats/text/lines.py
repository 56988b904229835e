"""Bytes to numbered lines, whatever the encoding and the line ends."""

import codecs
import io
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from nnsembed.errors import UsageError
from nnsembed.formats.source import Source
from nnsembed.limits import MAX_LINE_BYTES

_CHUNK_BYTES = 1 << 22
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",  # before UTF-16's, with which it begins
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_LEGACY = "cp1252"
_END_OF_FILE_MARK = "\x1a"


class Lines(NamedTuple):
    """Lines without their ends, and the number of each, from 1."""

    numbers: Sequence[int]
    lines: list[str]

    def part(self, start: int, stop: int | None = None) -> "Lines":
        return Lines(self.numbers[start:stop], self.lines[start:stop])

    def numbered(self) -> Iterator[tuple[int, str]]:
        return zip(self.numbers, self.lines, strict=True)


def read_line_blocks(source: Source, encoding: str | None) -> Iterator[Lines]:
    """Blocks of whole lines: a few megabytes each, or what a live source has sent."""
    decoder = _Decoder(source, encoding)
    unfinished: list[str] = []
    number = 1
    while True:
        chunk = source.read_some(_CHUNK_BYTES)
        *lines, tail = decoder.decode(chunk, number).split("\n")
        if sum(map(len, unfinished)) + len(lines[0] if lines else tail) > MAX_LINE_BYTES:
            raise source.error(
                f"line {number} is longer than the limit of {MAX_LINE_BYTES:,} characters: "
                "put each point on a line of its own"
            )
        if lines:
            lines[0] = "".join([*unfinished, lines[0]])
            unfinished = []
        unfinished.append(tail)
        if not chunk and (last := "".join(unfinished).rstrip(_END_OF_FILE_MARK)):
            lines.append(last)
        if lines:
            yield Lines(range(number, number + len(lines)), lines)
        if not chunk:
            return
        number += len(lines)


class _Decoder:
    """Follows a byte-order mark, else `encoding`, else UTF-8 until that proves wrong."""

    def __init__(self, source: Source, encoding: str | None) -> None:
        self._source = source
        self._newlines = io.IncrementalNewlineDecoder(None, translate=True)
        head = source.peek(4, line_is_enough=True)
        marked = next((name for mark, name in _MARKS.items() if head.startswith(mark)), None)
        known = marked or encoding or _unmarked_utf16(head)
        self._may_be_legacy = known is None
        self._use(known or "utf-8")

    def decode(self, chunk: bytes, line: int) -> str:
        """The text of `chunk`, which begins in line `line`. An empty chunk is the last."""
        try:
            text = self._codec.decode(chunk, final=not chunk)
        except UnicodeDecodeError as error:
            text = self._decode_legacy(error, line)
        except UnicodeError as error:
            raise self._source.error(f"{error}: pass another --encoding") from None
        if "\0" in text:
            raise self._not_text(line + text.count("\n", 0, text.index("\0")))
        self._may_be_legacy &= text.isascii()
        # Files joined by `cat` have a mark at the start of each part.
        return self._newlines.decode(text.replace("\ufeff", ""), final=not chunk)

    def _use(self, encoding: str) -> None:
        try:
            "".encode(encoding)  # refuses codecs that are not for text, such as hex
            self._codec = codecs.getincrementaldecoder(encoding)()
        except (LookupError, UnicodeError):
            raise UsageError(f"there is no text encoding {encoding!r}: try cp1252") from None
        self._encoding = encoding

    def _decode_legacy(self, error: UnicodeDecodeError, line: int) -> str:
        """Windows-1252, unless there is UTF-8 as well: then the file is damaged or mixed."""
        data = error.object
        line += data.count(b"\n", 0, error.start)
        if b"\0" in data and self._encoding == "utf-8":
            raise self._not_text(line)
        if self._may_be_legacy and data.decode(errors="ignore").isascii():
            text = data.decode(_LEGACY, errors="replace")
            if "\ufffd" not in text:
                self._use(_LEGACY)
                self._source.note(
                    f"line {line} is not UTF-8, so the file was read as Windows-1252: "
                    "pass --encoding if names or labels come out wrong"
                )
                return text
        raise self._source.error(
            f"line {line} is not valid {self._encoding}: save it as UTF-8, or pass --encoding"
        )

    def _not_text(self, line: int) -> ValueError:
        return self._source.error(
            f"it is neither text (line {line} has a NUL byte) nor a known binary format: "
            "if it is .fbin or the like, give it that suffix or pass --input-format"
        )


def _unmarked_utf16(head: bytes) -> str | None:
    """UTF-16 of ASCII characters has a zero in every other byte."""
    zeros = [byte == 0 for byte in head]
    if zeros == [False, True, False, True]:
        return "utf-16-le"
    return "utf-16-be" if zeros == [True, False, True, False] else None
