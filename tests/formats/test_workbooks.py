import time

import pandas as pd
import pytest
import xlsxwriter
from support.point_files import written

from nnsembed.errors import DataError

FRAME = pd.DataFrame({"name": ['a, "b"', "two\nlines"], "x": [1.234, -5e-9], "y": [1000, 2]})


def workbook(**sheets):
    def save(file):
        with pd.ExcelWriter(file, engine="openpyxl") as writer:
            for name, frame in sheets.items():
                frame.to_excel(writer, sheet_name=name, index=False, startrow=2, startcol=1)

    return written(save)


def test_the_one_sheet_with_numbers_is_read_as_a_table(saved, read):
    table, notes = read(saved(workbook(about=FRAME[["name"]], data=FRAME), "nameless"))
    assert table.values.tolist() == [[1.234, 1000], [-5e-9, 2]]
    assert (table.labels, table.column_names) == (FRAME["name"].tolist(), ["x", "y"])
    assert "read 2 points of 2 values" in notes


def test_one_of_several_sheets_is_picked_by_name(saved, read):
    path = saved(workbook(old=FRAME, new=FRAME[1:]), "a.xlsx")
    with pytest.raises(DataError, match="several sheets"):
        read(path)
    assert read(f"{path}:new")[0].values.tolist() == [[-5e-9, 2]]


@pytest.mark.parametrize(
    ("cell", "fault"), [(None, "is empty"), ("=1+1", "holds a formula"), ("#DIV/0!", "holds '#DIV")]
)
def test_a_cell_without_a_value_is_located(cell, fault, saved, read):
    with pytest.raises(DataError, match=rf"line 5, column 4 \('y'\) {fault}"):
        read(saved(workbook(data=FRAME.assign(y=[1, cell])), "a.xlsx"))


def by_xlsxwriter(fill):
    """A sheet with two columns of numbers, to which `fill(sheet, book)` adds."""

    def save(file):
        with xlsxwriter.Workbook(file, {"in_memory": True}) as book:
            sheet = book.add_worksheet()
            for row, cells in enumerate([["x", "y"], [1.5, 2], [3.5, 4]]):
                sheet.write_row(row, 0, cells)
            fill(sheet, book)

    return written(save)


@pytest.mark.parametrize(
    "fill",
    [
        lambda sheet, _: sheet.write_column("C1", ["z", "=A2*2", "=A3*2"]),
        lambda sheet, _: sheet.write("B3", "=A3*2"),
        lambda sheet, _: sheet.write_array_formula("B2:B3", "{=A2:A3*2}"),
        lambda sheet, _: sheet.write_column("A2", ["=1+1", "=1+2"]),
        lambda sheet, _: sheet.write_column("C1", ["id", '="a"', '="b"']),
        lambda sheet, _: [sheet.write_row(row, 0, ["=1", "=2"]) for row in (1, 2)],
        lambda sheet, book: (book.set_calc_mode("manual"), sheet.write("B3", "=A3*2")),
    ],
    ids=["column", "cell", "array", "first column", "labels", "all", "manual"],
)
def test_the_zero_saved_for_a_formula_is_no_value(fill, saved, read):
    with pytest.raises(DataError, match="never calculated"):
        read(saved(by_xlsxwriter(fill), "a.xlsx"))


def test_a_formula_does_no_harm_if_it_has_a_result_or_is_not_read(saved, read):
    def fill(sheet, _):
        sheet.write_formula("B2", "=A2*0", None, 0)
        sheet.write_formula("B3", "=A3*2", None, 7)
        sheet.write_column("C1", ["sum", "=A2+B2", "=A3+B3"])

    table, _ = read(saved(by_xlsxwriter(fill), "a.xlsx"), columns="x,y")
    assert table.values.tolist() == [[1.5, 0], [3.5, 7]]


def test_empty_styled_cells_are_not_padded_out(saved, read):
    def fill(sheet, book):
        bold = book.add_format({"bold": True})
        for row in [*range(2000), 1_048_575]:
            sheet.write_blank(row, 16_383, None, bold)

    path = saved(by_xlsxwriter(fill), "a.xlsx")
    started = time.process_time()
    assert read(path)[0].values.tolist() == [[1.5, 2], [3.5, 4]]
    assert time.process_time() - started < 2
