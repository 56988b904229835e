"""Tables as TSV, CSV or JSON Lines."""

from collections.abc import Callable
from typing import IO, NamedTuple

import numpy as np

from nnsembed.formats.writers.columns import Columns, Repeated, Values, row_count
from nnsembed.formats.writers.escaping import csv_cells, json_cells, tsv_cells
from nnsembed.labels import Labels
from nnsembed.parallel import blocks

_FLOAT = "%.9g"  # This is enough to tell float32 values apart.
_LINES_AT_ONCE = 1 << 13


class _Style(NamedTuple):
    separator: str
    escape: Callable[[list[str]], list[str]]
    has_header: bool = True
    cell: str = "{cell}"
    line: str = "%s\n"


_STYLES = {
    "tsv": _Style("\t", tsv_cells),
    "csv": _Style(",", csv_cells),
    "jsonl": _Style(",", json_cells, False, '"{name}":{cell}', "{%s}\n"),
}
TEXT_FORMATS = tuple(_STYLES)


class TextWriter:
    def __init__(self, stream: IO[bytes], format: str, header: bool) -> None:
        self._stream, self._style = stream, _STYLES[format]
        self._is_header_due = header and self._style.has_header

    def write(self, columns: Columns) -> None:
        """One % over many lines keeps the whole loop in C."""
        style = self._style
        if self._is_header_due:
            self._stream.write(f"{style.separator.join(columns)}\n".encode())
            self._is_header_due = False
        spelt = {
            name: self._spelt(column.values)
            for name, column in columns.items()
            if isinstance(column, Repeated)
        }
        templates = (
            style.cell.format(name=name, cell=_template(columns[name])) for name in columns
        )
        line = style.line % style.separator.join(templates)
        for part in blocks(row_count(columns), _LINES_AT_ONCE):
            count = part.stop - part.start
            cells: list[object] = [None] * (count * len(columns))
            for place, (name, column) in enumerate(columns.items()):
                if isinstance(column, Repeated):
                    own = spelt[name][column.places[part]].tolist()
                elif isinstance(column, Labels):
                    own = style.escape(list(column.only(part)))
                else:
                    own = column[part].tolist()
                cells[place :: len(columns)] = own
            self._stream.write((line * count % tuple(cells)).encode(errors="backslashreplace"))
        self._stream.flush()

    def _spelt(self, values: Values) -> np.ndarray:
        if isinstance(values, Labels):
            return np.array(self._style.escape(list(values)), object)
        return np.array(list(map(str, values.tolist())), object)


def _template(column: Values | Repeated) -> str:
    if not isinstance(column, np.ndarray):
        return "%s"
    return _FLOAT if column.dtype.kind == "f" else "%d"
