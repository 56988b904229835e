"""Excel's workbooks, through openpyxl. A sheet is read as a text table is."""

import warnings
from collections.abc import Iterator
from functools import partial
from typing import BinaryIO
from zipfile import ZipFile

from nnsembed.formats.containers.members import Member, choose
from nnsembed.formats.source import Source
from nnsembed.formats.table import ReadOptions, Table
from nnsembed.formats.text.delimited import read_delimited
from nnsembed.formats.text.lines import Lines
from nnsembed.formats.text.numbers import CALCULATE_IT, UNCALCULATED
from nnsembed.formats.text.survey import Row, has_values
from nnsembed.spaces.groups import group_keys

_NEVER_CALCULATED = f"its formulas were never calculated: {CALCULATE_IT}"


def read_xlsx(
    source: Source, file: BinaryIO, archive: ZipFile, options: ReadOptions
) -> Iterator[Table]:
    """`FILE:NAME` picks a sheet. A formula gives the value that was saved with it."""
    openpyxl = source.library("openpyxl", "xlsx")
    from nnsembed.formats.containers.xlsx_cells import awaits_calculation, filled_rows

    if damaged := archive.testzip():
        raise ValueError(f"{damaged} fails its checksum")
    members, is_blank = {}, True
    cure = "save it again in a spreadsheet program, or as CSV"
    with source.parsing("a workbook", cure), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # It warns of styles that it drops.
        is_uncalculated = awaits_calculation(archive)
        for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets:
            is_wanted = source.member in (None, sheet.title)
            rows = filled_rows(source, sheet, is_uncalculated) if is_wanted else []
            shape = len(rows), max((len(row.cells) for row in rows), default=0)
            is_aside = source.member is None and not any(map(_may_have_values, rows))
            read = partial(_tables, source, rows, shape[1], options)
            members[sheet.title] = Member(shape if rows else None, read, None, is_aside)
            is_blank = is_blank and is_aside and len(rows) < 2
    if is_blank and (source.is_part or options.expected_shape is not None):
        return iter(())  # It has at most a header, as a batch with no new points does.
    return iter(choose(source, members, options, noun="sheet").read())


def _may_have_values(row: Row) -> bool:
    return has_values(row.cells) or row.cells.count(UNCALCULATED) > 1


def _tables(source: Source, rows: list[Row], width: int, options: ReadOptions) -> Iterator[Table]:
    if any(UNCALCULATED in row.cells for row in rows) and not any(
        has_values(row.cells) for row in rows
    ):
        raise source.error(_NEVER_CALCULATED)
    source.require_memory(4 * len(rows) * width)
    lines = [
        ",".join(
            ['"' + cell.replace('"', '""') + '"' for cell in cells] + ['""'] * (width - len(cells))
        )
        for _, cells in rows
    ]
    blocks = [Lines([row.number for row in rows], lines)] if rows else []
    settled = options._replace(decimal=options.decimal or "point")
    for table in read_delimited(source, iter(blocks), settled, ","):
        is_group = table.groups is not None and group_keys([UNCALCULATED])[0] in table.groups
        if is_group or UNCALCULATED in (table.labels or ()):
            raise source.error(_NEVER_CALCULATED)
        yield table
