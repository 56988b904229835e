"""The true neighbours of sample queries, at a bounded cost."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from nnsembed.arrays import NONE, Answers, Lists
from nnsembed.parallel import blocks, ordered_map
from nnsembed.search.engine import Engine
from nnsembed.search.graph import Breadth
from nnsembed.search.plans import Plan
from nnsembed.search.probes import Probes
from nnsembed.search.work import scan_work
from nnsembed.spaces.ruler import ROUNDED_UP

_FIRST_SCANS = 16
_FEWEST_SCANS = 128  # if a wide search is no stand-in for the scan
_SCAN_BUDGET, _BUDGET_PER_VERTEX = 4e8, 3e3  # in work
_TRUSTED_MISSES = 0.004


@dataclass(frozen=True, eq=False)
class Truth:
    """The k nearest vertices of each probe, named by their first rows."""

    engine: Engine  # with one row to a vertex
    probes: Probes
    nearest: Answers  # k + 1 of them, to show whether the k-th is tied
    scanned: int  # how many of the first probes have them from the scan
    doubt: float  # the share of neighbours that `nearest` itself may miss
    scan_work: float

    @classmethod
    def find(cls, engine: Engine, probes: Probes, k: int, known: Self | None, threads: int) -> Self:
        """Scan while the budget lasts. Past it, use a wide search if that agreed with the scan.

        `known` is the truth for a larger k and fewer of the same probes, whose scans serve again.
        """
        engine = replace(engine, groups=Lists.of_rows(engine.first_rows[:, None]))
        count = len(probes.points)

        def neighbours(start: int, stop: int, plan: Plan | None = None) -> list[Answers]:
            some = probes.part(slice(start, stop))
            parts = [
                some.part(part) for part in blocks(len(some.points), min(16, engine.scan_block))
            ]
            return list(ordered_map(lambda part: _nearest(engine, part, k, plan), parts, threads))

        done = known.scanned if known else 0
        found = [known.cut(done, k).nearest] if known else []
        start = done if done < count else 0  # a fresh scan shows what one costs at this k
        fresh = neighbours(start, start + _FIRST_SCANS)
        work = scan_work(engine, _joined(fresh).evaluations.mean())
        found += fresh if start == done else []
        done = sum(len(part.rows) for part in found)
        scanned = min(
            count, done + int((_SCAN_BUDGET + _BUDGET_PER_VERTEX * engine.vertices) / work)
        )
        found += neighbours(done, scanned)
        doubt = 0.0
        if scanned < count:
            wide, checked = _wide_plan(engine, k), min(scanned, _FEWEST_SCANS)
            radii = _joined(found).distances[:checked, k - 1, None] * ROUNDED_UP
            misses = (_joined(neighbours(0, checked, wide)).distances[:, :k] > radii).mean()
            if misses <= _TRUSTED_MISSES:
                found, doubt = found + neighbours(scanned, count, wide), float(misses)
            else:
                found += neighbours(scanned, _FEWEST_SCANS)
                scanned = max(scanned, min(count, _FEWEST_SCANS))
        nearest = _joined(found)
        return cls(engine, probes.part(slice(len(nearest.rows))), nearest, scanned, doubt, work)

    @property
    def k(self) -> int:
        return self.nearest.rows.shape[1] - 1

    @cached_property
    def radii(self) -> np.ndarray:
        return self.nearest.distances[:, self.k - 1]

    def cut(self, probes: int | None = None, k: int | None = None) -> Self:
        """For the first few probes, or for a smaller k."""
        rows, distances, evaluations = (part[:probes] for part in self.nearest)
        columns = slice((k or self.k) + 1)
        nearest = Answers(rows[:, columns], distances[:, columns], evaluations)
        return replace(self, probes=self.probes.part(slice(probes)), nearest=nearest)

    def hits(self, block: slice, vertices: np.ndarray) -> np.ndarray:
        """Which of some probes' `vertices` are no farther than the true k-th neighbour."""
        rows = np.where(vertices == NONE, NONE, self.engine.groups.items[vertices])
        hits = _rowwise_isin(rows, self.nearest.rows[block, : self.k]) & (rows != NONE)
        # Where the k-th is tied, the list of neighbours is not the only right one.
        radii = self.radii[block] * ROUNDED_UP
        if (tied := self.nearest.distances[block, self.k] <= radii).any():
            queries = self.probes.points[block][tied]
            distances = self.engine.ruler.distances(queries, Lists.of_rows(rows[tied]), radii[tied])
            hits[tied] = np.isfinite(distances).reshape(len(queries), -1)
        return hits


def _wide_plan(engine: Engine, k: int) -> Plan:
    breadth = Breadth(1, 256 + 2 * k, 512 + 4 * k, 1.0)
    return Plan(engine.guide.forest.trees, 256, breadth, 256 + 4 * k)


def _nearest(engine: Engine, probes: Probes, k: int, plan: Plan | None) -> Answers:
    """k + 1 neighbours that are not hidden: by `plan`, or by the scan."""
    wanted = k + 1 + probes.hidden.shape[1]
    if plan is None:
        found = engine.exact(probes.points, wanted)
    else:
        found = engine.rerank(probes.points, engine.shortlists(probes.points, plan), wanted)
    hidden = np.where(probes.hidden == NONE, NONE, engine.groups.items[probes.hidden])
    return found.keep(~_rowwise_isin(found.rows, hidden), k + 1)


def _rowwise_isin(ids: np.ndarray, others: np.ndarray) -> np.ndarray:
    offsets = np.arange(len(ids))[:, None] << 32
    known = np.append(np.sort(others + offsets, axis=None), np.iinfo(np.int64).max)
    return known[np.searchsorted(known, ids + offsets)] == ids + offsets


def _joined(parts: list[Answers]) -> Answers:
    return Answers(*map(np.concatenate, zip(*parts, strict=True)))
