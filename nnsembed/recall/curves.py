"""What a build learnt of recall against effort, and what that implies for any k."""

import math
from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np

from nnsembed.recall.doubt import NO_REACH, Reach

_LOW_EFFORT_MARGIN = 1.4  # Below 1, effort is cheap and recall falls steeply.
_NEAREST_SLACK = 1.1
_LIKE_RANKS = 1.5  # Distances are alike if they differ as those of ranks in this ratio do.
_LIKE_TAIL = 0.05  # This share may lie beyond the probes' 99th percentile.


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

    def reach(self, k: int, share: float = 1.0) -> Reach:
        """Tell how far the neighbours may lie, among a `share` of the points."""
        # The nearest point that passes a filter may well have twice its expected rank.
        nearest = _NEAREST_SLACK * self._far_distance(math.ceil(2 / share - 1))
        return Reach(nearest, self._far_distance(math.ceil(k / share)))

    def _far_distance(self, k: int) -> float:
        return sum(
            share * scale**self.growth * curve.far_distance
            for curve, share, scale in self._blend(k)
        )

    def is_like(self, distances: np.ndarray, share: float) -> bool:
        """Whether some queries' nearest and k-th neighbours lie no further than the probes' did."""
        count, k = distances.shape
        slack = _LIKE_RANKS**self.growth
        for rank, own in (1, distances[:, 0]), (k, distances[:, -1]):
            blend = self._blend(math.ceil(rank / share))
            usual = sum(part * scale**self.growth * curve.distance for curve, part, scale in blend)
            # That is two standard errors of the share that lies on one side of the probes' median.
            most = 1 / 2 + math.sqrt(1 / count + 1 / blend[0][0].queries)
            if np.mean(own > slack * usual) > most and rank / share >= self.curves[0].k:
                return False
        # A part of the queries may still come from elsewhere.
        rare = self._far_distance(math.ceil(k / share)) ** (2 / 3) * usual ** (1 / 3)
        return np.mean(distances[:, -1] > rare) <= _LIKE_TAIL + 0.25 / math.sqrt(count)

    def widened(
        self, factor: float, spare_factor: float, distance_cost: float, has_reach: bool
    ) -> "Calibration":
        return _Widened(self.growth, self.curves, factor, spare_factor, distance_cost, has_reach)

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


@dataclass(frozen=True)
class _Widened(Calibration):
    """It prescribes a multiple of what was measured, for queries that are harder or easier."""

    factor: float  # It multiplies the effort,
    spare_factor: float  # and this the candidates beyond k.
    distance_cost: float
    has_reach: bool  # Without, no answer is doubted for its distance.

    def effort_for(self, k: int, recall: float) -> float:
        effort = super().effort_for(k, recall)
        return max(effort * self.factor, (effort + 1) * self.factor - 1)

    def spare_candidates(self, k: int, effort: float) -> float:
        usual = super().spare_candidates(k, max(0, (effort + 1) / self.factor - 1))
        return max(super().spare_candidates(k, effort), (usual + 3) * self.spare_factor - 3)

    def cost(self, k: int, effort: float) -> float:
        more = self.spare_candidates(k, effort) - super().spare_candidates(k, effort)
        return super().cost(k, effort) + more * self.distance_cost

    def reach(self, k: int, share: float = 1.0) -> Reach:
        depth = min(1, 2 / self.spare_factor)
        return super().reach(k, share)._replace(depth=depth) if self.has_reach else NO_REACH
