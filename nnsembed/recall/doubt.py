"""The signs, in a query's own answer, that the calibration does not speak for it."""

import math
from typing import NamedTuple

import numpy as np

from nnsembed.arrays import NONE, Answers, Lists, rowwise_isin
from nnsembed.spaces.collection import Collection

# Candidates that lie this many times nearer to each other than to the query form a clump, in which
# codes and hashes cannot rank them. See also _native/graph/search.cpp.
_CLUMP_GAP, _FEWEST_IN_A_CLUMP = 2.5, 6
_LATE_SHARE = 0.2  # If so many neighbours were ranked late, more of them will have been left out.


class Reach(NamedTuple):
    """Hardly any probe of the calibration had its nearest or its k-th neighbour further away."""

    nearest: float
    last: float
    depth: float = 1.0  # Their neighbours stood within this share of the list of candidates.

    def times(self, factor: float) -> "Reach":
        return Reach(factor * self.nearest, factor * self.last, self.depth)

    def is_exceeded(self, found: Answers) -> np.ndarray:
        return (found.distances[:, 0] > self.nearest) | (found.distances[:, -1] > self.last)


NO_REACH = Reach(math.inf, math.inf)


def doubts(
    collection: Collection, found: Answers, candidates: np.ndarray, reach: Reach
) -> np.ndarray:
    """Flag the answers that are short, far, ranked late among the candidate rows, or in a clump."""
    is_doubtful = (found.rows[:, -1] == NONE) | reach.is_exceeded(found)
    k, width, listed = found.rows.shape[1], candidates.shape[1], (candidates != NONE).sum(axis=1)
    if reach.depth < 1:
        is_late = np.arange(width) >= np.maximum(2 * k, reach.depth * listed[:, None])
        late = rowwise_isin(found.rows, np.where(is_late, candidates, np.int32(NONE)))
        is_doubtful |= late.mean(axis=1) >= _LATE_SHARE
    if reach.last == math.inf or width < _FEWEST_IN_A_CLUMP:
        return is_doubtful
    # If even the last candidate lies in the clump, then the list cannot have held all of it.
    nearest, others = found.rows[:, 0], np.take_along_axis(candidates, listed[:, None] - 1, axis=1)
    radii = np.where(is_doubtful, 0, found.distances[:, 0] / _CLUMP_GAP)
    gaps = collection.distances(collection.points[nearest], Lists.of_rows(others), radii)
    return is_doubtful | ((gaps > 0) & (gaps < radii))
