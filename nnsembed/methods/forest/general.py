"""The paper's general theorem: a guaranteed forest for a metric and embedding of your own."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
from numpy.typing import ArrayLike

from nnsembed.arrays import Answers, Lists
from nnsembed.errors import DataError, UsageError
from nnsembed.methods.forest.geometry import Geometry
from nnsembed.methods.forest.regions import NEIGHBOURHOOD
from nnsembed.methods.forest.structure import NearStructure, describe_guarantee, note_scan
from nnsembed.neighbours import Neighbours
from nnsembed.parallel import blocks
from nnsembed.planning.job import Guarantee
from nnsembed.progress import Progress

_QUERIES_A_BLOCK = 64
_CENTRING_SAMPLE = 256


class Metric(Protocol):
    """A metric space with an average-distortion embedding. Points are the rows of an array."""

    @property
    def stretch(self) -> float:
        """No embedding from `fit` may lengthen any distance by more. The guarantee rests on it."""

    def distances(self, point: np.ndarray, others: np.ndarray) -> np.ndarray:
        """From one point to each of m others: (m,)."""

    def fit(self, points: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """A map from any m points to (m, d) vectors that keeps `points` apart on average.

        The vectors are read in l_2, or in l_1 under `hash="l1"`. It is called for all the points,
        and then for parts of them.
        """


class _Recentred(NamedTuple):
    """A metric's own map, less a centre, so that float32 holds the differences."""

    embed: Callable[[np.ndarray], np.ndarray]
    centre: np.ndarray | float

    @classmethod
    def fit(cls, metric: Metric, points: np.ndarray) -> Self:
        plain = cls(metric.fit(points), 0.0)
        sample = points[:: len(points) // _CENTRING_SAMPLE + 1]
        return cls(plain.embed, np.median(plain.apply(sample), axis=0))

    def apply(self, points: np.ndarray) -> np.ndarray:
        embedded = np.asarray(self.embed(points), np.float64)
        if embedded.ndim != 2 or len(embedded) != len(points) or not np.isfinite(embedded).all():
            raise DataError("the embedding must give one row of finite numbers for each point")
        return embedded - self.centre


class MetricIndex:
    """If a point lies within `radius` of a query, `query` returns one within `c * radius` with
    probability at least `success`."""

    def __init__(
        self,
        data: ArrayLike,
        metric: Metric,
        *,
        radius: float,
        c: float = 2.0,
        success: float = 0.95,
        hash: str = "l2",
        seed: int = 0,
    ) -> None:
        self._guarantee = Guarantee.of(radius, c, success, hash)
        self._metric, self._points = metric, np.array(data)
        if not 0 < metric.stretch < np.inf:
            raise UsageError(f"the stretch must be positive and finite, not {metric.stretch}")
        if self._points.ndim == 0 or not len(self._points):
            raise DataError("there are no points")
        self._map = _Recentred.fit(metric, self._points)
        fit = partial(_Recentred.fit, metric) if self._can_fit_again() else None
        rng = np.random.default_rng(seed)
        self._near = NearStructure.grow(
            self._geometry, fit, self._guarantee, lambda _: True, rng, 1, Progress()
        )
        if self._near is None:
            note_scan(self._guarantee, len(self._points))

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_forest" in state:  # from a release that had one embedding
            embedding, forest = _Recentred(state["_map"], 0.0), state.pop("_forest")
            near = forest and NearStructure.undivided(len(state["_points"]), embedding, forest)
            state |= {"_map": embedding, "_near": near}
        vars(self).update(state)

    def query(self, queries: ArrayLike) -> Neighbours:
        """One answer for each of m queries: (m, 1), with -1 and inf where there is none."""
        stack = np.asarray(queries)
        if stack.shape[1:] != self._points.shape[1:] or stack.ndim == 0:
            raise DataError(f"queries must be stacked like the data, {self._points.shape}")
        parts = [(part, self._answer(stack[part])) for part in blocks(len(stack), _QUERIES_A_BLOCK)]
        found = Answers.gathered(len(stack), parts)
        ids = found.rows.astype(np.int64).reshape(len(stack), 1)
        return Neighbours(ids, found.distances.reshape(len(stack), 1), found.evaluations)

    def info(self) -> dict[str, Any]:
        """The guarantee, the node counts and the expected cost."""
        return describe_guarantee(self._guarantee, self._near, len(self._points))

    @property
    def _geometry(self) -> Geometry:
        reach = self._metric.stretch * self._guarantee.radius
        rows = np.arange(len(self._points), dtype=np.int32)
        return Geometry(self._points, self._distances, reach, self._map, rows)

    def _can_fit_again(self) -> bool:
        """Not if `fit` fails on a few points, or alters the map that it returned before."""
        some = self._points[:NEIGHBOURHOOD]
        before = self._map.apply(some)
        with suppress(Exception):
            _Recentred.fit(self._metric, some)
            if np.array_equal(self._map.apply(some), before):
                return True
        self._map = _Recentred.fit(self._metric, self._points)
        return False

    def _answer(self, queries: np.ndarray) -> Answers:
        near = self._near or NearStructure.undivided(len(self._points), self._map, None)
        return near.query(self._geometry, queries, self._guarantee)

    def _distances(self, queries: np.ndarray, rows: Lists, radius: float) -> np.ndarray:
        distances = np.empty(len(rows.items))
        for query, (start, end) in zip(queries, pairwise(rows.starts), strict=True):
            if start < end:
                distances[start:end] = self._metric.distances(
                    query, self._points[rows.items[start:end]]
                )
        return distances
