"""The metrics whose images lie on the unit sphere, where a gap is a chord."""

import math
from typing import Any, Self

import numpy as np

from nnsembed.errors import DataError, warn_caller
from nnsembed.spaces.metrics.base import (
    ROUNDING,
    MetricMap,
    divided,
    gaps_between,
    lengths_of,
    with_column,
)
from nnsembed.spaces.sparse_rows import SparseRows

_SAME_DIRECTION = 2e-15  # Rounding alone puts the images of x and 3 x this far apart.


class _OneLessCosine(MetricMap):
    """Half the squared chord is 1 - cos, and unlike that it keeps its digits near 0."""

    def measure(self, left: Any, right: Any) -> np.ndarray:
        gaps = gaps_between(self.images(left), self.images(right))
        return self.distances_at(np.where(gaps < _SAME_DIRECTION, 0, gaps))

    def distances_at(self, gaps: np.ndarray) -> np.ndarray:
        return np.minimum(gaps**2 / 2, 2)

    def is_unsure(self, gaps: np.ndarray, queries: Any) -> np.ndarray:
        return (gaps > 0) & (gaps < ROUNDING)

    def gaps_within(self, radii: np.ndarray, queries: Any) -> np.ndarray:
        return np.sqrt(2 * radii) + ROUNDING


class Cosine(_OneLessCosine):
    """As in scikit-learn, a zero row is at distance 1 from every row. It has an axis of its own."""

    name = "cosine"
    extra_columns, takes_sparse_rows = 1, True

    def images(self, points: Any, threads: int = 1) -> Any:
        def image(some: Any) -> Any:
            lengths = lengths_of(some)
            return with_column(divided(some, lengths), lengths == 0)

        return self._in_blocks(image, points, threads)

    def measure(self, left: Any, right: Any) -> np.ndarray:
        return np.where(_is_zero(left) | _is_zero(right), 1, super().measure(left, right))

    def is_unsure(self, gaps: np.ndarray, queries: Any) -> np.ndarray:
        is_unsure = super().is_unsure(gaps, queries)
        some = np.flatnonzero((gaps[:, :1] == 0).any(axis=1))
        is_unsure[some[_is_zero(queries[some])]] = True
        return is_unsure


class Correlation(_OneLessCosine):
    name = "correlation"

    def check(self, points: Any, first_row: int) -> None:
        super().check(points, first_row)
        if (is_constant := points.min(axis=1) == points.max(axis=1)).any():
            raise DataError(
                f"row {first_row + is_constant.argmax()} is constant, so it has no correlation "
                "with any other: remove it"
            )

    def images(self, points: Any, threads: int = 1) -> Any:
        def image(some: np.ndarray) -> np.ndarray:
            centred = some - some[:, :1]  # A large offset would spoil the mean's last digits.
            centred -= centred.mean(axis=1, keepdims=True)
            return divided(centred, lengths_of(centred))

        return self._in_blocks(image, points, threads)


class Haversine(MetricMap):
    """The angle between places that are given by latitude and longitude, all in radians."""

    name = "haversine"
    extra_columns = 1

    @classmethod
    def of(cls, width: int, parameters: dict[str, Any]) -> Self:
        if width != 2:
            raise DataError(f"haversine takes 2 columns, latitude and longitude, not {width}")
        return cls()

    def check(self, points: Any, first_row: int) -> None:
        if np.abs(points[:, 0], dtype=np.float64).max(initial=0) > 1.001 * math.pi / 2:
            warn_caller(
                "a latitude lies beyond pi/2: haversine takes latitude and then "
                "longitude, in radians, so multiply degrees by pi/180"
            )

    def images(self, points: Any, threads: int = 1) -> Any:
        def image(some: np.ndarray) -> np.ndarray:
            sines, cosines = np.sin(some).T, np.cos(some).T
            return np.column_stack([cosines[0] * cosines[1], cosines[0] * sines[1], sines[0]])

        return self._in_blocks(image, points, threads)

    def measure(self, left: Any, right: Any) -> np.ndarray:
        left, right = left.astype(np.float64), right.astype(np.float64)
        north, east = np.sin((left - right) / 2).T ** 2
        haversines = north + np.cos(left[:, 0]) * np.cos(right[:, 0]) * east
        return self.distances_at(2 * np.sqrt(haversines.clip(0)))

    def distances_at(self, gaps: np.ndarray) -> np.ndarray:
        return 2 * np.arcsin(np.minimum(gaps / 2, 1))

    def gaps_within(self, radii: np.ndarray, queries: Any) -> np.ndarray:
        return 2 * np.sin(np.minimum(radii, math.pi) / 2) + ROUNDING

    def gap_factor(self, c: float) -> float:
        """An arc is between 1 and pi/2 times its chord."""
        return max(1, 2 * c / math.pi)

    @classmethod
    def from_document(cls, document: dict[str, Any], width: int) -> Self:
        return cls.of(width, {})


def _is_zero(points: Any) -> np.ndarray:
    return lengths_of(points) == 0 if isinstance(points, SparseRows) else ~points.any(axis=1)
