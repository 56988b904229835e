"""Text tables with a column for each point."""

import pandas as pd
import pytest
from support.point_files import written

from nnsembed.errors import DataError, UsageError

ROWS = [[1, 0, 0], [9, 9, 9], [1, 0, 1], [5, 5, 0]]
COUNTS = pd.DataFrame(ROWS, list("abcd"), list("xyz")).T
FILES = {
    "of R": COUNTS.to_csv(sep="\t", index_label=False),
    "of R, quoted": COUNTS.to_csv(sep=" ", index_label=False, quoting=2),
    "of R, trailing tabs": COUNTS.to_csv(sep="\t", index_label=False, lineterminator="\t\n"),
    "empty corner": COUNTS.to_csv(),
    "named corner": COUNTS.to_csv(sep=";", index_label="gene"),
    "workbook": written(COUNTS.to_excel, engine="openpyxl"),
}


@pytest.mark.parametrize("content", FILES.values(), ids=FILES)
def test_the_header_names_the_points_and_the_rows_the_coordinates(content, saved, read):
    table, _ = read(saved(content, "counts"), stack_axis="last")
    assert table.values.tolist() == ROWS
    assert (table.labels, table.column_names) == (list("abcd"), list("xyz"))


def test_bare_numbers_are_turned_too(saved, read):
    table, _ = read(saved(COUNTS.to_csv(header=False, index=False)), stack_axis="last")
    assert (table.values.tolist(), table.labels, table.column_names) == (ROWS, None, None)


def test_rows_are_matched_to_the_coordinates_by_name(saved, read):
    path = saved(FILES["of R"])
    table, _ = read(path, stack_axis="last", expected_names=["z", "x"], columns="c,d")
    assert (table.values.tolist(), table.labels) == ([[1, 1], [0, 5]], ["c", "d"])
    with pytest.raises(DataError, match="coordinate 'w', and this table has none"):
        read(path, stack_axis="last", expected_names=["x", "w"])


def test_a_column_of_vectors_cannot_be_turned(saved, read):
    with pytest.raises(UsageError, match="drop --stack-axis last"):
        read(saved('id,v\na,"[1, 2]"\nb,"[3, 4]"\n'), stack_axis="last")


def test_numbers_may_name_the_rows_or_the_columns(saved, read):
    table, _ = read(saved("a\tb\n7157\t1\t2\n4609\t4\t5\n"), stack_axis="last")
    assert (table.values.tolist(), table.labels) == ([[1, 4], [2, 5]], ["a", "b"])
    path = saved("gene,102,101\nx,1,2\ny,4,5\n")
    assert "took 'gene' as a coordinate" in read(path, stack_axis="last")[1]
    table, _ = read(path, stack_axis="last", first_row="header")
    assert (table.values.tolist(), table.labels) == ([[1, 4], [2, 5]], ["102", "101"])
