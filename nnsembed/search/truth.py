"""Sample queries and their true neighbours, at a bounded cost."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from nnsembed.arrays import NONE, Answers, Lists
from nnsembed.parallel import blocks, ordered_map
from nnsembed.search.engine import Engine
from nnsembed.search.graph import NOBODY, Breadth
from nnsembed.search.plans import Plan
from nnsembed.search.work import scan_work
from nnsembed.spaces.ruler import ROUNDED_UP

_SCANS_A_STEP = 32
_FEWEST_SCANS = 128  # if a wide search is no stand-in for the scan
_SCAN_BUDGET = 5e8  # work, and _BUDGET_PER_VERTEX more
_BUDGET_PER_VERTEX = 5e3
_TRUSTED_MISSES = 0.005


class Probes(NamedTuple):
    """Sample queries. An indexed point that stands in for a query must not find itself."""

    points: np.ndarray
    vertices: np.ndarray  # each query's own vertex; empty for the user's queries

    def part(self, block: slice | np.ndarray) -> "Probes":
        return Probes(self.points[block], self.vertices[block] if len(self.vertices) else NOBODY)


@dataclass(frozen=True, eq=False)
class Truth:
    """The k nearest vertices of each probe, named by their first rows."""

    engine: Engine  # with one row to a vertex
    probes: Probes
    nearest: Answers  # k + 1 of them, to show whether the k-th is tied
    doubt: float  # the share of neighbours that `nearest` itself may miss
    scan_work: float

    @classmethod
    def find(cls, engine: Engine, probes: Probes, k: int, threads: int) -> Self:
        """Scan while the budget lasts. Past it, use a wide search if that agreed with the scan."""
        engine = replace(engine, groups=Lists.of_rows(engine.first_rows[:, None]))
        count, budget = len(probes.points), _SCAN_BUDGET + _BUDGET_PER_VERTEX * engine.vertices
        wide = Plan(
            engine.guide.forest.trees, 256, Breadth(1, 256 + 2 * k, 512 + 4 * k, 1.0), 256 + 4 * k
        )

        def neighbours(span: slice, plan: Plan | None) -> Answers:
            parts = blocks(len(probes.points[span]), min(16, engine.scan_block))
            found = ordered_map(
                lambda part: _nearest(engine, probes.part(span).part(part), k, plan), parts, threads
            )
            return Answers.gathered(len(probes.points[span]), list(zip(parts, found, strict=True)))

        first = neighbours(slice(_SCANS_A_STEP), None)
        work = scan_work(engine, first.evaluations.mean())
        scanned = min(count, max(_SCANS_A_STEP, int(budget / work)))
        exact = _joined(first, neighbours(slice(_SCANS_A_STEP, scanned), None))
        if scanned < count:
            checked = slice(min(scanned, _FEWEST_SCANS))
            radii = exact.distances[checked, k - 1, None] * ROUNDED_UP
            doubt = float((neighbours(checked, wide).distances[:, :k] > radii).mean())
            if doubt <= _TRUSTED_MISSES:
                return cls(
                    engine,
                    probes,
                    _joined(exact, neighbours(slice(scanned, count), wide)),
                    doubt,
                    work,
                )
            exact = _joined(exact, neighbours(slice(scanned, _FEWEST_SCANS), None))
        return cls(engine, probes.part(slice(len(exact.rows))), exact, 0.0, work)

    @property
    def k(self) -> int:
        return self.nearest.rows.shape[1] - 1

    @cached_property
    def radii(self) -> np.ndarray:
        return self.nearest.distances[:, self.k - 1]

    def hits(self, block: slice, vertices: np.ndarray) -> np.ndarray:
        """Which of some probes' `vertices` are no farther than the true k-th neighbour."""
        rows = np.where(vertices == NONE, NONE, self.engine.groups.items[vertices])
        offsets = np.arange(len(rows))[:, None] << 32
        hits = np.isin(rows + offsets, self.nearest.rows[block, : self.k] + offsets) & (
            rows != NONE
        )
        # Where the k-th is tied, the list of neighbours is not the only right one.
        radii = self.radii[block] * ROUNDED_UP
        if (tied := self.nearest.distances[block, self.k] <= radii).any():
            queries = self.probes.points[block][tied]
            distances = self.engine.ruler.distances(queries, Lists.of_rows(rows[tied]), radii[tied])
            hits[tied] = np.isfinite(distances).reshape(len(queries), -1)
        return hits


def _nearest(engine: Engine, probes: Probes, k: int, plan: Plan | None) -> Answers:
    """k + 1 neighbours other than the probe itself: by `plan`, or by the scan."""
    if plan is None:
        found = engine.exact(probes.points, k + 1 + bool(len(probes.vertices)))
    else:
        found = engine.rerank(probes.points, engine.shortlists(probes.points, plan), k + 2)
    own = engine.groups.items[probes.vertices, None] if len(probes.vertices) else NONE
    return found.keep(found.rows != own, k + 1)


def _joined(first: Answers, second: Answers) -> Answers:
    if not len(second.rows):
        return first
    return Answers(*(np.concatenate(pair) for pair in zip(first, second, strict=True)))
