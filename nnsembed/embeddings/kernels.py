"""The Mazur map of points that are already centred.

With M(x) = sign(x) |x|^(p/q) on coordinates or singular values, both functions return the rescaled
map ||x||_p M(x / ||x||_p) when p >= q, and M(x) itself when p < q.
"""

import numpy as np

from nnsembed import _native


def mazur_vectors(centred: np.ndarray, p: float, q: float) -> np.ndarray:
    """Map each row of an (m, d) float64 array. The result has the same shape."""
    images = np.empty(centred.shape)
    _native.kernels.mazur_vectors(np.ascontiguousarray(centred), float(p), float(q), images)
    return images


def mazur_matrices(centred: np.ndarray, p: float, q: float) -> np.ndarray:
    """Map each matrix of an (m, a, b) float64 or complex128 array, keeping its singular vectors."""
    rows, columns = centred.shape[1:]
    copies = 2 if np.iscomplexobj(centred) else 1
    if p == q:
        return centred.copy()
    if rows > columns:
        return mazur_matrices(centred.swapaxes(1, 2), p, q).swapaxes(1, 2).copy()
    if copies * rows > _native.kernels.LARGEST_BATCHED_SIDE:
        left, spectra, right = np.linalg.svd(np.nan_to_num(centred), full_matrices=False)
        return (left * mazur_vectors(spectra, p, q)[:, None, :]) @ right
    if copies == 2:  # this real matrix has each singular value twice, and maps to one like itself
        centred = np.block([[centred.real, -centred.imag], [centred.imag, centred.real]])
    images = np.empty(centred.shape)
    _native.kernels.mazur_matrices(
        np.ascontiguousarray(centred), float(p), float(q), float(copies), images
    )
    return images if copies == 1 else images[:, :rows, :columns] + 1j * images[:, rows:, :columns]
