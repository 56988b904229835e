"""The general construction: a Hölder map between unit spheres, extended radially and centred."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from nnsembed.embeddings.centring import TOLERANCE, find_centre, warn_unless_centred
from nnsembed.errors import DataError, UsageError
from nnsembed.spaces.spectra import spectrum_norms
from nnsembed.spaces.values import as_numbers, storable

OnRows = Callable[[np.ndarray], np.ndarray]

# The search is Euclidean and the residual is in the target's norm, so leave room between them.
_SEARCH_TOLERANCE = TOLERANCE / 30


@dataclass(frozen=True, eq=False)
class RadialEmbedding:
    """g(x) = ||x - t|| ** alpha * f((x - t) / ||x - t||). Get one from `radial_embedding`.

    Attributes:
        shift: t.
        residual: in the target's norm, the mean of the fitted points' images over their root mean
            square: from 0 to 1.
        snowflake: alpha.
        stretch: ||g(x) - g(y)|| <= stretch * ||x - y|| ** alpha. None if no constant was given.
    """

    shift: np.ndarray
    residual: float
    snowflake: float
    stretch: float | None
    _extension: OnRows = field(repr=False)

    def transform(self, points: ArrayLike) -> np.ndarray:
        """Embed one point or many: (m, d) float64."""
        rows = _real_rows(np.atleast_2d(as_numbers(points)))
        if rows.shape[1] != len(self.shift):
            raise DataError(
                f"each point has {rows.shape[1]} columns: pass {len(self.shift)}, as in the data"
            )
        return self._extension(rows - self.shift)


def radial_embedding(
    data: ArrayLike,
    *,
    source_norm: OnRows,
    target_norm: OnRows,
    sphere_map: OnRows,
    alpha: float = 1.0,
    constant: float | None = None,
) -> RadialEmbedding:
    """Embed one norm on R^d into another, with small average distortion on `data`.

    A shift that centres the images exists if `sphere_map` and its inverse are Hölder. The search
    for it is a heuristic, which warns if the residual stays above 1e-3.

    Args:
        data: (n, d) real points.
        source_norm: the norm of each row, (m, d) -> (m,).
        target_norm: likewise, for the images.
        sphere_map: f, from the source's unit sphere onto the target's, (m, d) -> (m, d).
        alpha: f's Hölder exponent, in (0, 1].
        constant: K, if ||f(x) - f(y)|| <= K ||x - y|| ** alpha on the sphere.
    """
    if not 0 < alpha <= 1:
        raise UsageError(f"alpha must be above 0 and at most 1, not {alpha!r}")
    if constant is not None and not 0 < constant < math.inf:
        raise UsageError(f"constant must be positive and finite, not {constant!r}")
    points = _real_rows(as_numbers(data))
    if points.size == 0:
        raise DataError(f"there are no points: the array's shape is {points.shape}")
    extension = _extend(source_norm, target_norm, sphere_map, alpha)
    turn = _orientation(extension, points.shape[1])
    shift, _ = find_centre(points, lambda x: extension(x) @ turn, tolerance=_SEARCH_TOLERANCE)
    residual = _residual(extension(points - shift), target_norm)
    warn_unless_centred(residual)
    stretch = None if constant is None else 1 + 2**alpha * constant
    return RadialEmbedding(shift, residual, alpha, stretch, extension)


def _extend(source_norm: OnRows, target_norm: OnRows, sphere_map: OnRows, alpha: float) -> OnRows:
    """The radial extension. Rows are scaled first, so the user's powers do not overflow."""

    def extension(centred: np.ndarray) -> np.ndarray:
        extended = np.zeros_like(centred)
        largest = np.abs(centred).max(axis=1, keepdims=True)
        moved = largest[:, 0] > 0
        if not moved.any():
            return extended
        scaled = centred[moved] / largest[moved]
        lengths = np.asarray(source_norm(scaled))
        if lengths.shape != (len(scaled),) or not (lengths > 0).all():
            raise UsageError("source_norm must return one positive number for each non-zero row")
        images = np.asarray(sphere_map(scaled / lengths[:, None]))
        if images.shape != scaled.shape or not np.allclose(target_norm(images), 1, atol=1e-4):
            raise UsageError("sphere_map must return rows of the same width, each of target_norm 1")
        extended[moved] = images * (largest[moved] * lengths[:, None]) ** alpha
        return extended

    return extension


def _orientation(extension: OnRows, dimension: int) -> np.ndarray:
    """The rotation that best turns the axes' images back onto the axes.

    The search moves the shift along the images' mean, so they must face the way the points do.
    """
    axes = np.eye(dimension)
    left, _, right = np.linalg.svd(extension(axes) - extension(-axes))
    return (left @ right).T


def _residual(images: np.ndarray, norm: OnRows) -> float:
    if not images.any():
        return 0.0
    images = images / np.abs(images).max()
    spread = spectrum_norms(norm(images), 2) / math.sqrt(len(images))
    return float(norm(images.mean(axis=0, keepdims=True))[0] / spread)


def _real_rows(array: np.ndarray) -> np.ndarray:
    if array.ndim != 2 or array.dtype.kind == "c":
        raise DataError(
            f"points must be real rows, (n, d), not {array.dtype} of shape {array.shape}: "
            "flatten them, and let the norms and the map reshape them"
        )
    return storable(array)
