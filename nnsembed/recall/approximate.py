"""What all approximate methods share: ranges, proofs, audits and exact fallbacks."""

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import ClassVar, Self

import numpy as np

from nnsembed.arrays import Answers
from nnsembed.errors import option
from nnsembed.planning.method import Method, Methods, TypicalDistance
from nnsembed.planning.plans import DEFAULT_K, DEFAULT_RECALL, FEWEST_AUDITED, Batch, Plan, Request
from nnsembed.recall.audit import Auditor, Ladder
from nnsembed.recall.curves import Calibration
from nnsembed.recall.exact import certified, search_in_cache_order, settled, settled_own
from nnsembed.recall.ranges import CrowdedSearch, first_request, range_search
from nnsembed.recall.ruled import ruled_search
from nnsembed.recall.top_k import TopK
from nnsembed.recall.whole_lists import WholeLists
from nnsembed.spaces import Space

_HEAD_START_GAIN = 4  # An exact search this much dearer than a glance gains by knowing its radius.
_POINTS_PER_NEIGHBOUR = 16  # With fewer, a radius rules little out.
# Data that needs so little effort lies in clusters, and a query between those needs far more.
_LOW_EFFORT, _LOW_EFFORT_BUDGET = 6, 1.8
_CAUTIONS = 8, 4, 2  # They are factors on the effort.


@dataclass(frozen=True, eq=False)
class ApproximateMethod(Method):
    """A method whose recall is measured. It needs only to implement `top_k`."""

    is_exact: ClassVar[bool] = False
    # A call with too few queries to audit gets more effort, up to this cost for ten neighbours.
    cautious_cost: ClassVar[float] = math.inf
    spare_growth: ClassVar[float] = 1  # The candidates grow as this power of a raised effort.

    calibration: Calibration

    @classmethod
    def refusal(cls, space: Space) -> str | None:
        if space.gives_lower_bounds:
            return f"is approximate, and {option('norm', space.name)} needs exact bounds"
        return None

    @abstractmethod
    def top_k(self, request: Request, exact: Methods) -> TopK | None:
        """Offer a search for a request with a k and no radius, if its recall is known."""

    def whole_lists(self) -> WholeLists | None:
        """Offer its lists, if it has any, for ranges that hold many points."""
        return None

    @cached_property
    def _whole_lists(self) -> WholeLists | None:
        return lists if (lists := self.whole_lists()) and lists.is_usable else None

    def plan(self, request: Request, earlier: Methods) -> Plan | None:
        exact = earlier.exact
        if request.radius < np.inf and request.c > 1:
            return None
        if request.rule and request.radius < np.inf and not self._scout(request, exact):
            return None
        if request.boost == np.inf or not (usual := self._search_at(request, exact, request.boost)):
            return self._head_start(exact, request)
        unaudited = self._cautious(usual, request, exact) if request.asks_for_recall else usual
        run = partial(self._run, usual, unaudited, exact, request)
        return Plan(usual.name, usual.cost, run, unaudited.run_one if request.c == 1 else None)

    def typical_distances(self) -> list[TypicalDistance]:
        curves = self.calibration.curves
        return [TypicalDistance(curve.k, curve.queries, curve.distance) for curve in curves]

    def widened(self, factor: float, retries: bool) -> Self:
        """Return the method as it would be if its calibration asked for more effort."""
        spare, cost = factor**self.spare_growth, self.collection.space.distance_cost
        return replace(self, calibration=self.calibration.widened(factor, spare, cost, retries))

    def _search_at(
        self, request: Request, exact: Methods, factor: float, retries: bool = True
    ) -> TopK | None:
        method = self if factor == 1 and retries else self.widened(factor, retries)
        # A request that only `c` binds starts from the default search.
        recall, is_tested = request.recall or DEFAULT_RECALL, request.is_tested or not retries
        request = request._replace(recall=recall, is_tested=is_tested)
        lists = self._whole_lists if is_tested and not request.k else None
        crowded = partial(lists.search, factor=factor) if lists else None
        offer = partial(method._search_without_rule, exact, crowded)
        return ruled_search(offer, exact, request) if request.rule else offer(request)

    def _search_without_rule(
        self, exact: Methods, crowded: CrowdedSearch | None, request: Request
    ) -> TopK | None:
        if request.radius == np.inf:
            return self.top_k(request, exact)
        return range_search(
            partial(self.top_k, exact=exact), crowded, self.calibration, exact, request
        )

    def _cautious(self, usual: TopK, request: Request, exact: Methods) -> TopK:
        """Widen the search as far as the budget goes, for queries that no audit will check."""
        budget = self.cautious_cost * max(1, (request.k or 1) / DEFAULT_K) ** 0.6
        if self.calibration.effort_for(DEFAULT_K, DEFAULT_RECALL) < _LOW_EFFORT:
            budget *= _LOW_EFFORT_BUDGET
        for factor in _CAUTIONS if usual.cost < budget else ():
            search = self._search_at(request, exact, factor * request.boost)
            if search and search.cost <= budget:
                return search
        return usual

    def _run(
        self, usual: TopK, unaudited: TopK, exact: Methods, request: Request, batch: Batch
    ) -> Answers:
        if request.asks_for_recall and len(batch.queries) >= FEWEST_AUDITED:
            if request.rule or request.radius < np.inf:  # See `_is_familiar`.
                request = request._replace(is_tested=True)
                usual = self._search_at(request, exact, request.boost) or usual
            ladder = self._ladder(usual, exact, request)
            answers = Auditor(usual, ladder, exact, request, batch).answers()
        elif batch.are_own and unaudited.run_own and request.is_plain and request.c == 1:
            return settled_own(exact, request, unaudited.run_own(batch.threads), batch.threads)
        else:
            answers = settled(exact, request, batch, unaudited.run(batch))
        return certified(exact, request, batch, answers) if request.c > 1 else answers

    def _ladder(self, usual: TopK, exact: Methods, request: Request) -> Ladder:
        scout = usual if request.radius == np.inf else self._scout(request, exact)
        assert scout
        return Ladder(
            partial(self._search_at, request, exact),
            scout,
            partial(self._is_familiar, request),
            partial(self._search_exactly, exact, request.exactly),
        )

    def _scout(self, request: Request, exact: Methods) -> TopK | None:
        """Offer the first search of a range, whose distances tell what the queries are like."""
        first = first_request(self.calibration, request._replace(rule=None))
        return self._search_at(first, exact, request.boost)

    def _is_familiar(self, request: Request, distances: np.ndarray) -> bool:
        """No calibration speaks for the points that a rule has picked, or for crowded ranges."""
        is_crowded = request.radius < np.inf and np.median(distances[:, -1]) <= request.radius
        return not (request.rule or is_crowded) and self.calibration.is_like(
            distances, request.share
        )

    def _search_exactly(self, exact: Methods, request: Request, batch: Batch) -> Answers:
        return (self._head_start(exact, request) or exact.plan(request)).run(batch)

    def _head_start(self, exact: Methods, request: Request) -> Plan | None:
        """Glance before an exact search, so that its bounds are sharp from the start."""
        k, plan = request.k or 1, exact.plan(request)
        if not request.is_plain or _POINTS_PER_NEIGHBOUR * k > self.collection.vertices:
            return None
        if not (glance := self.glance(k)) or plan.cost < _HEAD_START_GAIN * glance.cost:
            return None

        def run(batch: Batch) -> Answers:
            rough = glance.run(batch)
            if request.c > 1 and not request.recall:
                return certified(exact, request, batch, rough)
            batch = batch.bounded_by(rough.distances[:, -1])
            return search_in_cache_order(exact, request, batch, rough)

        return plan._replace(run=run, run_one=None)
