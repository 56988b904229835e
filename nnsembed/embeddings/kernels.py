"""The Mazur map of points that are already centred.

With M(x) = sign(x) |x|^(p/q) on coordinates or singular values, both functions return the rescaled
map ||x||_p M(x / ||x||_p) when p >= q, and M(x) itself when p < q.
"""

import numpy as np


def mazur_vectors(centred: np.ndarray, p: float, q: float) -> np.ndarray:
    """Map each row of an (m, d) float64 array. The result has the same shape."""
    sizes = np.abs(centred)
    if p <= q:
        return np.copysign(sizes ** (p / q), centred)
    largest = sizes.max(axis=1, keepdims=True)
    powers = (sizes / np.where(largest > 0, largest, 1)) ** (p / q)
    # The largest term is 1, so the floor only touches rows of zeros.
    total = np.maximum((powers**q).sum(axis=1, keepdims=True), 1)
    return np.copysign(powers * (largest * total ** (1 / p - 1 / q)), centred)


def mazur_matrices(centred: np.ndarray, p: float, q: float) -> np.ndarray:
    """Map each matrix of an (m, a, b) float64 or complex128 array, keeping its singular vectors."""
    if p == q:
        return centred.copy()
    left, spectra, right = np.linalg.svd(centred, full_matrices=False)
    return (left * mazur_vectors(spectra, p, q)[:, None, :]) @ right
