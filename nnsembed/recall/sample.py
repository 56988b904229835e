"""The queries of a batch that an audit finds the true neighbours of."""

import math
from collections.abc import Callable

import numpy as np

from nnsembed.arrays import NONE, Answers
from nnsembed.planning.plans import Batch, Plan, Request
from nnsembed.recall.estimate import RecallEstimate, hits_and_dues

_TRUSTED_MISSES = 0.3  # A wide search may miss this share of what the request allows, or one point.


class Sample:
    """It takes the queries at `places` in turn, and only as many as are asked about."""

    def __init__(
        self, exact: Plan, request: Request, batch: Batch, places: np.ndarray, exact_cost: float
    ) -> None:
        self._exact, self._request, self._batch, self.places = exact, request, batch, places
        self.cost = self._exact_cost = exact_cost  # One more query's truth costs this much.
        self.exact = self._truth = Answers.none(0, 0)  # These are the first queries' answers.
        self._widely: Callable[[np.ndarray], Answers] | None = None
        self.wide_factor = math.inf  # That search has this times the usual effort.

    def __len__(self) -> int:
        return len(self._truth.rows)

    @property
    def is_wide(self) -> bool:
        return self._widely is not None

    def trust(
        self, widely: Callable[[np.ndarray], Answers], factor: float, cost: float, verified: int
    ) -> None:
        """Let a wide search of some places stand in for exact ones, if it agrees on the first."""
        self._extend(found := widely(self.places[:verified]))
        true = self.exact.distances[:verified]
        hits, dues = (each.sum() for each in hits_and_dues(found.distances, true))
        allowed = _TRUSTED_MISSES * (1 - self._request.recall) * dues
        if dues - hits <= max(allowed, dues >= 20):
            self._widely, self.wide_factor, self.cost = widely, factor, cost

    def distrust(self) -> None:
        self._truth, self._widely, self.cost = self.exact, None, self._exact_cost
        self.wide_factor = math.inf

    def estimate(self, found: Answers, factor: float = 1) -> RecallEstimate:
        """Judge answers to the first few queries, which had this times the usual effort."""
        # A wide search is taken to share this part of their misses, and so to hide it.
        unseen = factor / self.wide_factor
        count, k = len(found.rows), self._request.k
        self._extend(found)
        hits, dues = hits_and_dues(found.distances, self._truth.distances[:count])
        if cap := self._request.cap:  # A query that has reached it will be asked again.
            hits, dues = (each * ((found.rows != NONE).sum(axis=1) < cap) for each in (hits, dues))
        weights = np.where(np.arange(count) < len(self.exact.rows), 1, 1 / (1 - unseen))
        hits = np.maximum(0, dues - weights * (dues - hits))
        # Where earlier segments leave few neighbours to this one, its misses count for little.
        is_range = self._request.radius < math.inf
        spare = max(0, k / 8 - dues.mean()) if k and not is_range else float(not dues.any())
        return RecallEstimate.of(hits + spare, dues + spare)

    def _extend(self, found: Answers) -> None:
        known, count = len(self), len(found.rows)
        if known >= count:
            return
        batch = self._batch.only(self.places[known:count])
        if self._widely:
            widely = self._widely(self.places[known:count])
            more = widely.merged(found.only(slice(known, None)), batch.exclusive_groups)
        elif self._request.radius == math.inf:
            more = self._exact.run(batch.bounded_by(found.distances[known:, -1]))
        else:
            more = self._exact.run(batch)
        parts = (slice(known), self._truth), (slice(known, count), more)
        self._truth = Answers.gathered(count, parts)
        self.exact = self.exact if self._widely else self._truth
