"""What every reader takes and gives."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, SupportsInt

import numpy as np

from nnsembed.labels import Labels

Values = Any
"""A NumPy array or a `scipy.sparse.csr_array`. Naming the second would import SciPy."""

COLUMN_OPTIONS = "columns", "label_column", "group_column"


class Table(NamedTuple):
    """Points along the first axis of `values`, with their names and their columns' if known."""

    values: Values
    labels: list[str] | None = None
    column_names: list[str] | None = None
    label_type: str | None = None  # It is known where the format has types.
    groups: np.ndarray | None = None  # (n,) int64 keys
    group_column: str | None = None  # They came from the column with this name, or else number.

    def encoded_labels(self) -> Labels | None:
        return None if self.labels is None else Labels.encoded(self.labels, self.label_type)


class FeatureRows(Table):
    """Sparse rows whose columns are libsvm's feature numbers: neither end is known yet."""

    __slots__ = ()


class ReadOptions(NamedTuple):
    """What a file may leave open. Those before `role` mirror a flag of the same name.

    Attributes:
        columns: the coordinates, as names, numbers from 1 and ranges: "x,y", "1-128", "2-".
        label_column: a name, or a number from 1; -1 is the last column.
        stack_axis: the axis of an array that counts the points.
        first_row: what the first row of a text table is.
        decimal: the decimal mark of a text table.
        encoding: the encoding of text that has no byte-order mark.
        input_format: one of `INPUT_FORMATS`.
        packed: one of `PACKINGS`, if each row is a triangle of a symmetric matrix.
        group_column: like `label_column`, for the points' groups.
        role: picks `train` or `test` from a container that holds both. Labels may be text.
        expected_names: the columns to take, in this order, if the file names its columns.
        expected_shape: the shape of the points that these will meet.
        labelled: whether the points that these will join have labels.
        may_be_empty: an input with no points is no error.
        optional: the column options that were given for other points, and may not fit these.
    """

    columns: str | None = None
    label_column: str | None = None
    stack_axis: Literal["first", "last"] | None = None
    first_row: Literal["header", "data"] | None = None
    decimal: Literal["point", "comma"] | None = None
    encoding: str | None = None
    input_format: str | None = None
    packed: str | None = None
    group_column: str | None = None
    role: Literal["data", "queries", "labels"] = "data"
    expected_names: Sequence[str] | None = None
    expected_shape: tuple[int, ...] | None = None
    labelled: bool | None = None
    may_be_empty: bool = False
    optional: frozenset[str] = frozenset()

    def insists_on(self, *options: str) -> bool:
        """Whether any of these column options was given for this very input."""
        return any(getattr(self, name) is not None for name in set(options) - self.optional)


class RowFault(ValueError):
    """What is wrong with one row of a block. The reader knows where that row is in the file."""

    def __init__(self, row: SupportsInt, problem: str) -> None:
        super().__init__(problem)
        self.row = int(row)
