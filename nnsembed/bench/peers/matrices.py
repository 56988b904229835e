"""Schatten norms as a NumPy user computes them: a batched decomposition of the differences."""

import numpy as np

from nnsembed.spaces.spectra import spectrum_norms

_ROUNDING = 1e-6


def are_hermitian(matrices: np.ndarray) -> bool:
    """Whether every matrix equals its conjugate transpose, to within rounding."""
    if matrices.shape[1] != matrices.shape[2]:
        return False
    floats = as_floats(matrices)
    asymmetry = np.abs(floats - floats.mT.conj()).max(axis=(1, 2))
    return bool((asymmetry <= _ROUNDING * np.abs(floats).max(axis=(1, 2))).all())


def as_floats(matrices: np.ndarray) -> np.ndarray:
    """`matrices` in a dtype that LAPACK takes and whose differences cannot wrap round."""
    return matrices.astype(np.result_type(matrices, np.float32), copy=False)


def frobenius_vectors(matrices: np.ndarray, hermitian: bool) -> np.ndarray:
    """Float32 rows whose l_2 distances are Frobenius distances: the upper triangle, if enough."""
    if hermitian:
        rows, columns = np.triu_indices(matrices.shape[1])
        matrices = matrices[:, rows, columns] * np.where(rows == columns, 1, np.sqrt(2))
    if np.iscomplexobj(matrices):
        matrices = np.stack([matrices.real, matrices.imag], axis=-1)
    return np.ascontiguousarray(matrices.reshape(len(matrices), -1), np.float32)


def schatten_norms(matrices: np.ndarray, p: float, hermitian: bool) -> np.ndarray:
    """The norms of a stack with any leading axes."""
    if p == 2:
        return np.linalg.norm(matrices, axis=(-2, -1))
    if hermitian:
        return spectrum_norms(np.linalg.eigvalsh(matrices), p)
    return spectrum_norms(np.linalg.svd(matrices, compute_uv=False), p)
