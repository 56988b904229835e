"""The rows of a table that has a whole point in one cell."""

from functools import cached_property

import numpy as np

from nnsembed.formats.table import RowFault, Table
from nnsembed.formats.text.cells import is_blank, is_comment
from nnsembed.formats.text.lines import Lines
from nnsembed.formats.text.rows import Rows
from nnsembed.formats.vectors.column import VectorColumn
from nnsembed.formats.vectors.printed import printed_size


class VectorRows(Rows):
    @cached_property
    def _vectors(self) -> VectorColumn:
        return VectorColumn(self._source)

    def parse(self, block: Lines) -> Table:
        (column,) = self._selection.coordinates
        numbers, rows = [], []
        for number, line in block.numbered():
            if is_blank(line):
                continue
            cells = self._cells(line)
            is_tagged = is_comment(line) and len(cells) == self._width and column > 0
            if (is_tagged and printed_size(cells[column])) or not self._skips(number, line, cells):
                self._check_width(number, cells)
                numbers.append(number)
                rows.append(cells)
        if not rows:
            return Table(np.empty(0))
        try:
            values = self._vectors.stack([cells[column] for cells in rows])
        except RowFault as fault:
            place = f"line {numbers[fault.row]}, {self._columns.describe(column)}"
            raise self._source.error(f"{place} {fault}") from None
        tags = {at: [cells[at] for cells in rows] for at in self._selection.tags}
        return self._selection.table(self._columns, values, tags)
