"""The Mazur map of points that are already centred.

With M(x) = sign(x) |x|^(p/q) on coordinates or singular values, both functions return the rescaled
map ||x||_p M(x / ||x||_p) when p >= q, and M(x) itself when p < q.
"""

import numpy as np

from nnsembed import _native
from nnsembed.arrays import real_rows

# Up to this side the native solver keeps up with NumPy's SVD, even with one matrix for its lanes.
LARGEST_NATIVE_SIDE = 64


def mazur_vectors(centred: np.ndarray, p: float, q: float) -> np.ndarray:
    """Map each row of an (m, d) float64 array. The result has the same shape."""
    images = np.empty(centred.shape)
    _native.kernels.mazur_vectors(centred, float(p), float(q), images)
    return images


def mazur_matrices(centred: np.ndarray, p: float, q: float) -> np.ndarray:
    """Map each matrix of an (m, a, b) float64 or complex128 array, keeping its singular vectors."""
    if p == q:
        return centred.copy()
    rows, columns = centred.shape[1:]
    images, is_mapped = np.empty(centred.shape, centred.dtype), np.zeros(len(centred), bool)
    if min(rows, columns) <= LARGEST_NATIVE_SIDE:
        flat = real_rows(centred)
        _native.kernels.mazur_matrices(
            flat, rows, columns, float(p), float(q), real_rows(images), is_mapped
        )
    elif (is_mapped := are_hermitian(centred)).any():
        values, vectors = np.linalg.eigh(centred[is_mapped])
        images[is_mapped] = (vectors * mazur_vectors(values, p, q)[:, None, :]) @ vectors.conj().mT
    if not is_mapped.all():
        left, spectra, right = np.linalg.svd(np.nan_to_num(centred[~is_mapped]), False)
        images[~is_mapped] = (left * mazur_vectors(spectra, p, q)[:, None, :]) @ right
    return images


def are_hermitian(stack: np.ndarray) -> np.ndarray:
    """Whether each matrix is finite, and Hermitian but for rounding in float64: (m,) bool."""
    if stack.shape[1] != stack.shape[2]:
        return np.zeros(len(stack), bool)
    wide = stack.astype(np.result_type(stack, np.float64), copy=False)
    with np.errstate(all="ignore"):
        skews, sizes = (np.abs(x).max(axis=(1, 2)) for x in (wide - wide.conj().mT, wide))
        return (skews <= _native.kernels.ROUNDING_SKEW * sizes) & (sizes < np.inf)
