"""Principal components without BLAS, whose rounding depends on its threads."""

import numpy as np

from nnsembed import _native

_ITERATIONS = 3


def principal_axes(sample: np.ndarray, count: int, rng: "np.random.Generator") -> np.ndarray:
    """(columns, count) orthonormal axes of a centred float32 sample, by subspace iteration.

    `count` is a multiple of 16. Axes beyond the sample's rank are zero.
    """
    axes = rng.standard_normal((sample.shape[1], count), np.float32)
    transposed = sample.T.copy()
    for _ in range(_ITERATIONS):
        images = product(transposed, product(sample, axes)).T.astype(np.float64)
        least = 1e-6 * np.abs(images).max()
        for place, image in enumerate(images):
            length = np.sqrt(np.square(image).sum())
            image *= 1 / length if length > least else 0
            images[place + 1 :] -= (images[place + 1 :] * image).sum(axis=1, keepdims=True) * image
        axes = np.ascontiguousarray(images.T, np.float32)
    return axes


def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """In float32. The rows of `right` are whole cache lines."""
    values = np.empty((len(left), right.shape[1]), np.float32)
    _native.kernels.project(left, right, values)
    return values
