"""What a build learnt of recall against effort, and what that implies for any k."""

import math
from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np

_LOW_EFFORT_MARGIN = 1.4  # Below 1, effort is cheap and recall falls steeply.


@dataclass(frozen=True)
class Curve:
    """The measurements for one k at rising efforts."""

    k: int
    route: str
    queries: int
    distance: float  # It is the median distance of the k-th neighbour.
    far_distance: float  # Hardly any probe had its k-th neighbour this far away.
    efforts: list[float]
    candidates: list[float]
    recalls: list[float]  # These are lower confidence bounds, and never fall.
    costs: list[float]

    def effort_for(self, recall: float) -> float:
        """Return inf if no effort is known to reach the recall."""
        wanted = -math.log(1 - recall)
        reached = -np.log1p(-np.array(self.recalls))
        above = int(np.searchsorted(reached, wanted))
        if above == len(reached):
            return math.inf
        # Nothing is known of the efforts inside a sudden jump.
        is_gradual = above > 0 and abs(reached[above - 1 : above + 1] - wanted).max() < math.log(4)
        pair = slice(above - is_gradual, above + 1)
        effort = math.exp(np.interp(wanted, reached[pair], np.log(self.efforts[pair])))
        return max(effort, min(1, _LOW_EFFORT_MARGIN * effort))

    def at(self, effort: float, values: list[float]) -> float:
        """Interpolate. Past the last measurement, values grow in proportion to k + effort."""
        beyond = max(1.0, (self.k + effort) / (self.k + self.efforts[-1]))
        return float(np.interp(effort, self.efforts, values)) * beyond


@dataclass(frozen=True)
class Calibration:
    growth: float  # The j-th neighbour's distance grows as j to this power.
    curves: list[Curve]  # They run by rising k. Among very few points there are none.

    def effort_for(self, k: int, recall: float) -> float:
        """Return inf if no effort is known to reach the recall."""
        if recall >= 1 or not self.curves:
            return math.inf
        return sum(
            share * scale * curve.effort_for(recall) for curve, share, scale in self._blend(k)
        )

    def spare_candidates(self, k: int, effort: float) -> float:
        """Tell how many candidates beyond k should get their true distance."""
        return sum(
            share * scale * (curve.at(effort / scale, curve.candidates) - curve.k)
            for curve, share, scale in self._blend(k)
        )

    def cost(self, k: int, effort: float) -> float:
        return sum(
            share * scale * curve.at(effort / scale, curve.costs)
            for curve, share, scale in self._blend(k)
        )

    def route(self, k: int) -> str | None:
        return self._blend(k)[-1][0].route if self.curves else None

    def far_distance(self, k: int) -> float:
        return sum(
            share * scale**self.growth * curve.far_distance
            for curve, share, scale in self._blend(k)
        )

    def rank_at(self, distance: float) -> float:
        """Estimate how many points a typical query has within `distance`."""
        known = [curve for curve in self.curves if curve.distance > 0]
        if not known or distance <= 0:
            return 1
        ranks, distances = np.log([[curve.k, curve.distance] for curve in known]).T
        return math.exp(np.interp(math.log(distance), np.maximum.accumulate(distances), ranks))

    def _blend(self, k: int) -> list[tuple[Curve, float, float]]:
        """List the curves that speak for `k`, each with its share and a factor on its efforts."""
        for lower, upper in zip(self.curves, self.curves[1:], strict=False):
            if lower.k < k < upper.k and lower.route != upper.route:  # Their efforts do not mix.
                return [(upper, 1.0, 1.0)]
            if lower.k <= k < upper.k:
                share = math.log(k / lower.k) / math.log(upper.k / lower.k)
                return [(lower, 1 - share, 1.0), (upper, share, 1.0)][: 2 if share else 1]
        return [(last, 1.0, max(1.0, k / last.k)) for last in self.curves[-1:]]

    def to_document(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_document(cls, document: dict[str, Any]) -> Self:
        curves = [Curve(**fields) for fields in document["curves"]]
        for earlier, curve in zip([0, *(curve.k for curve in curves)], curves, strict=False):
            table = np.array([curve.efforts, curve.candidates, curve.costs, curve.recalls], float)
            if not (
                table.size
                and (table[:3] > 0).all()
                and (table[:2] < 2**31).all()
                and 0 <= table[3].min() <= table[3].max() < 1
                and min(curve.distance, curve.far_distance) >= 0
                and isinstance(curve.k, int)
                and curve.k > earlier
            ):
                raise ValueError("the calibration is out of range")
        if not 0 <= document["growth"] <= 1:
            raise ValueError("the calibration is out of range")
        return cls(float(document["growth"]), curves)
