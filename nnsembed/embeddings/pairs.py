"""Distances between pairs of points: all of them where that is cheap, and else a sample."""

from collections.abc import Callable, Iterator

import numpy as np

from nnsembed.parallel import ordered_map, row_blocks
from nnsembed.spaces import Space

_WORK = 1e8
_MOST_PAIRS = 500_000


def affordable_pairs(space: Space) -> int:
    """How many distances a measurement may spend."""
    return int(min(_MOST_PAIRS, _WORK / space.distance_cost))


class Pairs:
    """Each point with the next few of a random order, or with all the others if affordable.

    Independent draws would miss the rare outliers that can decide an average. Here every point
    takes part.
    """

    def __init__(self, space: Space, points: np.ndarray, seed: int, threads: int) -> None:
        count, budget = len(points), affordable_pairs(space)
        self._reach = count - 1 if count * (count - 1) <= 2 * budget else max(1, budget // count)
        self.is_sampled = self._reach < count - 1
        self._order = np.random.default_rng(seed).permutation(count)
        self._points, self._threads = points, threads

    def distances(
        self,
        distance: Callable[[np.ndarray, np.ndarray], np.ndarray],
        embed: Callable[[np.ndarray], np.ndarray] = np.asarray,
    ) -> np.ndarray:
        """`distance`, which compares matching rows, of each pair's images. The order is fixed."""

        def from_block(rows: slice) -> Iterator[np.ndarray]:
            images = embed(self._points[self._order[rows.start : rows.stop + self._reach]])
            for lag in range(1, min(self._reach + 1, len(images))):
                later = images[lag : lag + rows.stop - rows.start]
                yield distance(images[: len(later)], later)

        pieces = row_blocks(self._points.shape)
        found = ordered_map(lambda rows: list(from_block(rows)), pieces, self._threads)
        return np.concatenate([np.empty(0), *(part for parts in found for part in parts)])


def weak_norm(values: np.ndarray) -> float:
    """The supremum over t >= 0 of t times the share of `values` above t."""
    shares = np.arange(len(values), 0, -1) / max(1, len(values))
    return float((np.sort(values) * shares).max(initial=0))
