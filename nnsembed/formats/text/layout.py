"""What the first lines of a table are: title, comments, header or points."""

import re
from functools import partial
from typing import NamedTuple

from nnsembed.formats.columns.kinds import (
    Column,
    Kind,
    are_ids,
    are_named_vectors,
    could_be_vectors,
    number_column,
    text_column,
)
from nnsembed.formats.source import Source
from nnsembed.formats.table import ReadOptions
from nnsembed.formats.text.cells import SPACES, is_blank, is_comment, split
from nnsembed.formats.text.first_row import FirstRowJudge, is_nameless
from nnsembed.formats.text.glued import holds_value
from nnsembed.formats.text.lines import Lines
from nnsembed.formats.text.numbers import possible_marks
from nnsembed.formats.text.survey import (
    Row,
    Survey,
    are_whole,
    counts_up,
    has_values,
    rises,
)

_MOST_HEADER_LINES = 3
_OCTAVE_HEAD = re.compile(r"# type: .*matrix\n# rows: ([0-9]{1,18})\n# columns: ")
_OCTAVE_HEAD_LINES = 5


class Layout(NamedTuple):
    """How to read a table.

    Attributes:
        first_line: the number of the first line after the title and the header.
        rows: the sampled points.
        notes: what to tell the user if this layout is adopted.
        claimed_rows: the count that word2vec or Octave puts above the rows.
    """

    first_line: int
    columns: list[Column]
    rows: list[Row]
    notes: list[str]
    claimed_rows: int | None = None


def find_layout(
    source: Source, sample: Lines, separator: str, options: ReadOptions
) -> Layout | None:
    """The layout of the table that `sample` begins, or None if it shows no point yet."""
    rows, comments = list[Row](), list[Row]()
    for number, line in sample.numbered():
        if not is_blank(line):
            (comments if is_comment(line) else rows).append(Row(number, split(line, separator)))
    if not any(has_values(row.cells) for row in rows):
        return None
    if separator == SPACES:
        _head_margin(dict(sample.numbered()), rows)
    survey = Survey(rows, expects_row_names=source.is_transposed)
    if separator == SPACES and _begins_with_counts(survey, rows):
        columns = [Column(None, Kind.TEXT)] + [Column(None, Kind.NUMBER)] * (survey.width - 1)
        return Layout(rows[0].number + 1, columns, rows[1:], [], int(rows[0].cells[0]))

    top, *body = rows[_table_start(survey, rows) :]
    judge = FirstRowJudge(source, survey, options)
    header: Row | None = top
    if not judge.is_header(top, body):
        body = [*_tagged_points(survey, comments, top), top, *body]
        may_hide_header = separator != SPACES and options.first_row is None
        header = _commented_header(survey, comments, body[0]) if may_hide_header else None
    if not body:
        return None
    names = judge.names(header) if header else None
    above = (header or body[0]).number
    skipped = sorted(row.number for row in rows + comments if row.number < above)
    first_line = min(row.number for row in body + comments if row.number >= above + bool(header))
    columns = _columns(survey, names, body, options.decimal)
    if options.decimal is None and separator != ";" and options.expected_shape != (1,):
        _refuse_number_or_vector(source, columns, list(filter(survey.fits, body)), separator)
    notes = _preamble_notes(skipped) + judge.notes
    return Layout(first_line, columns, body, notes, _octave_rows(sample))


def _octave_rows(sample: Lines) -> int | None:
    """A second variable may follow the first, and would pass for more of its rows."""
    found = _OCTAVE_HEAD.search("\n".join(sample.lines[:_OCTAVE_HEAD_LINES]))
    return int(found[1]) if found else None


def _head_margin(lines: dict[int, str], rows: list[Row]) -> None:
    """pandas and R print a table in aligned columns, with nothing above the names of its rows."""
    last = lines[rows[-1].number]
    for number, cells in rows[:_MOST_HEADER_LINES]:
        if len(lines[number]) == len(last) and (missing := len(rows[-1].cells) - len(cells)) > 0:
            margin = re.match(rf"(?:\s*+\S++){{{missing}}}", last)
            if margin and lines[number][: margin.end()].isspace():
                cells[:0] = [""] * missing


def _refuse_number_or_vector(
    source: Source, columns: list[Column], rows: list[Row], separator: str
) -> None:
    """1,5 is a number beside others, but alone or after an id it is as likely a whole point."""
    held = [at for at, column in enumerate(columns) if column.kind in (Kind.NUMBER, Kind.LIST)]
    may_have_ids = separator == "," and columns[0].name is None and len(rows) > 1
    if held == [0, 1] and may_have_ids and rises([row.cells[0] for row in rows]):
        held = [1]
    if len(held) != 1 or columns[at := held[0]].kind is Kind.LIST:
        return
    if could_be_vectors([row.cells[at] for row in rows]):
        cell = rows[0].cells[at]
        marks = possible_marks(cell) if "," in cell else ["."]
        flag = " or ".join("point" if mark == "." else "comma" for mark in marks)
        raise source.error(
            f"line {rows[0].number}, column {at + 1} holds {cell[:40]!r}, which could be a vector "
            f"or one number: put vectors in brackets, or for numbers pass --decimal {flag}"
        )


def _begins_with_counts(survey: Survey, rows: list[Row]) -> bool:
    """word2vec begins with `count dimension`. Its words may be numbers, as in node2vec."""
    cells = rows[0].cells
    has_words = len(rows) > 1 and (survey.width > 2 or survey.kinds[0] is Kind.TEXT)
    return has_words and len(cells) == 2 and are_whole(cells) and int(cells[1]) + 1 == survey.width


def _table_start(survey: Survey, rows: list[Row]) -> int:
    """Where the header or the first point is. A faulty point must not pass for a title."""
    first = next((at for at, row in enumerate(rows) if survey.fits(row)), len(rows) - 1)
    headers = [at for at in range(first) if survey.is_plain_header(rows[at])]
    if headers:
        return headers[-1]
    return next((at for at in range(first) if survey.is_faulty_point(rows[at])), first)


def _tagged_points(survey: Survey, comments: list[Row], below: Row) -> list[Row]:
    """The lines just above `below` that are no comments, but have labels such as #tag."""
    tagged: list[Row] = []
    for row in reversed(comments if survey.kinds[0] is Kind.TEXT else ()):
        if row.number == below.number - len(tagged) - 1 and survey.fits(row):
            tagged.insert(0, row)
    return tagged


def _commented_header(survey: Survey, comments: list[Row], first_point: Row) -> Row | None:
    """A header as numpy.savetxt writes it, `# x,y,z`. Prose has spaces, so it is not one."""
    for number, (first, *rest) in comments:
        row = Row(number, [first.lstrip("#%/ "), *rest])
        is_tidy = len(row.cells) >= max(2, survey.width) and " " not in "".join(row.cells)
        if number == first_point.number - 1 and is_tidy and survey.is_plain_header(row):
            return row
    return None


def _preamble_notes(skipped: list[int]) -> list[str]:
    if not skipped:
        return []
    span = f"lines {skipped[0]} to {skipped[-1]}" if skipped[1:] else f"line {skipped[0]}"
    return [f"skipped {span}, above the table"]


def _columns(
    survey: Survey, names: list[str] | None, body: list[Row], decimal: str | None
) -> list[Column]:
    rows = [row.cells for row in body if survey.is_full(row.cells)]

    def cells(at: int) -> list[str]:
        return [row[at] for row in rows]

    columns = []
    in_margin = True  # a spreadsheet's empty columns on the left, or the index of pandas or R
    for at, kind in enumerate(survey.kinds):
        name = names[at] if names else None
        in_margin = in_margin and (name is None or is_nameless(name))
        if in_margin and len(rows) > 1 and not any(cells(at)):
            columns.append(Column(name, Kind.OTHER))
        elif kind is not Kind.NUMBER or (decimal != "comma" and are_named_vectors(name, cells(at))):
            columns.append(text_column(name, cells(at)))
        elif in_margin and names:
            is_count = counts_up(cells(at)) if cells(at)[:1] in (["0"], ["1"]) else False
            columns.append(Column(name, Kind.ROW_COUNT if is_count else Kind.INDEX))
        else:
            columns.append(number_column(name, partial(cells, at)))
        in_margin = in_margin and (names is not None or columns[-1].kind is Kind.OTHER)
    for end in () if names else (0, survey.width - 1):
        neighbours = [row[at] for row in rows for at in survey.numeric]
        if columns[end].kind is Kind.TEXT and holds_value(cells(end), neighbours, end == 0):
            columns[end] = columns[end]._replace(lookalike=rows[0][end])
    # Without a header, the one whole number before a vector is its id.
    has_list = any(column.kind is Kind.LIST for column in columns[1:])
    if has_list and not names and survey.numeric == [0] and are_ids(cells(0)):
        columns[0] = Column(None, Kind.ID)
    return columns
