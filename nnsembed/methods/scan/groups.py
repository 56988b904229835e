"""Groups of correlated columns, whose means give a short lower bound.

For p >= 1, Jensen's inequality says that |G|^(1/p) times the mean of a group's gaps is at most
their l_p norm. That holds for any groups; correlation makes it tight.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from nnsembed import _native
from nnsembed.spaces.coordinates import Coordinates

_GROUPS, _GROUPS_OF_LONG_ROWS, _LONG_ROW = 32, 64, 512  # more read no fewer lines
_SHORTEST_ROW = 96
_SAMPLE = 256
_ROUNDS = 4


@dataclass(frozen=True, eq=False)
class Groups:
    coordinates: Coordinates
    labels: np.ndarray  # (columns,) int32: the group of each

    @classmethod
    def fit(cls, coordinates: Coordinates, sample: np.ndarray) -> Self | None:
        """By k-means on the centred columns. None for short rows, and below p = 1."""
        width = len(coordinates.scales)
        if width < _SHORTEST_ROW or coordinates.p < 1:
            return None
        with np.errstate(all="ignore"):
            values = coordinates.of(sample[:: len(sample) // _SAMPLE + 1]) * coordinates.scales
            values -= values.mean(axis=0)
            columns = np.nan_to_num(values / np.abs(values).max()).T
        # Whole numbers multiply exactly, so the groups do not depend on how BLAS shares the work.
        columns = np.rint(columns * 2**18)
        labels = _farthest_first(columns, _GROUPS if width < _LONG_ROW else _GROUPS_OF_LONG_ROWS)
        for _ in range(_ROUNDS):
            members = labels == np.unique(labels)[:, None]
            centres = np.rint(members @ columns / members.sum(axis=1, keepdims=True))
            labels = (np.square(centres).sum(axis=1) - 2 * columns @ centres.T).argmin(axis=1)
        return cls(coordinates, labels.astype(np.int32))

    @cached_property
    def scales(self) -> np.ndarray:
        return self.coordinates.scales.max() * self._layout[1] ** (1 / self.coordinates.p)

    def means(self, coordinates: np.ndarray) -> np.ndarray:
        """Of the scaled coordinates, over the largest scale, so that none overflows."""
        labels, sizes, weights = self._layout
        means = np.empty((len(coordinates), len(sizes)))
        _native.kernels.sum_groups(coordinates, labels, weights, means)
        return means

    @cached_property
    def _layout(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The labels with no gaps, the size of each group, and each column's weight in its mean."""
        _, labels, sizes = np.unique(self.labels, return_inverse=True, return_counts=True)
        scales = self.coordinates.scales
        return labels.astype(np.int32), sizes, scales / scales.max() / sizes[labels]


def _farthest_first(columns: np.ndarray, count: int) -> np.ndarray:
    """Each column's nearest among `count` that are chosen to lie far apart."""
    labels, squares = np.zeros(len(columns), int), np.square(columns).sum(axis=1)
    nearest = squares
    for label in range(1, count):
        chosen = nearest.argmax()
        apart = squares - 2 * (columns @ columns[chosen]) + squares[chosen]
        labels[apart < nearest], nearest = label, np.minimum(nearest, apart)
    return labels
