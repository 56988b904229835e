"""The shape that most sampled rows share, and how one row compares with it."""

import re
from collections import Counter
from itertools import pairwise
from typing import NamedTuple

from nnsembed.formats.columns import Kind
from nnsembed.formats.text.cells import filled_width
from nnsembed.formats.text.numbers import is_missing, is_number, is_text

CONVINCING = 8
"""How many cells must agree before a pattern is more than chance."""


class Row(NamedTuple):
    """A line's number and its cells."""

    number: int
    cells: list[str]


def are_whole(cells: list[str]) -> bool:
    """Whether each cell is digits only."""
    return all(re.fullmatch(r"[0-9]{1,18}", cell) for cell in cells)


def rises(cells: list[str]) -> bool:
    """Whether the cells are increasing whole numbers."""
    return are_whole(cells) and all(int(a) < int(b) for a, b in pairwise(cells))


def counts_up(cells: list[str]) -> bool:
    """Whether the cells are consecutive whole numbers."""
    return rises(cells) and int(cells[-1]) - int(cells[0]) == len(cells) - 1


class Survey:
    """The width of a table and the kinds of its columns, from rows of which some hold numbers."""

    def __init__(self, rows: list[Row]) -> None:
        numeric = [row.cells for row in rows if any(map(is_number, row.cells))]
        # A tie goes to the later rows: it is the first lines that may be no points.
        usual = Counter(map(len, reversed(numeric))).most_common(1)[0][0]
        typical = [cells for cells in numeric if len(cells) == usual]
        self.width = max(filled_width(row.cells) for row in rows if len(row.cells) == usual)
        self.kinds = [_kind([cells[at] for cells in typical]) for at in range(self.width)]
        self.numeric = [at for at, kind in enumerate(self.kinds) if kind is Kind.NUMBER]
        firsts = [cells[0] for cells in typical]
        is_numbered = rises(firsts) and (len(firsts) >= CONVINCING or counts_up(["0", *firsts]))
        self._may_have_row_names = self.width > 2 and (is_numbered or self.kinds[0] is Kind.TEXT)

    def is_full(self, cells: list[str]) -> bool:
        """Whether there is a cell for each column, and nothing beyond."""
        return filled_width(cells) <= self.width <= len(cells)

    def fits(self, row: Row) -> bool:
        """Whether the row could be a point, perhaps with values missing."""
        if not self.is_full(row.cells):
            return False
        values = [row.cells[at] for at in self.numeric]
        return any(values) and not any(map(is_text, values))

    def is_faulty_point(self, row: Row) -> bool:
        """Whether a row that does not fit is still more like a point than like a title."""
        numbers, texts = sum(map(is_number, row.cells)), sum(map(is_text, row.cells))
        if not numbers:
            return not texts
        has_usual_text = texts <= self.width - len(self.numeric)
        return numbers > texts or has_usual_text or filled_width(row.cells) == self.width

    def as_names(self, row: Row) -> list[str] | None:
        """The row as a name for each column. R gives its row names no heading."""
        if self._may_have_row_names and len(row.cells) == self.width - 1:
            return ["", *row.cells]
        return row.cells[: self.width] if self.is_full(row.cells) else None

    def is_plain_header(self, row: Row) -> bool:
        """Whether the row names most columns, and has no number where the points have them."""
        names = self.as_names(row)
        if names is None or 2 * sum(map(bool, names[1:])) < self.width - 1:
            return False
        above_values = [names[at] for at in self.numeric]
        return any(map(is_text, above_values)) and not any(map(is_number, above_values))


def _kind(cells: list[str]) -> Kind:
    """Text must have the majority: a typing slip among numbers is an error, not a label."""
    present = [cell for cell in cells if not is_missing(cell)]
    return Kind.TEXT if 2 * sum(map(is_number, present)) < len(present) else Kind.NUMBER
