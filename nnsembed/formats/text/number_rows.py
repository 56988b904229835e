"""The rows of a table as numbers: by NumPy's parser where it can, else cell by cell."""

from collections.abc import Iterator
from itertools import groupby, islice

import numpy as np

from nnsembed.formats.columns.lookup import Columns
from nnsembed.formats.columns.selection import Selection
from nnsembed.formats.source import Source
from nnsembed.formats.table import Table
from nnsembed.formats.text.cells import SPACES, is_blank, is_comment, unquote
from nnsembed.formats.text.lines import Lines
from nnsembed.formats.text.numbers import are_sound, possible_marks, to_number
from nnsembed.formats.text.rows import Rows

_SWAP_MARKS = str.maketrans(".,", ",.")
_RETRY_LINES = 64
_LINES_TO_SETTLE_MARK = 100

Parsed = tuple[np.ndarray, dict[int, list[str]]]  # The second holds the cells of the tags.


class NumberRows(Rows):
    """A table with a column for each coordinate."""

    def __init__(
        self,
        source: Source,
        separator: str,
        columns: Columns,
        selection: Selection,
        decimal: str | None,
    ) -> None:
        super().__init__(source, separator, columns, selection)
        self._mark = {"point": ".", "comma": ",", None: None}[decimal]
        self._record = _record_dtype(self._width, selection)
        in_file_order = selection.coordinates == sorted(selection.coordinates)
        self._order = None if in_file_order else np.argsort(np.argsort(selection.coordinates))

    def parse(self, block: Lines) -> Table:
        """The points in `block`. What NumPy refuses is retried in parts, to find the odd lines."""
        if self._mark is None:
            self._settle_mark(block)
        parsed = self._parse_in_bulk(block.lines)
        if parsed is None:
            starts = range(0, len(block.lines), _RETRY_LINES)
            pieces = (block.part(start, start + _RETRY_LINES) for start in starts)
            parts = [
                self._parse_in_bulk(piece.lines) or self._parse_cells(piece) for piece in pieces
            ]
            values = np.concatenate([values for values, _ in parts])
            tags = self._selection.tags
            parsed = values, {at: [cell for _, cells in parts for cell in cells[at]] for at in tags}
        return self._selection.table(self._columns, *parsed)

    def _parse_in_bulk(self, lines: list[str]) -> Parsed | None:
        lines = lines if all(lines) else list(filter(None, lines))
        if not lines:
            return self._parse_cells(Lines([], []))
        if is_blank(lines[0]):
            return None
        if lines[0].endswith(self._separator) and self._separator != SPACES:
            lines = [line.rstrip(self._separator) for line in lines]
        for quote in (None, '"'):
            records = self._load(lines, quote)
            # Too few records mean that a stray quote swallowed lines.
            if records is not None and len(records) == len(lines):
                values, tags = self._unpack(records, quoted=quote is not None)
                return (values, tags) if are_sound(values, lines) else None
        return None

    def _load(self, lines: list[str], quote: str | None) -> np.ndarray | None:
        separator = None if self._separator == SPACES else self._separator
        if self._mark == ",":
            lines = [line.translate(_SWAP_MARKS) for line in lines]
            separator = separator and separator.translate(_SWAP_MARKS)
        try:
            return np.loadtxt(
                lines, self._record, comments=None, delimiter=separator, quotechar=quote, ndmin=1
            )
        except ValueError:
            return None

    def _unpack(self, records: np.ndarray, quoted: bool) -> Parsed:
        runs = [records[name] for name in self._record.names or () if name.startswith("numbers")]
        values = np.ascontiguousarray(runs[0]) if len(runs) == 1 else np.hstack(runs)
        if self._order is not None:
            values = values.take(self._order, axis=1)
        tags = {}
        for column in self._selection.tags:
            cells = records[f"tag{column}"].ravel().tolist()
            if self._mark == ",":
                cells = [cell.translate(_SWAP_MARKS) for cell in cells]
            tags[column] = list(map(str.strip if quoted else unquote, cells))
        return values, tags

    def _parse_cells(self, block: Lines) -> Parsed:
        points, tags = [], {column: list[str]() for column in self._selection.tags}
        for number, line in block.numbered():
            if is_blank(line):
                continue
            cells = self._cells(line)
            try:
                points.append(self._point(number, cells))
            except ValueError:
                if self._skips(number, line, cells):
                    continue
                raise
            for column, kept in tags.items():
                kept.append(cells[column])
        return np.array(points).reshape(-1, len(self._selection.coordinates)), tags

    def _point(self, number: int, cells: list[str]) -> list[float]:
        self._check_width(number, cells)
        point = []
        for column in self._selection.coordinates:
            try:
                point.append(to_number(cells[column], self._mark or "."))
            except ValueError as problem:
                place = f"line {number}, {self._columns.describe(column)}"
                raise self._source.error(f"{place} {problem}") from None
        return point

    def _settle_mark(self, block: Lines) -> None:
        """Take the decimal mark from the first number that only one mark explains.

        Failing that, 1.234 is a decimal unless semicolons separate, and 1,234 only if they do.
        """
        usual = "," if self._separator == ";" else "."
        doubts = []
        for number, column, cell in self._marked_cells(block):
            marks = possible_marks(cell)
            if len(marks) == 1:
                self._mark = marks[0]
                return
            if marks:
                doubts.append((number, column, cell))
        for number, column, cell in doubts:
            if usual not in cell:
                raise self._source.error(
                    f"line {number}, {self._columns.describe(column)} holds {cell!r}, where the "
                    "mark may be decimal or group thousands: pass --decimal point or comma"
                )
            self._mark = usual

    def _marked_cells(self, block: Lines) -> Iterator[tuple[int, int, str]]:
        """The line, column and text of the first coordinates with a point or a comma in them."""
        comma = '"' if self._separator == "," else ","
        text = "".join(block.lines)
        if "." not in text and comma not in text:
            return
        marked = ((n, line) for n, line in block.numbered() if "." in line or comma in line)
        for number, line in islice(marked, _LINES_TO_SETTLE_MARK):
            cells = [] if is_comment(line) else self._cells(line)
            for column in self._selection.coordinates if len(cells) == self._width else ():
                if "." in cells[column] or "," in cells[column]:
                    yield number, column, cells[column]


def _record_dtype(width: int, selection: Selection) -> np.dtype:
    """A field for each run of like columns. Unlike `usecols`, this makes NumPy check the width."""
    roles = ["skipped"] * width
    for column in selection.coordinates:
        roles[column] = "numbers"
    for column in selection.tags:
        roles[column] = f"tag{column}"
    dtypes = {"numbers": "f8", "skipped": "U2"}
    return np.dtype(
        [
            (f"{role}{place}" if role in dtypes else role, dtypes.get(role, "O"), (len(list(run)),))
            for place, (role, run) in enumerate(groupby(roles))
        ]
    )
