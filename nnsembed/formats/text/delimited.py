"""CSV, TSV and whitespace tables, GloVe and word2vec among them."""

import re
from bisect import bisect_left
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import chain

from nnsembed.errors import DataError
from nnsembed.formats.columns.kinds import is_named_like_vector
from nnsembed.formats.columns.lookup import Columns
from nnsembed.formats.columns.selection import Selection, select
from nnsembed.formats.signatures import refuse_last_axis
from nnsembed.formats.source import Source
from nnsembed.formats.table import ReadOptions, Table
from nnsembed.formats.text.cells import is_blank, is_comment, join_quoted
from nnsembed.formats.text.layout import Layout, find_layout
from nnsembed.formats.text.lines import Lines
from nnsembed.formats.text.number_rows import NumberRows
from nnsembed.formats.text.separators import MARKS, choose_separator, separator_of_header
from nnsembed.formats.text.survey import counts_up
from nnsembed.formats.text.transposed import columns_as_points
from nnsembed.formats.text.vector_rows import VectorRows

_SAMPLE_LINES = 200
_SAMPLE_CHARACTERS = 1 << 16
_FEWEST_SAMPLE_LINES = 8
_MAX_PREAMBLE_LINES = 10_000
_SHORTEST_ID_RUN = 3
_SUMMARY_LABELS = ("total", "grand total", "sum", "mean", "average")


def read_delimited(
    source: Source, blocks: Iterator[Lines], options: ReadOptions, separator: str | None = None
) -> Iterator[Table]:
    """Learn the layout from the first lines, then parse every line by it."""
    rows = partial(_read_rows, source, blocks, separator)
    return (
        columns_as_points(source, rows, options) if options.stack_axis == "last" else rows(options)
    )


def _read_rows(
    source: Source, blocks: Iterator[Lines], separator: str | None, options: ReadOptions
) -> Iterator[Table]:
    found = _read_head(source, blocks, options, separator)
    if found is None:
        return
    head, separator, layout = found
    for note in layout.notes:
        source.note(note)
    columns = Columns(source, layout.columns)
    selection = select(columns, options)
    if selection.is_list:
        refuse_last_axis(source, options)
    if options.columns is None:
        _doubt_ids(columns, selection, layout)
    form = source, separator, columns, selection
    parser = VectorRows(*form) if selection.is_list else NumberRows(*form, options.decimal)
    body = chain([head.part(bisect_left(head.numbers, layout.first_line))], blocks)
    count, last_label = 0, ""
    for block in join_quoted(source, body, separator):
        if rows := (table := parser.parse(block)).values.shape[0]:
            count += rows
            last_label = table.labels[-1] if table.labels else ""
            yield table
    if last_label.lower().rstrip(":") in _SUMMARY_LABELS:
        source.note(f"the last row, {last_label!r}, was read as a point: remove it if it is none")
    if layout.claimed_rows not in (None, count):
        raise source.error(
            f"it claims {layout.claimed_rows:,} vectors, but {count:,} follow: "
            "if that is on purpose, correct or remove the line that counts them"
        )


def _read_head(
    source: Source, blocks: Iterator[Lines], options: ReadOptions, separator: str | None
) -> tuple[Lines, str, Layout] | None:
    """Read until the layout is clear, and no further: a live source may send just one point."""
    head = Lines([], [])
    for block in chain(blocks, [None]):
        if block:
            head = Lines([*head.numbers, *block.numbers], head.lines + block.lines)
        lines = head.lines
        is_enough = block is None or source.live or len(lines) > _FEWEST_SAMPLE_LINES
        if is_enough and (found := _try_layout(source, head, options, separator)):
            return head, *found
        if len(lines) > _MAX_PREAMBLE_LINES:
            break
    content = [(number, line) for number, line in head.numbered() if _is_content(line)]
    names = options.expected_names
    joins_others = source.is_part or options.expected_shape is not None
    are_headers = (
        (names and names[-1] in line) or (joins_others and _could_be_header(line))
        for _, line in content
    )
    if block is None and not content[1:] and all(are_headers):
        if content and not (source.is_part or names):
            source.note(f"took its only line, {content[0][1][:40]!r}, for a header")
        return None  # no points, as from a filter that let only the header through
    number, line = content[:2][-1] if content else next(head.numbered())
    raise source.error(
        f"no rows of numbers were found, and line {number} holds {line[:40]!r}: "
        "give a point a line, with commas, semicolons, tabs or spaces between its numbers"
    )


def _could_be_header(line: str) -> bool:
    """A part, or a batch of new points, still has its header when it has no rows."""
    has_names = any(mark in line for mark in MARKS) or any(map(is_named_like_vector, line.split()))
    return has_names and not re.search(r"(?<!\w)[0-9]", line)


def _try_layout(
    source: Source, head: Lines, options: ReadOptions, known: str | None
) -> tuple[str, Layout] | None:
    """Try a short sample, and longer ones while a preamble fills most of it."""
    size = _sample_size(head.lines)
    while True:
        sample = head.part(0, size)
        under = _records(source, sample)
        joined = (lines for lines in under.values() if any("\n" in line for line in lines))
        lines = max(joined, key=lambda lines: sum(map(len, lines)), default=None) or list(
            filter(_is_content, sample.lines)
        )
        telling = lines[len(lines) // 2 :][-_FEWEST_SAMPLE_LINES:]
        separator = known or separator_of_header(under)
        if lines and not separator:
            separator = choose_separator(telling, lines[0], options.decimal == "comma")
        layout = None
        if separator:
            records = next(join_quoted(source, [sample], separator))
            layout = find_layout(source, records, separator, options)
        is_all = size >= min(len(head.lines), _MAX_PREAMBLE_LINES)
        if separator and layout and (is_all or 2 * len(layout.rows) > len(lines) > size // 4):
            return separator, layout
        if is_all:
            return None
        size *= 4


def _records(source: Source, sample: Lines) -> dict[str, list[str]]:
    """The content under each separator, which decides where a quoted cell runs over lines."""
    records = {}
    text = "".join(sample.lines)
    for mark in filter(text.__contains__, MARKS):
        with suppress(DataError):
            records[mark] = list(
                filter(_is_content, next(join_quoted(source, [sample], mark)).lines)
            )
    return records


def _sample_size(lines: list[str]) -> int:
    characters = 0
    for count, line in enumerate(lines[:_SAMPLE_LINES]):
        characters += len(line)
        if characters > _SAMPLE_CHARACTERS and count >= _FEWEST_SAMPLE_LINES:
            return count
    return _SAMPLE_LINES


def _is_content(line: str) -> bool:
    return not (is_blank(line) or is_comment(line))


def _doubt_ids(columns: Columns, selection: Selection, layout: Layout) -> None:
    """Point out a first or last column that counts the rows. Only the user can know."""
    rows = [row.cells for row in layout.rows if len(row.cells) >= len(layout.columns)]
    if len(rows) < _SHORTEST_ID_RUN or len(selection.coordinates) < 2:
        return
    for column in (selection.coordinates[0], selection.coordinates[-1]):
        if counts_up([cells[column] for cells in rows]):
            columns.doubt(column, "counts up like an id")
