"""Sparse vectors, as checked CSR arrays that need no SciPy."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, Self

import numpy as np

from nnsembed.arrays import spans
from nnsembed.errors import DataError
from nnsembed.spaces.values import common_dtype, storable
from nnsembed.storage.container import array_field

MAX_WIDTH = 2**31 - 2  # columns are 32-bit
_DENSEST = 0.1  # with more of their entries filled, rows are quicker to search as dense ones


def is_thin(data: Any) -> bool:
    """Whether `data` is a SciPy sparse matrix that is best left so."""
    if not (hasattr(data, "tocsr") and data.ndim == 2):
        return False
    return bool(data.nnz < _DENSEST * data.shape[0] * data.shape[1])


@dataclass(frozen=True, eq=False)
class SparseRows:
    starts: np.ndarray  # (n + 1,) int64, from 0
    indices: np.ndarray  # the int32 columns, rising within a row
    values: np.ndarray  # float32 or float64, finite
    width: int

    ndim = 2

    @classmethod
    def of_dense(cls, rows: np.ndarray) -> Self:
        """From checked vectors."""
        owners, columns = np.nonzero(rows)
        starts = np.searchsorted(owners, np.arange(len(rows) + 1)).astype(np.int64)
        return cls(
            starts, columns.astype(np.int32), _as_floats(rows[owners, columns]), rows.shape[1]
        )

    @classmethod
    def of_scipy(cls, matrix: Any, first_row: int = 0) -> Self:
        """A copy, with repeated entries summed. Errors count rows from `first_row`."""
        if matrix.dtype.kind not in "buif":
            raise DataError(f"l_p needs real numbers, but the sparse rows hold {matrix.dtype}")
        rows = (matrix.reshape(1, -1) if matrix.ndim == 1 else matrix).tocsr(copy=True)
        try:
            rows.check_format(full_check=True)
        except ValueError as error:
            raise DataError(f"the sparse matrix is malformed: {error}") from None
        rows.sum_duplicates()
        rows.eliminate_zeros()
        starts, columns = rows.indptr.astype(np.int64), rows.indices.astype(np.int32, copy=False)

        def place(entry: int) -> str:
            row = first_row + np.searchsorted(starts, entry, side="right") - 1
            return f"row {row}, column {columns[entry]}"

        values = storable(rows.data[:, None], describe=lambda entry, _: place(entry))
        return cls(starts, columns, _as_floats(values.ravel()), rows.shape[1])

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        sizes = np.concatenate([part.sizes for part in parts])
        columns, values = (
            np.concatenate([getattr(part, name) for part in parts])
            for name in ("indices", "values")
        )
        return cls(np.append(0, np.cumsum(sizes)), columns, values, parts[0].width)

    def __len__(self) -> int:
        return len(self.starts) - 1

    def __getitem__(self, rows: slice | np.ndarray) -> Self:
        if isinstance(rows, slice) and rows.step is None:
            first, end, _ = rows.indices(len(self))
            starts = self.starts[first : max(first, end) + 1]
            own = slice(starts[0], starts[-1])
            return type(self)(starts - starts[0], self.indices[own], self.values[own], self.width)
        sizes = self.sizes[rows]
        entries, starts = spans(self.starts[:-1][rows], sizes), np.append(0, np.cumsum(sizes))
        return type(self)(starts, self.indices[entries], self.values[entries], self.width)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), self.width

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    @property
    def sizes(self) -> np.ndarray:
        return np.diff(self.starts)

    @property
    def arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.starts, self.indices, self.values

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self.arrays)

    def with_values(self, values: np.ndarray) -> Self:
        return replace(self, values=values)

    def with_column(self, column: np.ndarray) -> Self:
        """Append a column, which has a value for each row."""
        is_filled = column != 0
        ends = self.starts[1:][is_filled]
        return type(self)(
            self.starts + np.append(0, np.cumsum(is_filled)),
            np.insert(self.indices, ends, self.width),
            np.insert(self.values, ends, column[is_filled]),
            self.width + 1,
        )

    def minus(self, other: Self) -> Self:
        return self.of_scipy(self.to_scipy().astype(np.float64) - other.to_scipy())

    def norms(self, p: float, scales: np.ndarray | None) -> np.ndarray:
        """The l_p norm of each row, with its columns multiplied by any `scales`."""
        sizes = np.abs(self.values) * (np.float64(1) if scales is None else scales[self.indices])
        owners, largest = np.arange(len(self)).repeat(self.sizes), np.zeros(len(self))
        np.maximum.at(largest, owners, sizes)
        if p == np.inf:
            return largest
        powers = (sizes / np.where(largest > 0, largest, 1)[owners]) ** p
        return largest * np.bincount(owners, powers, len(self)) ** (1 / p)

    def row_bytes(self, dtype: np.dtype) -> Iterator[bytes]:
        """Spell out each row with its values in `dtype`, so that equal rows give equal bytes."""
        values = self.values.astype(dtype, copy=False)
        for start, end in pairwise(self.starts.tolist()):
            yield self.indices[start:end].tobytes() + values[start:end].tobytes()

    def to_scipy(self) -> Any:
        from scipy.sparse import csr_array

        return csr_array(self.arrays[::-1], self.shape, copy=True)

    def to_document(self) -> dict[str, Any]:
        return {"starts": self.starts, "columns": self.indices, "values": self.values}

    @classmethod
    def from_document(cls, document: dict[str, Any], width: int) -> Self:
        starts = array_field(document, "starts", np.int64, (None,))
        columns = array_field(document, "columns", np.int32, (None,))
        values = array_field(document, "values", (np.dtype("f4"), np.dtype("f8")), columns.shape)
        is_whole = len(starts) > 1 and (starts[0], starts[-1]) == (0, len(columns))
        if not (is_whole and (starts[1:] >= starts[:-1]).all() and np.isfinite(values).all()):
            raise ValueError("the sparse rows do not fit together")
        if not 0 <= columns.min(initial=0) <= columns.max(initial=0) < width:
            raise ValueError("a column is out of bounds")
        return cls(starts, columns, values, width)


def stacked(parts: list[Any]) -> Any:
    """Put checked points end to end, sparse or not."""
    if isinstance(parts[0], SparseRows):
        return SparseRows.joined(parts)
    return np.concatenate(parts, dtype=common_dtype([part.dtype for part in parts]))


def _as_floats(values: np.ndarray) -> np.ndarray:
    return values.astype(np.result_type(values, np.float32), copy=False)
