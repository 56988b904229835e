"""Rounded copies of the points, in which the norm needs no weights."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from nnsembed import _native
from nnsembed.spaces import LpSpace

_UNITS = 1e-290, 1e290


@dataclass(frozen=True, eq=False)
class Keys:
    """key = (point - shift) * column scales / unit, in float32."""

    space: LpSpace
    shift: np.ndarray
    unit: float

    @classmethod
    def fit(cls, space: LpSpace, shift: np.ndarray, sample: np.ndarray) -> Self | None:
        """With a typical key of size 1. None if float64 has no room for such a unit."""
        with np.errstate(all="ignore"):
            sizes = np.abs((sample - shift) * _column_scales(space)).max(axis=1)
            keys = cls(space, shift, float(np.median(sizes[sizes > 0])) if sizes.any() else 1.0)
        return keys if keys.are_usable else None

    @property
    def are_usable(self) -> bool:
        return _UNITS[0] < self.unit < _UNITS[1] and bool(np.isfinite(self._factors).all())

    def of(self, points: np.ndarray) -> np.ndarray:
        keys = np.empty(points.shape, np.float32)
        _native.kernels.box_keys(points, self.arrays, keys)
        return keys

    @property
    def arrays(self) -> tuple[np.ndarray, np.ndarray]:
        return self.shift.astype(np.float64), self._factors

    @cached_property
    def _factors(self) -> np.ndarray:
        with np.errstate(over="ignore"):
            return 2 * _column_scales(self.space) / self.unit


def _column_scales(space: LpSpace) -> np.ndarray:
    return np.ones(space.shape) if space.column_scales is None else space.column_scales
