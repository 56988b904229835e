"""What the writers of tables take: a block of named columns at a time."""

from typing import NamedTuple, Protocol

import numpy as np

from nnsembed.labels import Labels

Values = np.ndarray | Labels


class Repeated(NamedTuple):
    """A column whose few values recur on many rows, and so are converted once."""

    values: Values
    places: np.ndarray  # Each row holds the value at this place.


Columns = dict[str, Values | Repeated]


class TableWriter(Protocol):
    def write(self, columns: Columns) -> None:
        """Append a block. All have the same columns, and there is at least one, if only empty."""


def row_count(columns: Columns) -> int:
    first = next(iter(columns.values()))
    return len(first.places if isinstance(first, Repeated) else first)


def as_array(column: Values | Repeated) -> np.ndarray:
    """Labels become NumPy's strings."""
    if isinstance(column, Repeated):
        return as_array(column.values)[column.places]
    return np.array(list(column), str) if isinstance(column, Labels) else column
