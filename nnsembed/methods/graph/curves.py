"""What the build learnt about recall, and the walk that it implies for any request."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from nnsembed.methods.graph.walks import Route, Walk, walk_for

_CLIPPING = 0.35, 0.7, 1.0  # that each attempt tolerates
_LOW_EFFORT_MARGIN = 1.4  # below 1, effort is cheap and recall falls steeply


@dataclass(frozen=True)
class Curve:
    """Measurements for one k at rising efforts."""

    k: int
    route: Route
    queries: int
    distance: float  # the median distance of the k-th neighbour
    far_distance: float  # hardly any calibrating query had it this far
    efforts: list[float]
    candidates: list[float]
    recalls: list[float]  # lower confidence bounds, never falling
    works: list[float]

    def effort_for(self, recall: float) -> float:
        """inf if no effort is known to reach it."""
        wanted = -math.log(1 - recall)
        reached = -np.log1p(-np.array(self.recalls))
        above = int(np.searchsorted(reached, wanted))
        if above == len(reached):
            return math.inf
        # Nothing is known of the efforts inside a sudden jump.
        is_gradual = above > 0 and reached[above - 1] > wanted - math.log(4)
        pair = slice(above - is_gradual, above + 1)
        effort = math.exp(np.interp(wanted, reached[pair], np.log(self.efforts[pair])))
        return max(effort, min(1, _LOW_EFFORT_MARGIN * effort))

    def candidates_at(self, effort: float) -> float:
        return self._at(effort, self.candidates)

    def work_at(self, effort: float) -> float:
        return self._at(effort, self.works)

    def _at(self, effort: float, values: list[float]) -> float:
        """Past the last measurement, values grow in proportion to k + effort."""
        beyond = max(1.0, (self.k + effort) / (self.k + self.efforts[-1]))
        return float(np.interp(effort, self.efforts, values)) * beyond


class Attempt(NamedTuple):
    """A walk, and which of its answers stand."""

    walk: Walk
    clipping: float  # the codes may cut this share of the k-th distance off a query
    far_distance: float  # and the k-th distance may be this long


class Setting(NamedTuple):
    """How the graph serves one kind of request.

    The calibration says little of a query that lies further from the data than its own did, or
    outside the codes' range. Such a one goes on to wider attempts, and then to an exact method.
    """

    route: Route
    effort: float
    work: float
    attempts: tuple[Attempt, ...]

    @property
    def candidates(self) -> int:
        return self.attempts[0].walk.candidates

    def with_walks(self, change: Callable[[Walk], Walk]) -> Self:
        attempts = (each._replace(walk=change(each.walk)) for each in self.attempts)
        return self._replace(attempts=tuple(attempts))


@dataclass(frozen=True)
class Calibration:
    growth: float  # the j-th neighbour's distance grows as j to this power
    curves: list[Curve]  # by rising k; none if there are too few points to measure anything

    def for_recall(self, k: int, recall: float) -> Setting | None:
        """None if no effort is known to reach it."""
        effort = self.effort_for(k, recall)
        return None if effort == math.inf else self.for_effort(k, effort, self.far_distance(k))

    def effort_for(self, k: int, recall: float) -> float:
        if recall >= 1 or not self.curves:
            return math.inf
        return sum(
            share * scale * curve.effort_for(recall) for curve, share, scale in self._blend(k)
        )

    def far_distance(self, k: int) -> float:
        return sum(
            share * scale**self.growth * curve.far_distance
            for curve, share, scale in self._blend(k)
        )

    def for_effort(self, k: int, effort: float, far: float = math.inf) -> Setting:
        curves = self._blend(k)
        route: Route = curves[-1][0].route if curves else "graph"

        def walk(added: float, least_extra: float) -> Walk:
            extra = sum(
                share * scale * (curve.candidates_at((effort + added) / scale) - curve.k)
                for curve, share, scale in curves
            )
            return walk_for(route, k, effort, self.growth, k + max(extra, least_extra), added)

        walks = (
            walk(0, 0 if curves else effort),
            walk(24 + effort, 12 + effort),
            walk(128 + 3 * effort, 128 + 4 * effort),
        )
        work = sum(share * scale * curve.work_at(effort / scale) for curve, share, scale in curves)
        return Setting(
            route, effort, work, tuple(map(Attempt, walks, _CLIPPING, (far, 1.4 * far, 2 * far)))
        )

    def _blend(self, k: int) -> list[tuple[Curve, float, float]]:
        """The curves that speak for `k`: each with its share, and the factor on its efforts."""
        for lower, upper in zip(self.curves, self.curves[1:], strict=False):
            if lower.k < k < upper.k and lower.route != upper.route:  # their efforts differ in kind
                return [(upper, 1.0, 1.0)]
            if lower.k <= k < upper.k:
                share = math.log(k / lower.k) / math.log(upper.k / lower.k)
                return [(lower, 1 - share, 1.0), (upper, share, 1.0)][: 2 if share else 1]
        return [(last, 1.0, max(1.0, k / last.k)) for last in self.curves[-1:]]

    def rank_at(self, distance: float) -> float:
        """About how many points a typical query has within `distance`."""
        known = [curve for curve in self.curves if curve.distance > 0]
        if not known or distance <= 0:
            return 1
        ranks, distances = np.log([[curve.k, curve.distance] for curve in known]).T
        return math.exp(np.interp(math.log(distance), np.maximum.accumulate(distances), ranks))

    def to_document(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_document(cls, document: dict[str, Any]) -> Self:
        curves = [Curve(**fields) for fields in document["curves"]]
        for earlier, curve in zip([0, *(curve.k for curve in curves)], curves, strict=False):
            table = np.array([curve.efforts, curve.candidates, curve.works, curve.recalls], float)
            sound: object = table.size and (table[:3] > 0).all() and (table[:2] < 2**31).all()
            sound = (
                sound
                and 0 <= table[3].min() <= table[3].max() < 1
                and min(curve.distance, curve.far_distance) >= 0
            )
            if not (sound and isinstance(curve.k, int) and curve.k > earlier):
                raise ValueError("the calibration is out of range")
        if not 0 <= document["growth"] <= 1:
            raise ValueError("the calibration is out of range")
        return cls(float(document["growth"]), curves)
