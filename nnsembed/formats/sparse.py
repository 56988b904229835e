"""Sparse matrices as checked CSR rows. Importing this imports SciPy."""

import io
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.sparse import csc_array, csr_array

from nnsembed.formats.source import Source
from nnsembed.formats.stacks import check_limits
from nnsembed.formats.table import ReadOptions, RowFault, Values


def sparse_points(source: Source, matrix: Any, options: ReadOptions) -> Values:
    """The rows of a SciPy matrix in any layout, or its columns under `--stack-axis last`."""
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)  # SciPy's loops trust the indices
        if (np.diff(matrix.indptr) < 0).any():  # which it overlooks if there are no entries
            raise ValueError("its row pointers run backwards")
    if options.stack_axis == "last":
        matrix = matrix.T
    check_limits(source, matrix.shape)
    if matrix.ndim != 2:
        source.require_memory(math.prod(matrix.shape) * matrix.dtype.itemsize)
        return matrix.toarray()
    source.require_memory(8 * matrix.shape[0] + 16 * matrix.nnz)
    rows = csr_array(matrix)
    rows.sum_duplicates()
    return rows


def read_matrix_market(text: bytes) -> Any:
    """On this thread alone. SciPy would start one for each CPU, whatever --threads says."""
    from scipy.io import _fast_matrix_market as reader

    usual, reader.PARALLELISM = reader.PARALLELISM, 1
    try:
        return reader.mmread(io.BytesIO(text))
    finally:
        reader.PARALLELISM = usual


def compressed(source: Source, parts: Sequence[Any], shape: tuple[int, ...], by_rows: bool) -> Any:
    """The matrix whose data, indices and pointers are these arrays or HDF5 datasets."""
    source.require_memory(sum(8 * part.size for part in parts))
    data, indices, pointers = (np.ravel(part[()]) for part in parts)
    if indices.dtype.kind not in "iu" or pointers.dtype.kind not in "iu":
        raise source.error("its sparse indices are not of an integer type: save them as int64")
    if data.dtype == np.float16:  # which SciPy's sparse code lacks
        data = data.astype(np.float32)
    data = data.astype(data.dtype.newbyteorder("="), copy=False)
    arrays = data, indices.astype(np.int64), pointers.astype(np.int64)
    return (csr_array if by_rows else csc_array)(arrays, shape=shape)


def listed_rows(
    counts: Sequence[int] | np.ndarray, indices: np.ndarray, values: np.ndarray, width: int
) -> Any:
    """Rows of `counts` entries each. A `RowFault` names one with an index it cannot have."""
    owners = np.repeat(np.arange(len(counts)), counts)
    if len(outside := np.flatnonzero((indices < 0) | (indices >= width))):
        raise RowFault(owners[outside[0]], f"has an index beyond its {width:,} values")
    rows = csr_array((values, indices, np.append(0, np.cumsum(counts))), (len(counts), width))
    rows = rows.sorted_indices()
    if len(twice := np.flatnonzero((np.diff(rows.indices) == 0) & (np.diff(owners) == 0))):
        raise RowFault(owners[twice[0]], "gives one index twice")
    return rows
