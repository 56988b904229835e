"""What the build learnt about recall, and the plan that it implies for any request."""

import math
from dataclasses import asdict, dataclass
from typing import Any, Self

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
    far_distance: float  # and its 99th percentile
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


@dataclass(frozen=True)
class Calibration:
    growth: float  # the j-th neighbour's distance grows as j to this power
    curves: list[Curve]  # by rising k; none if there are too few points to measure anything

    def effort_for(self, k: int, recall: float) -> float:
        """inf if a scan is the cheaper way, or the only sure one."""
        if recall >= 1 or not self.curves:
            return math.inf
        blend = self._blend(k)
        effort = sum(share * scale * curve.effort_for(recall) for curve, share, scale in blend)
        return (
            effort if effort < math.inf and self.work(k, effort) < self.scan_work(k) else math.inf
        )

    def plan(self, k: int, effort: float) -> Plan:
        if not self.curves:
            return make_plan("graph", k, effort, self.growth, k + effort)
        blend = self._blend(k)
        extra = sum(
            share * scale * (curve.shortlist_at(effort / scale) - curve.k)
            for curve, share, scale in blend
        )
        return make_plan(blend[-1][0].route, k, effort, self.growth, k + extra)

    def work(self, k: int, effort: float) -> float:
        blend = self._blend(k)
        return sum(share * scale * curve.work_at(effort / scale) for curve, share, scale in blend)

    def scan_work(self, k: int) -> float:
        return sum(share * curve.scan_work for curve, share, _ in self._blend(k))

    def far_distance(self, k: int) -> float:
        """Hardly any calibrating query had its k-th neighbour further away."""
        blend = self._blend(k)
        return sum(share * scale**self.growth * curve.far_distance for curve, share, scale in blend)

    def _blend(self, k: int) -> list[tuple[Curve, float, float]]:
        """The curves that speak for `k`: each with its share, and the factor on its efforts."""
        for lower, upper in zip(self.curves, self.curves[1:], strict=False):
            if lower.k <= k < upper.k:
                share = math.log(k / lower.k) / math.log(upper.k / lower.k)
                return [(lower, 1 - share, 1.0), (upper, share, 1.0)][: 2 if share else 1]
        return [(last, 1.0, max(1.0, k / last.k)) for last in self.curves[-1:]]

    def describe(self) -> dict[str, Any]:
        """For each calibrated k, how some common requests are met."""

        def way(curve: Curve, recall: float) -> str:
            effort = self.effort_for(curve.k, recall)
            return "scan" if effort == math.inf else f"{curve.route}, effort {math.ceil(effort)}"

        return {
            f"k={curve.k}": {"queries": curve.queries}
            | {f"recall {recall}": way(curve, recall) for recall in (0.9, 0.95, 0.99)}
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
                and min(curve.scan_work, curve.distance, curve.far_distance) >= 0
            )
            if not (sound and isinstance(curve.k, int) and curve.k > earlier):
                raise ValueError("the calibration is out of range")
        if not 0 <= document["growth"] <= 1:
            raise ValueError("the calibration is out of range")
        return cls(float(document["growth"]), curves)
