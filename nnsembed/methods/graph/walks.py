"""Best-first walks, and what an effort means for one."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from nnsembed import _native
from nnsembed.methods.graph.novelty import LEVELS
from nnsembed.recall.doubt import Reach

NOBODY = np.empty((0, 0), np.int32)


class BeamWidth(NamedTuple):
    """A walk expands its `least` best vertices, and every other within `reach` times the distance
    of its `rank`-th best, but `most` vertices in all."""

    rank: int
    least: int
    most: int
    reach: float


_NO_STEPS = (BeamWidth(1, 1, 0, 1.0),) * (LEVELS + 1)


class Walk(NamedTuple):
    trees: int  # how many to descend
    entry_points: int  # how many points the walk starts from
    beams: tuple[BeamWidth, ...]  # by the query's level of novelty; the last serves any higher
    candidates: int  # how many of the walk's best get their true distance
    lists: float = 0.0  # how many of the inverted file's a typical query takes, in place of trees
    listed_share: float = 0.0  # of the points, that are allowed, if they are scored with no walk

    @property
    def is_sifting(self) -> bool:
        """Whether it takes no step from its entry points, which must then be allowed ones."""
        return bool(self.lists and self.entry_points and not self.beams[0].most)

    def among(self, k: int, share: float) -> Self:
        """The same walk where only a `share` of the points count, and so k in place of its rank."""
        beams = (
            beam._replace(rank=k, least=max(k, math.ceil(beam.least * share)))
            for beam in self.beams
        )
        spare = math.ceil(max(0, self.candidates - k / share) * math.sqrt(share))
        return self._replace(beams=tuple(beams), candidates=k + spare)


class Attempt(NamedTuple):
    """A walk, and which of its answers stand."""

    walk: Walk
    clipping: float  # The codes may cut this share of the k-th distance off a query.
    reach: Reach


class Setting(NamedTuple):
    """How the graph serves one kind of request.

    The calibration says little of a query that lies further from the data than its own did, or
    outside the codes' range. Such a one goes on to wider attempts, and then to an exact method.
    """

    route: str
    effort: float
    cost: float
    attempts: tuple[Attempt, ...]

    @property
    def candidates(self) -> int:
        return self.attempts[0].walk.candidates

    def with_walks(self, change: Callable[[Walk], Walk]) -> Self:
        attempts = (each._replace(walk=change(each.walk)) for each in self.attempts)
        return self._replace(attempts=tuple(attempts))


def walk_for(
    route: str, k: int, effort: float, growth: float, candidates: float, added: float = 0
) -> Walk:
    """The graph route walks far from a few entry points. The forest route scores many of them, and
    the lists route takes a few steps from the best of an inverted file.

    Files store efforts, so no change here may make a walk narrower.

    Args:
        effort: about how many vertices a typical query looks at beyond its k best. Below 1, the
            share of those that it looks at. On the lists route, how many lists it scans.
        growth: the j-th neighbour's distance grows as j to this power.
        added: more effort, which novelty does not multiply.
    """
    keep, whole = max(k, math.ceil(candidates)), math.ceil(effort + added)
    if route == "forest":
        return Walk(3 + whole, k + 2 * whole, (BeamWidth(k, k, k - 1 + whole // 128, 1.0),), keep)
    if route == "lists":
        lists = float(effort + added)
        # The shares of the work that were cheapest on images, descriptors and text embeddings.
        walking, entry_points = (
            min(lists**2 / 14, 8 + lists / 3),
            2 * k + min(4 * whole, 240 + whole // 2, 1000),
        )
        factor = _native.kernels.NOVEL_LISTS
        beams = (_beam(k, walking * factor**level, growth) for level in range(LEVELS + 1))
        return Walk(0, entry_points, tuple(beams), keep, lists)
    beams = (_beam(k, effort * 2**level + added, growth) for level in range(LEVELS + 1))
    return Walk(2 + whole // 64, 20 + whole // 4, tuple(beams), keep)


def sifting(lists: float, entry_points: int, candidates: int) -> Walk:
    """No walk either: a scan of the lists picks among their allowed members by product codes."""
    return Walk(0, entry_points, _NO_STEPS, candidates, lists)


def listing(candidates: int, share: float, lists: float) -> Walk:
    """No walk at all: the allowed vertices are scored, in so many `lists` or with 0 everywhere."""
    return Walk(0, 0, _NO_STEPS, candidates, lists, share)


def _beam(k: int, effort: float, growth: float) -> BeamWidth:
    rank, reach = math.ceil(k * min(1, effort)), (1 + max(0, effort - 1) / k) ** growth
    return BeamWidth(rank, rank + int(effort / 4), int(4 * (k + effort)) + 16, reach)


class Walked(NamedTuple):
    vertices: np.ndarray  # (m, keep) int32, best first, padded
    evaluations: np.ndarray  # (m,) int64: the codes that each query was compared with


@dataclass(frozen=True, eq=False)
class Graph:
    codes: np.ndarray  # (vertices, width) uint8, float32, or nibbles in uint16
    norm: tuple[float, float]  # p, and the typical gap between neighbours' codes
    edges: np.ndarray  # (vertices, degree) int32, padded

    def walk(
        self,
        queries: np.ndarray,
        entry_points: np.ndarray,
        beams: tuple[BeamWidth, ...],
        keep: int,
        levels: np.ndarray | None = None,
        hidden: np.ndarray = NOBODY,
    ) -> Walked:
        """The best `keep` vertices for each query code, which passes over its `hidden` ones."""
        walked = Walked(np.empty((len(queries), keep), np.int32), np.empty(len(queries), np.int64))
        levels = np.zeros(len(queries), np.uint8) if levels is None else levels
        _native.kernels.walk(
            self.codes, self.norm, self.edges, queries, entry_points, levels, hidden, beams, *walked
        )
        return walked
