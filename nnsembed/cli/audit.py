"""The audits of a whole command: what they add up to, and one now and then on a trickle."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from nnsembed.cli import logs
from nnsembed.cli.queries import Queries
from nnsembed.neighbours import Audit, Neighbours
from nnsembed.planning.plans import FEWEST_AUDITED

_QUERIES_BETWEEN_AUDITS = 1000


class AuditLog:
    """Sums the audits of the blocks, each weighted by the queries that it speaks for."""

    def __init__(self) -> None:
        self._audits: list[tuple[Audit, int]] = []
        self._has_noted = False

    def add(self, audit: Audit | None, queries: int) -> None:
        if audit is None:
            return
        self._audits.append((audit, queries))
        if audit.effort_factor > 1 and not self._has_noted:
            self._has_noted, factor = True, audit.effort_factor
            cure = "it was raised to an exact search"
            if factor < math.inf:
                cure = f"it was raised {round(factor, 1):g} times"
            logs.note(
                "the usual effort could not be shown to reach the recall on these queries, "
                f"so {cure}"
            )

    def report(self) -> dict[str, Any] | None:
        """The blocks' intervals are averaged, so the result errs on the wide side."""
        if not self._audits:
            return None
        table = [(audit.recall, *audit.interval) for audit, _ in self._audits]
        means = np.average(table, axis=0, weights=[queries for _, queries in self._audits])
        recall, *interval = means.round(6).tolist()
        return {
            "queries": sum(audit.queries for audit, _ in self._audits),
            "recall": recall,
            "interval": interval,
            "raised": sum(queries for audit, queries in self._audits if audit.effort_factor > 1),
        }


class TrickleAudit:
    """Finds the effort for blocks that are too small to audit, from the latest queries."""

    def __init__(self, ask: Callable[[Queries], Neighbours], log: AuditLog) -> None:
        self._ask, self._log = ask, log
        self._latest: list[Queries] = []
        self._due = FEWEST_AUDITED  # So many more queries may come before the next audit.
        self.boost = 1.0

    def meet(self, queries: Queries) -> None:
        """Call it before these are answered."""
        self._due -= len(queries)
        if self._due < FEWEST_AUDITED:
            some = np.arange(0, len(queries), max(1, len(queries) // FEWEST_AUDITED))
            self._latest.append(Queries(queries.points[some], queries.tags.only(some)))
        if self._due <= 0:
            audit = self._ask(Queries.joined(self._latest)).audit
            self._log.add(audit, max(len(queries), sum(map(len, self._latest))))
            self.boost = audit.effort_factor if audit else 1.0
            self._latest, self._due = [], _QUERIES_BETWEEN_AUDITS
