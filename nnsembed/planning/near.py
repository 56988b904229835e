"""The cheapest way to keep the (c, r) promise: the forest, or an exact search within the radius."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nnsembed.arrays import NONE, Answers
from nnsembed.methods.forest.guarantee import Guarantee
from nnsembed.methods.forest.structure import Cost
from nnsembed.methods.protocol import Request
from nnsembed.planning.methods import Methods
from nnsembed.planning.probes import affordable_points

# Work, from timing forests on planted points.
_A_QUERY, _A_HASH, _A_HASHED_COORDINATE = 1500, 14, 0.03
_EMBEDDING, _SCATTERED = 4, 1.5  # in NumPy's passes; for rows in no order
# On few points either way takes microseconds, and the forest is what was asked for.
_FEW_POINTS, _ALLOWANCE = 1 << 15, 1e4
_HIT_GAIN = 20  # a planted neighbour takes about this share of the distances that a miss does
_FEWEST_TO_TRY = 64  # queries; two misses would else be a large part of the work
_WALK_MARGIN = 4  # real queries may have a point near less often than the probes do
_ROUNDING = 1.001  # a query that was put at the radius may have been rounded beyond it
_ANY_POINT = 1e9  # as a factor c, it ends a scan at the first point in range


@dataclass(frozen=True, eq=False)
class NearSearch:
    """Work is counted on sample queries when it is first needed."""

    methods: Methods
    guarantee: Guarantee
    sample: np.ndarray | None  # of the queries

    def may_pay(self, cost: Cost) -> bool:
        """Whether a forest would be the quicker for queries that do have a point near."""
        return self._forest_work(cost, cost.distances / _HIT_GAIN) < self._budget

    def search(
        self,
        queries: np.ndarray,
        cost: Cost,
        by_forest: Callable[[np.ndarray], Answers],
        threads: int,
    ) -> Answers:
        """A forest stops at its first find, so its price depends on the queries. It gets ever
        larger blocks of them for as long as it stays ahead."""
        miss = self._forest_work(cost, cost.distances)
        if miss < self._budget:
            return by_forest(queries)
        parts, done, credit = [], 0, miss if len(queries) >= _FEWEST_TO_TRY else 0
        while credit > 0 and done < len(queries):
            block = slice(done, done := min(len(queries), max(2, 4 * done)))
            parts.append((block, found := by_forest(queries[block])))
            spent = self._forest_work(cost, float(found.evaluations.mean()))
            credit += len(found.rows) * (self._budget - spent)
        parts.append((slice(done, None), self.search_surely(queries[done:], threads)))
        return Answers.gathered(len(queries), parts)

    def search_surely(self, queries: np.ndarray, threads: int) -> Answers:
        radius = min(_ROUNDING * self.guarantee.radius, self._reach)
        request = Request(1, 0.0, radius=radius, c=_ANY_POINT)
        if not (len(queries) and self.methods.graph and self._walks_first):
            return self.methods.search(queries, request, threads)
        found = self.methods.graph.glance(queries, 1, threads)
        missed = (found.rows[:, 0] == NONE) | (found.distances[:, 0] > self._reach)
        return found.replaced(missed, self.methods.search(queries[missed], request, threads))

    def _forest_work(self, cost: Cost, distances: float) -> float:
        """For a query that takes so many, with their share of the descents."""
        collection = self.methods.collection
        hashing = cost.hashes * _A_HASHED_COORDINATE * collection.points[0].size
        each = _SCATTERED * collection.screening_work + _A_HASH * cost.hashes / cost.distances
        return _A_QUERY + _EMBEDDING * collection.space.embedding_work + hashing + distances * each

    @property
    def _budget(self) -> float:
        return self._exact_work + _ALLOWANCE * (len(self.methods.collection.points) <= _FEW_POINTS)

    @property
    def _reach(self) -> float:
        return self.guarantee.c * self.guarantee.radius

    @cached_property
    def _probes(self) -> np.ndarray:
        work = self.methods.scan.work(Request(1))
        return affordable_points(self.methods.collection, self.sample, work)

    @property
    def _k(self) -> int:
        return 2 if self.sample is None else 1  # an indexed point finds itself first

    @cached_property
    def _exact_work(self) -> float:
        scan, boxes = self.methods.scan, self.methods.boxes
        if boxes and self.methods.plan(Request(1)).exact is boxes:
            return boxes.work(Request(1))
        return scan.work_within(self._probes, self._k, self.guarantee.radius)

    @cached_property
    def _walks_first(self) -> bool:
        graph = self.methods.without_copies().graph
        assert graph is not None
        hits = graph.glance(self._probes, self._k, 1).distances[:, -1] <= self._reach
        return bool(hits.mean() * self._exact_work > _WALK_MARGIN * graph.glance_work(1))
