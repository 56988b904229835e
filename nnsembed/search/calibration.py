"""What the build learnt about recall, and the plan that it implies for any request."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, Self

import numpy as np

from nnsembed.search.plans import Plan, Route, make_plan

# Real queries are often a little harder than those that calibrated, so aim for fewer misses.
_MISS_MARGIN = 0.9


@dataclass(frozen=True)
class Curve:
    """Measurements for one k at rising efforts."""

    k: int
    route: Route
    queries: int
    distance: float  # the median distance of the k-th neighbour
    usual_distance: float  # few calibrating queries had it further away
    far_distance: float  # and hardly any this far
    scan_work: float
    efforts: list[float]
    shortlists: list[float]
    recalls: list[float]  # lower confidence bounds, never falling
    works: list[float]

    def effort_for(self, recall: float) -> float:
        """inf if no effort is known to reach it."""
        wanted = -math.log(_MISS_MARGIN * (1 - recall))
        reached = -np.log1p(-np.array(self.recalls))
        above = int(np.searchsorted(reached, wanted))
        if above == len(reached):
            return math.inf
        # Nothing is known of the efforts inside a sudden jump.
        is_gradual = above > 0 and reached[above - 1] > wanted - math.log(4)
        pair = slice(above - is_gradual, above + 1)
        return math.exp(np.interp(wanted, reached[pair], np.log(self.efforts[pair])))

    def shortlist_at(self, effort: float) -> float:
        return self._at(effort, self.shortlists)

    def work_at(self, effort: float) -> float:
        return self._at(effort, self.works)

    def _at(self, effort: float, values: list[float]) -> float:
        """Past the last measurement, values grow in proportion to k + effort."""
        beyond = max(1.0, (self.k + effort) / (self.k + self.efforts[-1]))
        return float(np.interp(effort, self.efforts, values)) * beyond


class Way(NamedTuple):
    """How to serve one kind of request without a scan."""

    effort: float
    plan: Plan
    work: float
    scan_work: float
    usual_distance: float
    far_distance: float


@dataclass(frozen=True)
class Calibration:
    growth: float  # the j-th neighbour's distance grows as j to this power
    curves: list[Curve]  # by rising k; none if there are too few points to measure anything

    @cached_property
    def for_recall(self) -> Callable[[int, float], Way | None]:
        """From (k, recall); None if a scan is the cheaper way, or the only sure one."""
        return lru_cache(self._for_recall)

    @cached_property
    def for_effort(self) -> Callable[[int, float], Way]:
        """From (k, effort). Both are remembered, as working one out costs more than a query."""
        return lru_cache(self._for_effort)

    def _for_recall(self, k: int, recall: float) -> Way | None:
        if recall >= 1 or not self.curves:
            return None
        effort = sum(
            share * scale * curve.effort_for(recall) for curve, share, scale in self._blend(k)
        )
        if effort == math.inf:
            return None
        # Below this a walk hardly widens for a hard query, so recall would not carry over to any.
        least = 3 + 0.4 * k if recall > 0.8 else 1
        way = self._for_effort(k, max(effort, least))
        return way if way.work < way.scan_work else None

    def _for_effort(self, k: int, effort: float) -> Way:
        route: Route = "graph"
        extra = 0.0 if self.curves else effort
        work = scan_work = usual = far = 0.0
        for curve, share, scale in self._blend(k):
            route = curve.route
            extra += share * scale * (curve.shortlist_at(effort / scale) - curve.k)
            work += share * scale * curve.work_at(effort / scale)
            scan_work += share * curve.scan_work
            usual += share * scale**self.growth * curve.usual_distance
            far += share * scale**self.growth * curve.far_distance
        plan = make_plan(route, k, effort, self.growth, k + extra)
        return Way(effort, plan, work, scan_work, usual, far)

    def _blend(self, k: int) -> list[tuple[Curve, float, float]]:
        """The curves that speak for `k`: each with its share, and the factor on its efforts."""
        for lower, upper in zip(self.curves, self.curves[1:], strict=False):
            if lower.k <= k < upper.k:
                share = math.log(k / lower.k) / math.log(upper.k / lower.k)
                return [(lower, 1 - share, 1.0), (upper, share, 1.0)][: 2 if share else 1]
        return [(last, 1.0, max(1.0, k / last.k)) for last in self.curves[-1:]]

    def describe(self) -> dict[str, Any]:
        """For each calibrated k, how some common requests are met."""

        def summary(curve: Curve, recall: float) -> str:
            way = self.for_recall(curve.k, recall)
            return "scan" if way is None else f"{curve.route}, effort {math.ceil(way.effort)}"

        return {
            f"k={curve.k}": {"queries": curve.queries}
            | {f"recall {recall}": summary(curve, recall) for recall in (0.9, 0.95, 0.99)}
            for curve in self.curves
        }

    def to_document(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_document(cls, document: dict[str, Any]) -> Self:
        curves = [Curve(**fields) for fields in document["curves"]]
        for earlier, curve in zip([0, *(curve.k for curve in curves)], curves, strict=False):
            table = np.array([curve.efforts, curve.shortlists, curve.works, curve.recalls], float)
            sound: object = table.size and (table[:3] >= 1).all() and (table[:2] < 2**31).all()
            sound = (
                sound
                and 0 <= table[3].min() <= table[3].max() < 1
                and min(curve.scan_work, curve.usual_distance, curve.far_distance) >= 0
            )
            if not (sound and isinstance(curve.k, int) and curve.k > earlier):
                raise ValueError("the calibration is out of range")
        if not 0 <= document["growth"] <= 1:
            raise ValueError("the calibration is out of range")
        return cls(float(document["growth"]), curves)
