"""What every reader takes and gives."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

INPUT_FORMATS = ("text", "jsonl", "fvecs", "ivecs", "bvecs", "fbin", "u8bin", "i8bin")
"""The formats without a signature, which may therefore have to be named."""


class Table(NamedTuple):
    """Points along the first axis of `values`, with their names and their columns' if known."""

    values: np.ndarray
    labels: list[str] | None = None
    column_names: list[str] | None = None


class ReadOptions(NamedTuple):
    """What a file may leave open. All but the last two mirror a flag of the same name.

    Attributes:
        columns: the coordinates, as names, numbers from 1 and ranges: "x,y", "1-128", "2-".
        label_column: a name, or a number from 1; -1 is the last column.
        stack_axis: the axis of an array that counts the points.
        first_row: what the first row of a text table is.
        decimal: the decimal mark of a text table.
        encoding: the encoding of text that has no byte-order mark.
        input_format: one of `INPUT_FORMATS`.
        role: picks `train` or `test` from a container that holds both.
        expected_names: the columns to take, in this order, if the file names its columns.
    """

    columns: str | None = None
    label_column: str | None = None
    stack_axis: Literal["first", "last"] | None = None
    first_row: Literal["header", "data"] | None = None
    decimal: Literal["point", "comma"] | None = None
    encoding: str | None = None
    input_format: str | None = None
    role: Literal["data", "queries"] = "data"
    expected_names: Sequence[str] | None = None
