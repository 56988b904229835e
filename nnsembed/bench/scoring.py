"""Answers judged by distances recomputed in plain NumPy, whoever gave them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from nnsembed.parallel import row_blocks
from nnsembed.spaces import Space

# Relative, because an absolute slack would pass anything on tiny-valued data.
_SLACK = 1e-5


@dataclass(frozen=True, eq=False)
class Problem:
    """Find the `k` nearest of the checked `points` to each query. `k` is at most their number."""

    space: Space
    points: np.ndarray
    queries: np.ndarray
    k: int
    metric_params: dict[str, Any] | None = None

    @property
    def distance_options(self) -> dict[str, Any]:
        """The keywords that give `build` and `nearest` the problem's distance."""
        space = self.space
        return {
            "norm": space.name,
            "p": space.p,
            "transform": space.chosen_transform,
            "metric": space.metric and space.metric.name,
            "metric_params": self.metric_params,
        }

    def distances(self, rows: np.ndarray, ids: np.ndarray) -> np.ndarray:
        """From each query in `rows` to the matching point in `ids`."""
        distances = np.empty(len(rows))
        for block in row_blocks((len(rows), self.points.nbytes // (4 * len(self.points)))):
            pairs = self.queries[rows[block]], self.points[ids[block]]
            distances[block] = self.space.reference_distances(*pairs)
        return distances


@dataclass(frozen=True)
class Score:
    """How good a batch of answers is.

    Attributes:
        recall: the share of the k places filled by a distinct point as near as the true k-th.
        worst_ratio: the largest ratio of a distance found to the true distance of the same rank.
    """

    recall: float
    worst_ratio: float


class Judge:
    """Scores answers against `true_ids`, the (m, k) result of an exact search."""

    def __init__(self, problem: Problem, true_ids: np.ndarray) -> None:
        self.problem = problem
        # A sweep meets the same pairs again and again, and a pair may cost a decomposition.
        self._known: dict[int, float] = {}
        self._truth = self._sorted_distances(true_ids)

    def score(self, ids: np.ndarray) -> Score:
        """Judge the answers to the first `len(ids)` queries."""
        found, truth = self._sorted_distances(ids), self._truth[: len(ids)]
        slack = _SLACK * np.abs(truth)
        if (found < truth - slack).any():
            raise AssertionError("an answer is nearer than the exact search's")
        hits = (found <= (truth + slack)[:, -1:]).sum()
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = np.where(found <= truth, 1, found / truth)
            # Between negated inner products it is the true one over the one found, of one sign.
            ratios = np.where(truth < 0, np.where(found < 0, 1 / ratios, np.inf), ratios)
        return Score(float(hits / truth.size), float(ratios.max()))

    def _sorted_distances(self, ids: np.ndarray) -> np.ndarray:
        """(m, k), with inf for each place that is empty or repeats a point."""
        count = len(self.problem.points)
        ids = np.sort(ids[:, : self.problem.k].astype(np.int64), axis=1)
        is_first = np.diff(ids, axis=1, prepend=-1) != 0
        rows, places = np.nonzero(is_first & (ids >= 0) & (ids < count))
        pairs = (rows * count + ids[rows, places]).tolist()
        new = np.array([pair for pair in pairs if pair not in self._known], np.int64)
        computed = self.problem.distances(*np.divmod(new, count))
        self._known.update(zip(new.tolist(), computed.tolist(), strict=True))
        distances = np.full((len(ids), self.problem.k), np.inf)
        distances[rows, places] = [self._known[pair] for pair in pairs]
        return np.sort(distances, axis=1)
