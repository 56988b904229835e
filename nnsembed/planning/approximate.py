"""What all approximate methods share: ranges, proofs, and exact answers in case of doubt."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from nnsembed.arrays import Answers
from nnsembed.planning.curves import Calibration
from nnsembed.planning.exact import certified, search_in_cache_order, settled, settled_own
from nnsembed.planning.method import Method, Methods, TypicalDistance
from nnsembed.planning.plans import DEFAULT_RECALL, Batch, Plan, Request
from nnsembed.planning.ranges import plan_range
from nnsembed.planning.top_k import TopK
from nnsembed.spaces import Space

_HEAD_START_GAIN = 4  # An exact search this much dearer than a glance gains by knowing its radius.
_POINTS_PER_NEIGHBOUR = 16  # With fewer, a radius rules little out.


@dataclass(frozen=True, eq=False)
class ApproximateMethod(Method):
    """A method whose recall is measured. It needs only to implement `top_k`."""

    is_exact: ClassVar[bool] = False

    calibration: Calibration

    @classmethod
    def refusal(cls, space: Space) -> str | None:
        if space.gives_lower_bounds:
            return f"is approximate, and --norm {space.name} needs exact bounds"
        return None

    @abstractmethod
    def top_k(self, request: Request, exact: Methods) -> TopK | None:
        """Offer a search for a request with a k and no radius, if its recall is known."""

    def plan(self, request: Request, earlier: Methods) -> Plan | None:
        exact = earlier.exact
        # A request that only `c` binds starts from the default search.
        measured = request._replace(recall=request.recall or DEFAULT_RECALL)
        if request.radius < np.inf:
            top_k = partial(self.top_k, exact=exact)
            return None if request.c > 1 else plan_range(top_k, self.calibration, exact, measured)
        if search := self.top_k(measured, exact):
            run = partial(self._run, search, exact, request)
            return Plan(search.name, search.cost, run, search.run_one if request.c == 1 else None)
        return self._head_start(exact, request)

    def typical_distances(self) -> list[TypicalDistance]:
        curves = self.calibration.curves
        return [TypicalDistance(curve.k, curve.queries, curve.distance) for curve in curves]

    def _run(self, search: TopK, exact: Methods, request: Request, batch: Batch) -> Answers:
        if batch.are_own and search.run_own and request.is_plain and request.c == 1:
            return settled_own(exact, request, search.run_own(batch.threads), batch.threads)
        answers = settled(exact, request, batch, search.run(batch))
        return certified(exact, request, batch, answers) if request.c > 1 else answers

    def _head_start(self, exact: Methods, request: Request) -> Plan | None:
        """Glance before an exact search, so that its bounds are sharp from the start."""
        k, plan = request.k or 1, exact.plan(request)
        if not request.is_plain or _POINTS_PER_NEIGHBOUR * k > self.collection.vertices:
            return None
        if not (glance := self.glance(k)) or plan.cost < _HEAD_START_GAIN * glance.cost:
            return None

        def run(batch: Batch) -> Answers:
            rough = glance.run(batch)
            if request.c > 1 and not request.recall:
                return certified(exact, request, batch, rough)
            batch = batch.bounded_by(rough.distances[:, -1])
            return search_in_cache_order(exact, request, batch, rough)

        return plan._replace(run=run, run_one=None)
