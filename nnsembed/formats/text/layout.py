"""What the first lines of a table say about it: title, header, width and kinds of column."""

import re
from collections import Counter
from itertools import pairwise
from typing import NamedTuple

from nnsembed.formats.columns import LABEL_NAMES, Kind
from nnsembed.formats.source import Source
from nnsembed.formats.table import ReadOptions
from nnsembed.formats.text.cells import SPACES, filled_width, is_blank, is_comment, split
from nnsembed.formats.text.lines import Lines
from nnsembed.formats.text.numbers import is_missing, is_number, is_text

_UNNAMED = ("", "Unnamed: 0", "#")
# How many cells must agree before a pattern is more than chance.
_CONVINCING = 8


class Row(NamedTuple):
    """A line's number and its cells."""

    number: int
    cells: list[str]


class Layout(NamedTuple):
    """`rows` are the sampled points. `claimed_rows` is the count that word2vec puts first."""

    first_line: int
    kinds: list[Kind]
    names: list[str] | None
    rows: list[Row]
    claimed_rows: int | None
    notes: list[str]


def counts_up(cells: list[str]) -> bool:
    """Whether the cells are consecutive whole numbers."""
    return _are_whole(cells) and all(int(b) - int(a) == 1 for a, b in pairwise(cells))


def _are_whole(cells: list[str]) -> bool:
    return all(re.fullmatch(r"[0-9]{1,18}", cell) for cell in cells)


def find_layout(
    source: Source, sample: Lines, separator: str, options: ReadOptions
) -> Layout | None:
    """The layout of the table that `sample` begins, or None if it shows no point yet."""
    rows, comments = list[Row](), list[Row]()
    for number, line in sample.numbered():
        if not is_blank(line):
            (comments if is_comment(line) else rows).append(Row(number, split(line, separator)))
    numeric = [row for row in rows if any(map(is_number, row.cells))]
    if not numeric:
        return None
    return _Survey(source, rows, comments, numeric, options).layout(separator)


class _Survey:
    """The sampled rows, measured against the shape that most of them share."""

    def __init__(
        self,
        source: Source,
        rows: list[Row],
        comments: list[Row],
        numeric: list[Row],
        options: ReadOptions,
    ) -> None:
        self.source, self.rows, self.comments, self.options = source, rows, comments, options
        usual = Counter(len(row.cells) for row in reversed(numeric)).most_common(1)[0][0]
        self.width = max(filled_width(row.cells) for row in rows if len(row.cells) == usual)
        typical = [row.cells for row in numeric if len(row.cells) == usual]
        self.kinds = [_kind([cells[at] for cells in typical]) for at in range(self.width)]
        self.numeric = [at for at, kind in enumerate(self.kinds) if kind is Kind.NUMBER]
        self.notes: list[str] = []

    def layout(self, separator: str) -> Layout | None:
        if separator == SPACES and (claimed := self._word2vec_count()) is not None:
            kinds = [Kind.TEXT] + [Kind.NUMBER] * (self.width - 1)
            return Layout(self.rows[0].number + 1, kinds, None, self.rows[1:], claimed, [])
        start = self._table_start()
        top, *body = self.rows[start:]
        header: Row | None = top
        if not self._is_header(top, body):
            body.insert(0, top)
            top = self._first_point(top)
            header = self._commented_header(top) if separator != SPACES and not start else None
        if not body:
            return None
        self._note_preamble((header or top).number)
        names = self._names(header, body) if header else None
        first_line = header.number + 1 if header else top.number
        return Layout(first_line, self._final_kinds(names, body), names, body, None, self.notes)

    def _word2vec_count(self) -> int | None:
        cells = self.rows[0].cells
        is_counts = len(cells) == 2 and _are_whole(cells) and len(self.rows) > 1
        has_words = self.width > 2 or self.kinds[0] is Kind.TEXT
        return (
            int(cells[0]) if is_counts and has_words and int(cells[1]) + 1 == self.width else None
        )

    def _fits(self, row: Row) -> bool:
        """Whether the row could be a point, perhaps with values missing."""
        if not filled_width(row.cells) <= self.width <= len(row.cells):
            return False
        cells = [row.cells[at] for at in self.numeric]
        return not any(map(is_text, cells)) and any(cells)

    def _is_names(self, row: Row) -> bool:
        """Whether the row has a name for each column, and no number where points have them."""
        offset = self.width - len(row.cells) == 1  # R gives its row names no heading
        cells = ([""] * offset + row.cells)[: self.width]
        if len(cells) < self.width or filled_width(row.cells) > self.width:
            return False
        names = [cells[at] for at in self.numeric]
        return (
            any(map(is_text, names))
            and not any(map(is_number, names))
            and 2 * sum(map(bool, cells)) > self.width - (self.width == 2 and not cells[0])
        )

    def _table_start(self) -> int:
        """Where the header or the first point is. A faulty point must not pass for a title."""
        first = next((at for at, row in enumerate(self.rows) if self._fits(row)), len(self.rows))
        above = self.rows[:first]
        headers = [at for at, row in enumerate(above) if self._is_names(row)]
        if headers:
            return headers[-1]
        for at, row in enumerate(above):
            numbers, texts = sum(map(is_number, row.cells)), sum(map(is_text, row.cells))
            is_full = filled_width(row.cells) == self.width
            if numbers > texts or not texts or (numbers and (is_full or self._is_labelled(texts))):
                return at
        return min(first, len(self.rows) - 1)

    def _is_labelled(self, texts: int) -> bool:
        return texts <= self.width - len(self.numeric)

    def _is_header(self, row: Row, body: list[Row]) -> bool:
        if self.options.first_row:
            return self.options.first_row == "header"
        if self._is_names(row):
            return True
        expected = self.options.expected_names
        if (expected and set(expected) <= set(row.cells)) or self._is_numbered_header(row, body):
            self.notes.append(f"took line {row.number} as the header, or pass --first-row data")
            return True
        return False

    def _is_numbered_header(self, row: Row, body: list[Row]) -> bool:
        """Headers such as pandas's 0,1,2 or name,2019,2020, which look like a point."""
        numbers = [cell for cell in row.cells if is_number(cell)]
        words = [cell for cell in row.cells if is_text(cell)]
        if filled_width(row.cells) != self.width or not numbers:
            return False
        below = [other.cells for other in body if len(other.cells) >= self.width]
        from_zero = numbers[0] == "0" and counts_up(numbers)
        if row.cells[0] in _UNNAMED:
            firsts = [cells[0] for cells in below]
            is_index = len(firsts) > 1 and firsts[0] in ("0", "1") and counts_up(firsts)
            if (from_zero and all(firsts)) or is_index:
                return True
        if not _are_whole(numbers) or any(int(a) >= int(b) for a, b in pairwise(numbers)):
            return False
        if words and not self._fits(row):
            return from_zero or (len(numbers) > 1 and words[0].lower() in LABEL_NAMES)
        values = [cells[at] for cells in below for at in self.numeric]
        fractional = len(values) >= _CONVINCING and not any(_are_whole([cell]) for cell in values)
        is_titled = len(numbers) > 1 and any(word.lower() in LABEL_NAMES for word in words)
        if (from_zero and fractional) or (is_titled and body):
            return True
        if len(numbers) > 1 and body and (from_zero or fractional):
            self._doubt_first_row(row, numbers, values)
        return False

    def _doubt_first_row(self, row: Row, numbers: list[str], values: list[str]) -> None:
        doubt = f"line {row.number} ({', '.join(numbers[:3])}, ...) could be a header or a point"
        if len(numbers) >= _CONVINCING and not counts_up(numbers + values[:1]):
            raise self.source.error(f"{doubt}: pass --first-row header or --first-row data")
        self.notes.append(f"{doubt}, and was read as a point: if not, pass --first-row header")

    def _first_point(self, row: Row) -> Row:
        """`row`, or a line above it that is no comment but has a label such as #tag."""
        for comment in reversed(self.comments if self.kinds[0] is Kind.TEXT else ()):
            if comment.number == row.number - 1 and self._fits(comment):
                row = comment
        return row

    def _commented_header(self, first_point: Row) -> Row | None:
        """A header as numpy.savetxt writes it, `# x,y,z`. Prose has spaces, so it is not one."""
        for number, (first, *rest) in self.comments:
            row = Row(number, [first.lstrip("#%/ "), *rest])
            is_last = number == first_point.number - 1 and self.options.first_row is None
            if is_last and len(rest) + 1 >= self.width > 1 and " " not in "".join(row.cells):
                return row if self._is_names(row) else None
        return None

    def _note_preamble(self, top: int) -> None:
        skipped = sorted(row.number for row in self.rows + self.comments if row.number < top)
        if skipped:
            span = f"lines {skipped[0]} to {skipped[-1]}" if skipped[1:] else f"line {skipped[0]}"
            self.notes.insert(0, f"skipped {span}, above the table")

    def _names(self, header: Row, body: list[Row]) -> list[str]:
        firsts = [row.cells[0] for row in body]
        has_row_names = self.kinds[0] is Kind.TEXT or _are_whole(firsts)
        if len(header.cells) == self.width - 1 and has_row_names:
            return ["", *header.cells]
        if not filled_width(header.cells) <= self.width <= len(header.cells):
            raise self.source.error(
                f"the header in line {header.number} has {len(header.cells)} names for "
                f"{self.width} columns: name them all, or remove it"
            )
        return header.cells[: self.width]

    def _final_kinds(self, names: list[str] | None, body: list[Row]) -> list[Kind]:
        kinds = list(self.kinds)
        for at in range(self.width):  # a spreadsheet's margin is empty from top to bottom
            if (
                (names and names[at])
                or len(body) < 2
                or any(any(r.cells[at : at + 1]) for r in body)
            ):
                break
            kinds[at] = Kind.OTHER
        for at, name in enumerate(names or ()):  # a frame saved twice has two such columns
            if name not in _UNNAMED and not name.startswith("Unnamed: "):
                break
            if kinds[at] is Kind.NUMBER:
                kinds[at] = Kind.ROW_NUMBER
        return kinds


def _kind(cells: list[str]) -> Kind:
    """Text must have the majority: a typing slip among numbers is an error, not a label."""
    present = [cell for cell in cells if not is_missing(cell)]
    return Kind.TEXT if 2 * sum(map(is_number, present)) < len(present) else Kind.NUMBER
