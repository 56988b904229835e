"""The reduction from average to weak average distortion.

An average can be carried by a few far points, while the rest collapse. So find the central point
x*, and s, the radius at which its ball first holds most points. If much of the weak norm lies
beyond s, the distance to x* is a good embedding by itself. If not, fit to the core within 2s.
"""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from nnsembed.embeddings.mazur import check_target, stored_point
from nnsembed.embeddings.pairs import Pairs, affordable_pairs, weak_norm
from nnsembed.parallel import ordered_map, row_blocks
from nnsembed.spaces import Space

DISTANCE_MAP_BOUND = 20.0
"""The paper's 1 / alpha, for the largest alpha that its proof allows."""

_FEWEST_CANDIDATES = 16


@dataclass(frozen=True, eq=False)
class DistanceMap:
    """f(x) = distance(x, shift) ** snowflake: one coordinate, which stretches no pair."""

    space: Space
    q: float
    shift: np.ndarray  # the central point x*

    dimension = 1
    stretch = 1.0
    residual = None

    @property
    def exponent(self) -> float:
        return self.space.p

    @property
    def snowflake(self) -> float:
        return min(1.0, self.space.p / self.q)

    def apply(self, points: np.ndarray) -> np.ndarray:
        """Embed checked points: (m, 1) float64."""
        return self.space.reference_norms(points - self.shift)[:, None] ** self.snowflake

    def to_document(self) -> dict[str, Any]:
        """The fields that a map file stores."""
        return {"q": self.q, "shift": self.shift}

    @classmethod
    def from_document(cls, space: Space, document: dict[str, Any]) -> Self:
        """The inverse of `to_document`."""
        return cls(
            space, check_target(space, document["q"]), stored_point(space, document["shift"])
        )


def distance_map_or_core(
    space: Space, points: np.ndarray, q: float, seed: int, threads: int
) -> DistanceMap | np.ndarray:
    """The distance to x* if that is a good weak embedding, and else the points of the core."""
    count = len(points)
    centre = _central_point(space, points, seed, threads)
    line = DistanceMap(space, check_target(space, q), centre)
    pieces = [points[rows] for rows in row_blocks(points.shape)]
    radii = np.concatenate(list(ordered_map(line.apply, pieces, threads))).ravel()

    distances = Pairs(space, points, seed, threads).distances(space.distances) ** line.snowflake
    # The paper counts the pairs (x, x) too.
    whole = weak_norm(distances) * (count - 1) / count
    if weak_norm(radii - majority_radius(radii)) >= whole / DISTANCE_MAP_BOUND > 0:
        return line
    return points[is_in_core(radii)]


def _central_point(space: Space, points: np.ndarray, seed: int, threads: int) -> np.ndarray:
    """The point with the smallest majority ball. The search is quadratic, so it takes a sample."""
    size = max(_FEWEST_CANDIDATES, math.isqrt(affordable_pairs(space)))
    if size < len(points):
        points = points[np.sort(np.random.default_rng(seed).choice(len(points), size, False))]

    def radius_around(point: np.ndarray) -> float:
        return majority_radius(space.distances(point[None], points))

    centre = points[np.argmin(list(ordered_map(radius_around, points, threads)))]
    return centre.astype(np.result_type(centre, np.float64))


def is_in_core(radii: np.ndarray) -> np.ndarray:
    """From each point's distance to x*."""
    return radii / 2 <= majority_radius(radii)


def majority_radius(distances: np.ndarray) -> float:
    """The least radius that holds more than half of `distances`."""
    half = len(distances) // 2
    return float(np.partition(distances, half)[half])
