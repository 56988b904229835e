"""The shape that most sampled rows share, and how one row compares with it."""

import re
from collections import Counter
from itertools import pairwise
from typing import NamedTuple

from nnsembed.formats.columns.kinds import Kind, vector_sizes
from nnsembed.formats.text.cells import filled_width
from nnsembed.formats.text.numbers import is_missing, is_number, is_text
from nnsembed.formats.vectors.printed import is_enclosed, printed_size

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


def has_values(cells: list[str]) -> bool:
    """Whether any cell is a number or a printed vector."""
    return any(map(is_number, cells)) or any(map(printed_size, cells))


class Survey:
    """The width of a table and the kinds of its columns, from rows of which some hold numbers."""

    def __init__(self, rows: list[Row], expects_row_names: bool) -> None:
        numeric = [row.cells for row in rows if has_values(row.cells)]
        # A tie goes to the later rows: it is the first lines that may be no points.
        usual = Counter(map(len, reversed(numeric))).most_common(1)[0][0]
        typical = [cells for cells in numeric if len(cells) == usual]
        self.width = max(filled_width(row.cells) for row in rows if len(row.cells) == usual)
        self.kinds = [_kind([cells[at] for cells in typical]) for at in range(self.width)]
        self.numeric = [at for at, kind in enumerate(self.kinds) if kind is Kind.NUMBER]
        self._lists = [at for at, kind in enumerate(self.kinds) if kind is Kind.LIST]
        firsts = [cells[0] for cells in typical]
        is_numbered = rises(firsts) and (len(firsts) >= CONVINCING or counts_up(["0", *firsts]))
        are_names = expects_row_names or is_numbered or self.kinds[0] is Kind.TEXT
        self._may_have_row_names = self.width > 2 and are_names
        self._trailing = usual - self.width  # So many separators end each row.

    def is_full(self, cells: list[str]) -> bool:
        """Whether there is a cell for each column, and nothing beyond."""
        return filled_width(cells) <= self.width <= len(cells)

    def fits(self, row: Row) -> bool:
        """Whether the row could be a point, perhaps with values missing."""
        if not self.is_full(row.cells):
            return False
        values = [row.cells[at] for at in self.numeric]
        return (any(values) or self.has_vector(row.cells)) and not any(map(is_text, values))

    def is_faulty_point(self, row: Row) -> bool:
        """Whether a row that does not fit is still more like a point than like a title."""
        has_vector = any(printed_size(cell) > 2 and is_enclosed(cell) for cell in row.cells)
        if has_vector or (
            self._lists and (self.is_full(row.cells) or any(map(printed_size, row.cells)))
        ):
            return True
        numbers, texts = sum(map(is_number, row.cells)), sum(map(is_text, row.cells))
        if not numbers:
            return not texts
        has_usual_text = texts <= self.width - len(self.numeric)
        return numbers > texts or has_usual_text or filled_width(row.cells) == self.width

    def as_names(self, row: Row) -> list[str] | None:
        """The row as a name for each column. R gives its row names no heading."""
        extra = len(row.cells) - (self.width - 1)
        is_short = extra in (0, self._trailing) and filled_width(row.cells) < self.width
        if self._may_have_row_names and is_short:
            return ["", *row.cells[: self.width - 1]]
        return row.cells[: self.width] if self.is_full(row.cells) else None

    def is_plain_header(self, row: Row) -> bool:
        """Whether the row names most columns, and has no number where the points have them."""
        names = self.as_names(row)
        if names is None or 2 * sum(map(bool, names[1:])) < self.width - 1:
            return False
        above_values = [names[at] for at in self.numeric]
        if any(map(is_number, above_values)) or self.has_vector(names):
            return False
        above_lists = [names[at] for at in self._lists]
        return any(map(is_text, above_values)) or any(map(_is_name, above_lists))

    def has_vector(self, cells: list[str]) -> bool:
        return any(printed_size(cells[at]) for at in self._lists if at < len(cells))


def _is_name(cell: str) -> bool:
    """Whether a cell above vectors is their heading, and not one of them with a fault."""
    return re.fullmatch(r"0|[^\W\d][^\[({]*|[^\W\d]\D*", cell) is not None and not is_missing(cell)


def _kind(cells: list[str]) -> Kind:
    """Text must have the majority: a typing slip among numbers is an error, not a label."""
    present = [cell for cell in cells if not is_missing(cell)]
    if vector_sizes(present) and not _is_name_above_numbers(present):
        return Kind.LIST
    return Kind.TEXT if 2 * sum(map(is_number, present)) < len(present) else Kind.NUMBER


def _is_name_above_numbers(cells: list[str]) -> bool:
    """Such as the heading (1, 2)."""
    return len(cells) > 1 and is_enclosed(cells[0]) and all(map(is_number, cells[1:]))
