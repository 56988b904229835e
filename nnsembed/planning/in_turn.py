"""The exact methods of several segments, as one method over all their rows."""

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, Self

import numpy as np

from nnsembed.arrays import NONE, Answers
from nnsembed.planning.exponents import moved_to
from nnsembed.planning.method import Builder, Method, Methods
from nnsembed.planning.plans import Batch, Plan, Request
from nnsembed.spaces.collection import Collection


@dataclass(frozen=True, eq=False)
class InTurn(Method):
    """Each segment need look no further than the k-th point that those before it have found."""

    name: ClassVar[str] = "each segment in turn"

    parts: tuple[Methods, ...]

    @classmethod
    def build(cls, builder: Builder) -> None:
        """It is only ever joined from methods that have been built."""

    def explain(self, builder: Builder) -> str:
        return "each segment has its own"

    def on(self, collection: Collection) -> Self:
        parts = self.parts
        if not len(collection.next_copy):
            parts = tuple(part.without_copies() for part in parts)
        return type(self)(collection, parts)

    def under_another_p(self, builder: Builder) -> Self:
        space, job, threads = builder.collection.space, builder.job, builder.threads
        parts = tuple(moved_to(part, space, job, threads) for part in self.parts)
        return replace(self, collection=builder.collection, parts=parts)

    def plan(self, request: Request, earlier: Methods) -> Plan:
        plans = [part.plan(request) for part in self.parts]
        return Plan(
            plans[0].name,
            sum(plan.cost for plan in plans),
            partial(self._search, request._replace(share=1.0, rule=None)),
            cost_in_batch=sum(min(plan.cost, plan.cost_in_batch) for plan in plans),
        )

    def _search(self, request: Request, batch: Batch) -> Answers:
        found, start = Answers.none(len(batch.queries), 0), 0
        for part in self.parts:
            rows = slice(start, start + len(part.collection.points))
            allowed = None if batch.allowed is None else batch.allowed[rows]
            rules = batch.rules and batch.rules.among(rows)
            own = part.search(request, batch._replace(allowed=allowed, are_own=False, rules=rules))
            own = own._replace(rows=np.where(own.rows == NONE, own.rows, own.rows + start))
            width = found.rows.shape[1] + own.rows.shape[1]
            found = found.padded(request.width_among(width)).merged(own, batch.exclusive_groups)
            start = rows.stop
            if request.k is None:
                found = found.keep(found.rows != NONE)
            elif request.c == 1 and found.rows.shape[1] == request.k:
                batch = batch.bounded_by(found.distances[:, -1])
        return found
