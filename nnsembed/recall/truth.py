"""The true neighbours of sample queries, found within a budget."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from nnsembed.arrays import NONE, Answers, Lists, rowwise_isin
from nnsembed.planning.method import Methods
from nnsembed.planning.plans import Batch, Request
from nnsembed.planning.probes import Probes
from nnsembed.spaces.collection import ROUNDED_UP, Collection

FEWEST_EXACT = 32  # Fewer probes would say too little of any recall.
_CHECKED = 128  # On so many probes, a wide search is compared with the exact answers.
_TRUSTED_MISSES = 0.0125
_BREADTHS = 1, 3

# It gives each probe's k + 1 nearest, all but surely. The last argument multiplies its effort.
WideSearch = Callable[[Probes, int, int], Answers]


class Allowance(NamedTuple):
    """What may go into the true neighbours of some probes."""

    budget: float  # Exact searches may cost this much.
    probes: int = 0  # If those reach fewer probes, a wide search takes the rest of so many.
    reserve: float = 0  # If that cannot be trusted yet, exact searches may cost this much more.


@dataclass(frozen=True, eq=False)
class Truth:
    """The k nearest vertices of each probe, named by their first rows."""

    collection: Collection
    probes: Probes
    nearest: Answers  # There are k + 1 of them, to show whether the k-th is tied.
    exact: int  # So many of the first probes have them from an exact method.
    doubt: float  # `nearest` may itself miss this share of the neighbours.

    @classmethod
    def find(
        cls,
        methods: Methods,
        widely: WideSearch | None,
        probes: Probes,
        k: int,
        known: Self | None,
        allowance: Allowance,
        threads: int,
    ) -> Self:
        """Search exactly while the budget lasts, and then `widely` if that has agreed so far.

        Args:
            methods: they must be blind to copies.
            known: the truth for a larger k and fewer of the same probes, which serves again.
        """
        collection, count = methods.collection, len(probes.points)
        request = Request(k + 1 + probes.hidden.shape[1])

        def neighbours(start: int, stop: int, breadth: int = 0) -> Answers:
            some = probes.part(slice(start, stop))
            batch = Batch(some.points, threads)
            found = (
                widely(some, k, breadth) if widely and breadth else methods.search(request, batch)
            )
            return found.keep(~rowwise_isin(found.rows, collection.rows_of(some.hidden)), k + 1)

        done = min(count, known.exact) if known else 0
        affordable = int(allowance.budget / methods.plan(request).cost)
        exact, count = (
            min(count, max(FEWEST_EXACT, done + affordable)),
            min(count, allowance.probes),
        )
        found = [known.cut(done, k).nearest] if known else []
        found, doubt = [*found, neighbours(done, exact)], 0.0
        for breadth in _BREADTHS if widely and exact < count else ():
            checked = min(exact, _CHECKED)
            radii = _joined(found).distances[:checked, k - 1, None] * ROUNDED_UP
            misses = float((neighbours(0, checked, breadth).distances[:, :k] > radii).mean())
            if misses <= _TRUSTED_MISSES:
                found, doubt = [*found, neighbours(exact, count, breadth)], misses
                break
        nearest = _joined(found)
        truth = cls(collection, probes.part(slice(len(nearest.rows))), nearest, exact, doubt)
        if len(nearest.rows) < count and allowance.reserve:
            rest = Allowance(allowance.reserve, allowance.probes)
            return cls.find(methods, widely, probes.part(slice(count)), k, truth, rest, threads)
        return truth

    @property
    def k(self) -> int:
        return self.nearest.rows.shape[1] - 1

    @cached_property
    def radii(self) -> np.ndarray:
        return self.nearest.distances[:, self.k - 1]

    def cut(self, probes: int | None = None, k: int | None = None) -> Self:
        """Keep the first few probes, or a smaller k."""
        rows, distances, evaluations = (part[:probes] for part in self.nearest)
        columns = slice((k or self.k) + 1)
        nearest = Answers(rows[:, columns], distances[:, columns], evaluations)
        return replace(self, probes=self.probes.part(slice(probes)), nearest=nearest)

    def hits(self, block: slice, vertices: np.ndarray) -> np.ndarray:
        """Tell which of some probes' `vertices` are no farther than the true k-th neighbour."""
        rows = self.collection.rows_of(vertices)
        hits = rowwise_isin(rows, self.nearest.rows[block, : self.k]) & (rows != NONE)
        # Where the k-th is tied, the list of neighbours is not the only right one.
        radii = self.radii[block] * ROUNDED_UP
        if (tied := self.nearest.distances[block, self.k] <= radii).any():
            queries = self.probes.points[block][tied]
            distances = self.collection.distances(queries, Lists.of_rows(rows[tied]), radii[tied])
            hits[tied] = np.isfinite(distances).reshape(len(queries), -1)
        return hits


def _joined(parts: list[Answers]) -> Answers:
    return Answers(*map(np.concatenate, zip(*parts, strict=True)))
