"""The points of several segments as one array, with no copy."""

import math
from collections.abc import Sequence

import numpy as np

from nnsembed.spaces.values import common_dtype


class StackedPoints:
    """It is indexed as its joined `parts` would be, by a row, a slice or an array of rows."""

    def __init__(self, parts: Sequence[np.ndarray]) -> None:
        self.parts, self._starts = parts, np.cumsum([0, *map(len, parts)])
        self.dtype = common_dtype([part.dtype for part in parts])
        self.shape = int(self._starts[-1]), *parts[0].shape[1:]
        self.size = math.prod(self.shape)
        self.nbytes = self.size * self.dtype.itemsize

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, chosen: int | slice | np.ndarray) -> np.ndarray:
        if isinstance(chosen, slice):
            chosen = np.arange(*chosen.indices(len(self)))
        rows = np.ravel(chosen) % len(self)
        owners = np.searchsorted(self._starts, rows, "right") - 1
        points = np.empty((len(rows), *self.shape[1:]), self.dtype)
        for owner in np.flatnonzero(np.bincount(owners)).tolist():
            places = np.flatnonzero(owners == owner)
            points[places] = self.parts[owner][rows[places] - self._starts[owner]]
        return points.reshape(np.shape(chosen) + self.shape[1:])
