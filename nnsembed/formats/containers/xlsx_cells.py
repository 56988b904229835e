"""The filled cells of a sheet, as text. Importing this imports openpyxl."""

from collections import defaultdict
from typing import Any
from xml.etree import ElementTree
from zipfile import ZipFile

from openpyxl.worksheet._reader import FORMULA_TAG, WorkSheetParser
from openpyxl.worksheet.cell_range import CellRange

from nnsembed.formats.source import Source
from nnsembed.formats.text.numbers import UNCALCULATED
from nnsembed.formats.text.survey import Row


def awaits_calculation(archive: ZipFile) -> bool:
    """Whether the writer left the formulas to whatever opens the workbook.

    openpyxl cannot tell, as it takes a missing flag to be set.
    """
    settings = ElementTree.fromstring(archive.read("xl/workbook.xml")).find("{*}calcPr")
    return settings is not None and (
        settings.get("fullCalcOnLoad") in ("1", "true")
        or settings.get("calcOnSave") in ("0", "false")
    )


def filled_rows(source: Source, sheet: Any, is_uncalculated: bool) -> list[Row]:
    """XlsxWriter saves 0 for a result that it was not given, so a column of those holds none."""
    rows, count = [], 0
    with sheet._get_source() as stream:
        parser = _Parser(stream, sheet)
        for number, cells in parser.parse():
            filled = {
                cell["column"]: str(cell["value"])
                for cell in cells
                if cell["value"] not in (None, "")
            }
            if filled:
                rows.append(Row(number, [filled.get(at + 1, "") for at in range(max(filled))]))
                count += max(filled)
                source.require_memory(8 * count if number % 1024 == 0 else 0)
    cells_of = dict(rows)
    for column, numbers in parser.zero_results.items() if is_uncalculated else ():
        if column in parser.calculated_columns:
            source.note("its formulas await calculation, so a saved 0 may be no result")
        else:
            for number in numbers:
                cells_of[number][column - 1] = UNCALCULATED
    return rows


class _Parser(WorkSheetParser):
    """openpyxl's own rows pad out to the last styled cell, and hide which values are results."""

    def __init__(self, stream: Any, sheet: Any) -> None:
        book = sheet.parent
        super().__init__(stream, sheet._shared_strings, True, book.epoch, book._date_formats)
        self.zero_results = defaultdict[int, list[int]](list)  # the rows, for each column
        self.calculated_columns = set[int]()
        self._arrays = list[Any]()  # Only the first cell of an array formula has the formula.

    def parse_cell(self, element: Any) -> dict[str, Any]:
        cell, formula = super().parse_cell(element), element.find(FORMULA_TAG)
        row, column = self.row_counter, cell["column"]
        if formula is not None and formula.get("t") == "array":
            open_arrays = [area for area in self._arrays if area.max_row >= row]
            self._arrays = [*open_arrays, CellRange(formula.get("ref"))]
        if formula is None and not any(
            area.min_col <= column <= area.max_col and row <= area.max_row for area in self._arrays
        ):
            return cell
        if cell["value"] is None and element.get("t") != "str":
            cell["value"] = UNCALCULATED
        elif cell["value"] == 0:
            self.zero_results[column].append(row)
        else:
            self.calculated_columns.add(column)
        return cell
