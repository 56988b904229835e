"""What the first lines of a table are: title, comments, header or points."""

from typing import NamedTuple

from nnsembed.formats.columns import LABEL_NAMES, Kind
from nnsembed.formats.source import Source
from nnsembed.formats.table import ReadOptions
from nnsembed.formats.text.cells import SPACES, filled_width, is_blank, is_comment, split
from nnsembed.formats.text.lines import Lines
from nnsembed.formats.text.numbers import is_number, is_text
from nnsembed.formats.text.survey import CONVINCING, Row, Survey, are_whole, counts_up, rises


class Layout(NamedTuple):
    """How to read a table.

    Attributes:
        first_line: the number of the first line after the title and the header.
        rows: the sampled points.
        notes: what to tell the user if this layout is adopted.
        claimed_rows: the count that word2vec puts first.
    """

    first_line: int
    kinds: list[Kind]
    names: list[str] | None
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
    if not any(is_number(cell) for row in rows for cell in row.cells):
        return None
    survey = Survey(rows)
    if separator == SPACES and _begins_with_counts(survey, rows):
        kinds = [Kind.TEXT] + [Kind.NUMBER] * (survey.width - 1)
        return Layout(rows[0].number + 1, kinds, None, rows[1:], [], int(rows[0].cells[0]))

    top, *body = rows[_table_start(survey, rows) :]
    judge = _FirstRowJudge(source, survey, options)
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
    kinds = _with_margins(survey.kinds, names, body)
    return Layout(first_line, kinds, names, body, _preamble_notes(skipped) + judge.notes)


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


def _with_margins(kinds: list[Kind], names: list[str] | None, body: list[Row]) -> list[Kind]:
    """Mark the nameless columns on the left: a spreadsheet's empty margin, or row numbers."""
    kinds = list(kinds)
    for at, kind in enumerate(kinds):
        if names and not _is_nameless(names[at]):
            break
        if len(body) > 1 and not any(any(row.cells[at : at + 1]) for row in body):
            kinds[at] = Kind.OTHER
        elif not names:
            break
        elif kind is Kind.NUMBER:
            kinds[at] = Kind.ROW_NUMBER
    return kinds


def _is_nameless(name: str) -> bool:
    return name in ("", "#") or name.startswith("Unnamed: ")


class _FirstRowJudge:
    """Tells a header from a point, and keeps notes where that took a guess."""

    def __init__(self, source: Source, survey: Survey, options: ReadOptions) -> None:
        self._source = source
        self._survey = survey
        self._options = options
        self.notes: list[str] = []

    def is_header(self, row: Row, body: list[Row]) -> bool:
        if self._options.first_row:
            return self._options.first_row == "header"
        if self._survey.is_plain_header(row):
            return True
        numbers = [cell for cell in row.cells if is_number(cell)]
        if not numbers or filled_width(row.cells) != self._survey.width:
            return False
        below = [other.cells for other in body if self._survey.is_full(other.cells)]
        if _heads_row_numbers(row.cells, numbers, below):
            return True
        expected = self._options.expected_names
        if (expected and set(expected) <= set(row.cells)) or self._is_numbered(row, numbers, below):
            self.notes.append(
                f"took line {row.number} as the header: if not, pass --first-row data"
            )
            return True
        if not self._survey.fits(row) and sum(map(is_text, row.cells)) > len(numbers):
            raise self._either(row)
        return False

    def names(self, header: Row) -> list[str]:
        if (names := self._survey.as_names(header)) is None:
            raise self._source.error(
                f"the header in line {header.number} has {len(header.cells)} names for "
                f"{self._survey.width} columns: name them all, or remove it"
            )
        return names

    def _is_numbered(self, row: Row, numbers: list[str], below: list[list[str]]) -> bool:
        """Headers such as pandas's 0,1,2 or name,2019,2020, which look like a point."""
        if len(numbers) < 2 or not rises(numbers):
            return False
        from_zero = numbers[0] == "0" and counts_up(numbers)
        is_titled = any(cell.lower() in LABEL_NAMES for cell in row.cells)
        if not self._survey.fits(row):
            return from_zero or is_titled
        values = [cells[at] for cells in below for at in self._survey.numeric]
        fractional = len(values) >= CONVINCING and not any(are_whole([cell]) for cell in values)
        if (from_zero and fractional) or (is_titled and below):
            return True
        if below and (from_zero or fractional):
            if len(numbers) >= CONVINCING and not counts_up(numbers + values[:1]):
                raise self._either(row)
            self.notes.append(
                f"took line {row.number} as a point: if it is a header, pass --first-row header"
            )
        return False

    def _either(self, row: Row) -> ValueError:
        return self._source.error(
            f"line {row.number} ({', '.join(row.cells[:3])[:40]!r}...) could be a header or a "
            "point: pass --first-row header or --first-row data"
        )


def _heads_row_numbers(cells: list[str], numbers: list[str], below: list[list[str]]) -> bool:
    """pandas leaves the heading of its index empty, and numbers columns that have no name."""
    firsts = [other[0] for other in below]
    if not _is_nameless(cells[0]) or not all(firsts):
        return False
    is_index = len(firsts) > 1 and firsts[0] == "0" and counts_up(firsts)
    return is_index or (numbers[0] == "0" and counts_up(numbers))
