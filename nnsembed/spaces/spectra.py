"""The l_p norm of coordinates or singular values, in plain NumPy."""

import numpy as np


def spectrum_norms(spectra: np.ndarray, p: float) -> np.ndarray:
    """The l_p norm along the last axis, scaled by the largest entry so that no power overflows."""
    sizes = np.abs(spectra)
    largest = sizes.max(axis=-1)
    if p == np.inf:
        return largest
    unit = np.where(largest > 0, largest, 1)[..., None]
    return largest * ((sizes / unit) ** p).sum(axis=-1) ** (1 / p)
