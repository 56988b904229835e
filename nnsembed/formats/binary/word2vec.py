"""Binary word2vec: a line `count width`, then each word, a space, and its float32 values."""

import re
from collections.abc import Iterator

import numpy as np

from nnsembed.errors import UsageError
from nnsembed.formats.columns.nameless import picked_columns
from nnsembed.formats.source import Source
from nnsembed.formats.stacks import check_limits, rows_per_block, spell_label
from nnsembed.formats.table import ReadOptions, Table
from nnsembed.limits import MAX_WORD_BYTES

_COUNTS = rb" *([0-9]{1,18}) +([0-9]{1,18}) *\r?\n"
_SNIFFED_BYTES = 1 << 12
_CHUNK_BYTES = 1 << 20


def sniff(source: Source) -> bool:
    """Whether the counts are followed by raw floats. The text form begins in the same way."""
    head = source.glance(_SNIFFED_BYTES)
    if not (counts := re.match(_COUNTS, head)):
        return False
    width, after_word = int(counts[2]), head[counts.end() :].partition(b" ")[2]
    if re.search(rb"[\0-\x08\x0e-\x19]", after_word[: 4 * width]):
        return True
    line, line_end, _ = after_word.partition(b"\n")
    is_text_row = line.isascii() and (not line_end or len(line.split()) >= width)
    return not is_text_row and (source.suffix == "bin" or not after_word[: 4 * width].isascii())


def read(source: Source, options: ReadOptions) -> Iterator[Table]:
    if options.insists_on("label_column"):
        raise UsageError(f"{source.name}: its words are the labels: drop --label-column")
    return picked_columns(source, _tables(source), options._replace(label_column=None))


def _tables(source: Source) -> Iterator[Table]:
    data = source.read(_CHUNK_BYTES)
    if not (counts := re.match(_COUNTS, data)):
        raise source.error("binary word2vec begins with a line `count width`, and this does not")
    count, width, at = int(counts[1]), int(counts[2]), counts.end()
    check_limits(source, (count, width))
    row_bytes, words, rows = 4 * width, [], []
    for row in range(count):
        if len(data) - at <= MAX_WORD_BYTES + row_bytes:
            data, at = data[at:] + source.read(_CHUNK_BYTES + row_bytes), 0
        space = data.find(b" ", at, at + MAX_WORD_BYTES + 1)
        if space < 0 and len(data) - at > MAX_WORD_BYTES:
            raise source.error(f"word {row} is longer than the limit of {MAX_WORD_BYTES:,} bytes")
        if space < 0 or len(data) <= space + row_bytes:
            raise source.error(f"it ends in row {row} of the {count:,} that it claims: is it cut?")
        words.append(spell_label(data[at:space].removeprefix(b"\n")))
        at = space + 1 + row_bytes
        rows.append(data[space + 1 : at])
        if len(rows) == rows_per_block(row_bytes) or row == count - 1:
            yield Table(np.frombuffer(b"".join(rows), "<f4").reshape(-1, width), words)
            words, rows = [], []
    if data[at:].strip() or source.peek(1):
        raise source.error(f"more follows the {count:,} vectors that its first line claims")
