"""The methods built for a collection, and the cheapest way for them to serve a request."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from nnsembed.arrays import NONE, Answers
from nnsembed.methods.boxes.search import Boxes
from nnsembed.methods.forest.hash_forest import HashForest
from nnsembed.methods.graph.curves import Setting
from nnsembed.methods.graph.search import GraphSearch
from nnsembed.methods.protocol import USUAL_RECALL, ExactMethod, Method, Request
from nnsembed.methods.scan.search import Scan
from nnsembed.planning.exact import certified, search_near_together
from nnsembed.planning.own_points import own_setting
from nnsembed.planning.ranges import first_request, walk_ranges
from nnsembed.spaces.collection import ROUNDED_UP, Collection

_HEAD_START = 4  # a scan this many times dearer than a quick walk gains by knowing its radius
_MOST_PLANS = 256


class Plan(NamedTuple):
    """The graph answers first, if it is cheaper. An exact method answers what that leaves open."""

    request: Request  # for no more points than there are, and with their share in place of a filter
    setting: Setting | None  # of the graph
    exact: ExactMethod


@dataclass(frozen=True, eq=False)
class Methods:
    scan: Scan
    boxes: Boxes | None = None
    graph: GraphSearch | None = None

    @property
    def collection(self) -> Collection:
        return self.scan.collection

    def without_copies(self) -> Self:
        """Finding only the first row of each vertex."""
        collection = self.collection.without_copies()
        return type(self)(
            replace(self.scan, collection=collection),
            self.boxes and replace(self.boxes, collection=collection),
            self.graph and replace(self.graph, collection=collection),
        )

    def plan(self, request: Request, eligible: int | None = None) -> Plan:
        """The same for any number of queries, so that no answer depends on the others.

        Args:
            request: without its filter.
            eligible: how many points that allows.
        """
        if (plan := self._plans.get((request, eligible))) is None:
            if len(self._plans) >= _MOST_PLANS:
                self._plans.clear()
            plan = self._plans[request, eligible] = self._plan(request, eligible)
        return plan

    @cached_property
    def _plans(self) -> dict[tuple[Request, int | None], Plan]:
        """They are remembered, as making one costs more than a query."""
        return {}

    def _plan(self, request: Request, eligible: int | None) -> Plan:
        count = len(self.collection.points)
        eligible = eligible or count
        k = request.k or (None if request.radius < math.inf else eligible)
        request = request._replace(k=k and min(k, eligible), share=eligible / count)
        exact: ExactMethod = self.scan
        if self.boxes and self.boxes.work(request) < self.scan.work(request):
            exact = self.boxes
        setting = self._setting(request, exact)
        # With no walk, only an exact answer is known to reach a recall.
        return Plan(
            request._replace(c=1.0) if request.recall and not setting else request, setting, exact
        )

    def _setting(self, request: Request, exact: ExactMethod) -> Setting | None:
        is_range = request.radius < math.inf
        if self.graph is None or (is_range and request.c > 1):
            return None
        request = request._replace(recall=request.recall or USUAL_RECALL)
        first = first_request(self.graph, request) if is_range else request
        # An effort asks for a walk, whatever it costs, unless a filter would multiply it.
        is_filtered = request.share < 1 or is_range
        most = exact.work(first) if request.effort is None or is_filtered else math.inf
        setting = self.graph.setting(first)
        return self.graph.before_exact(setting, most) if setting and setting.work < most else None

    def search(self, queries: np.ndarray, request: Request, threads: int) -> Answers:
        """No more columns than there are points to find."""
        if not (len(queries) and (plan := self._plan_with_filter(request))):
            return Answers.none(len(queries), 0)
        (request, setting, exact), allowed, graph = plan, request.allowed, self.graph
        if graph is None or setting is None:
            return self._search_exactly(queries, request, exact, threads)
        if request.radius < math.inf:
            answers, unsure = walk_ranges(graph, exact, queries, request, threads)
            answers = _settled(answers, unsure, queries[unsure], request, exact, threads)
            return answers.keep(answers.rows != NONE)
        answers, doubtful = graph.search(queries, request.k or 1, setting, allowed, threads)
        if doubtful is not None:
            answers = _settled(answers, doubtful, queries[doubtful], request, exact, threads)
        return certified(exact, queries, request, answers, threads) if request.c > 1 else answers

    def search_within(self, queries: np.ndarray, request: Request, radii: np.ndarray) -> Answers:
        """Exactly, on this thread, and within a radius for each query."""
        if not (len(queries) and (plan := self._plan_with_filter(request))):
            return Answers.none(len(queries), 0)
        return plan.exact.search(queries, plan.request, radii, 1)

    def _plan_with_filter(self, request: Request) -> Plan | None:
        """None if there is no point to find."""
        if (allowed := request.allowed) is None:
            return self.plan(request) if len(self.collection.points) else None
        if not (eligible := int(np.count_nonzero(allowed))):
            return None
        request, setting, exact = self.plan(request._replace(allowed=None), eligible)
        return Plan(request._replace(allowed=allowed), setting, exact)

    def search_own(self, request: Request, threads: int) -> Answers:
        """With each point as a query, and no radius or filter."""
        collection, graph = self.collection, self.graph
        request, setting, exact = self.plan(request)
        if graph is None or setting is None or setting.route == "forest" or request.c > 1:
            return self.search(collection.points, request, threads)
        # In their own order, each finds much of what it needs in cache.
        vertices = np.arange(collection.vertices, dtype=np.int32)
        setting = own_setting(graph, exact, request, setting, threads)
        answers, doubtful = graph.search_own(vertices, request.k or 1, setting, threads)
        if doubtful is not None:
            queries = collection.points[collection.rows[doubtful]]
            answers = _settled(answers, doubtful, queries, request, exact, threads)
        return Answers(*(array[collection.vertex_of_row] for array in answers))

    def _search_exactly(
        self, queries: np.ndarray, request: Request, exact: ExactMethod, threads: int
    ) -> Answers:
        """After a quick walk, if that pays: bounds are then sharp from the start."""
        graph, k = self.graph, request.k or 0
        is_open = request.allowed is None and request.radius == math.inf and exact is self.scan
        is_open = is_open and 16 * k <= self.collection.vertices
        if not (graph and is_open and exact.work(request) >= _HEAD_START * graph.glance_work(k)):
            return exact.search(queries, request, np.full(len(queries), request.radius), threads)
        rough = graph.glance(queries, k, threads)
        if request.c > 1:
            return certified(exact, queries, request, rough, threads)
        return search_near_together(
            exact, queries, request, rough, _beyond(rough.distances[:, -1]), threads
        )

    def to_document(self) -> dict[str, Any]:
        built: list[Method | None] = [self.scan, self.boxes, self.graph]
        return {method.name: method.to_document() for method in built if method}

    @classmethod
    def from_document(
        cls, collection: Collection, forest: HashForest, document: dict[str, Any]
    ) -> Self:
        boxes, graph = document.get(Boxes.name), document.get(GraphSearch.name)
        return cls(
            Scan.from_document(collection, document[Scan.name]),
            None if boxes is None else Boxes.from_document(collection, boxes),
            None if graph is None else GraphSearch.from_document(collection, forest, graph),
        )


def _settled(
    answers: Answers,
    doubtful: np.ndarray,
    queries: np.ndarray,
    request: Request,
    exact: ExactMethod,
    threads: int,
) -> Answers:
    """With exact answers for `queries`, which are the `doubtful` ones."""
    if not len(queries):
        return answers
    radii = np.full(len(queries), request.radius)
    if request.radius == math.inf:
        radii = _beyond(answers.distances[doubtful, -1])
    return answers.replaced(
        doubtful, exact.search(queries, request._replace(c=1.0), radii, threads)
    )


def _beyond(distances: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return distances * ROUNDED_UP
