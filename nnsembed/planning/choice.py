"""Choosing what to build. Each step is taken only if the job's queries will repay its work."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nnsembed.embeddings.mazur import MazurMap
from nnsembed.embeddings.median import column_medians
from nnsembed.methods.boxes.keys import Keys
from nnsembed.methods.boxes.search import Boxes
from nnsembed.methods.forest.hash_forest import HashForest, tree_of_splits
from nnsembed.methods.forest.trees import Forest
from nnsembed.methods.graph import building
from nnsembed.methods.graph.search import GraphSearch
from nnsembed.methods.ordering import Splits
from nnsembed.methods.protocol import USUAL_K, USUAL_RECALL, Request
from nnsembed.methods.scan.search import Scan
from nnsembed.planning.calibration import calibrate, least_calibration_work
from nnsembed.planning.methods import Methods
from nnsembed.planning.probes import affordable_points
from nnsembed.planning.sorting import sorted_by_clusters, sorting_work
from nnsembed.progress import Progress
from nnsembed.spaces import LpSpace, Space
from nnsembed.spaces.collection import Collection
from nnsembed.spaces.riemann import RiemannSpace

MANY_QUERIES = 1e6  # what an index that is kept expects
SMALL = 2048  # distinct points; a walk would visit a good part of so few, and they get no trees
GRAPH_GAIN = 1.5  # over the exact methods, that a graph must promise: its answers are not sure
_FEWEST_FOR_CELLS, _FEWEST_FOR_BOXES = 256, 512  # among fewer points, bounds rule out too few
_FEWEST_TO_COUNT = 64  # queries; so few cannot repay a better choice
_SORTING_GAIN = 0.3  # the share of a scan's work that is saved if near points share its blocks
_BOXES_HANDICAP = 2  # exact boxes this much dearer than a graph's best case are as good


class Job(NamedTuple):
    """What the methods are built for."""

    queries: float = MANY_QUERIES
    request: Request = Request(USUAL_K, USUAL_RECALL)
    sample: np.ndarray | None = None  # of the queries, if they will not resemble the points
    is_kept: bool = True  # an index holds an embedding and a forest, whatever else pays

    def under(self, space: Space) -> "Job":
        """The methods of a Riemannian space give bounds, which must be exact."""
        is_bound = isinstance(space, RiemannSpace)
        return self._replace(request=Request(4 * (self.request.k or USUAL_K))) if is_bound else self


class Choice(NamedTuple):
    methods: Methods
    forest: HashForest | None  # None only for a job that is not kept
    reason: str


class Planner(NamedTuple):
    job: Job
    rng: "np.random.Generator"
    threads: int
    progress: Progress

    def choose(self, collection: Collection) -> Choice:
        job, scan = self.job, self._plain_scan(collection)
        plain_work = scan.work(job.request)
        scan_work = min(plain_work, self._bounded_work(scan))
        if job.is_kept or self._repays(scan_work / 8, 2 * collection.points.size):
            collection = collection.with_copies_merged(self.threads)
        embedding = self._fit_embedding(collection) if job.is_kept else None

        boxed = self._boxed(collection, embedding, scan_work)
        if boxed and not self._graph_may_pay(boxed.methods, _BOXES_HANDICAP):
            return boxed
        if collection.vertices < SMALL:
            forest = self._forest(collection, embedding, 0) if embedding else None
            return Choice(Methods(self._scan(collection)), forest, "the collection is small")
        if not (boxed or job.is_kept):
            scan = self._scan(collection)
            work = scan.work(job.request)
            if not self._repays(
                _SORTING_GAIN * work, sorting_work(collection) + Scan.build_work(collection)
            ):
                return Choice(Methods(scan), None, "the queries are few")
        with self.progress.stage("sorting the points"):
            collection = sorted_by_clusters(collection, self.rng, self.threads)
            boxes = boxed and boxed.methods.boxes
            methods = Methods(
                self._scan(collection, is_sorted=True),
                boxes and replace(boxes, collection=collection),
            )
        if not self._graph_may_pay(methods):
            forest = self._forest(collection, embedding, 1) if embedding else None
            return Choice(methods, forest, "an exact answer costs little more than a walk would")
        forest = self._forest(
            collection, embedding or self._fit_embedding(collection), building.TREES
        )
        graph = building.build(collection, forest, self.rng, self.threads, self.progress)
        graph = calibrate(graph, methods, job.sample, self.rng, self.threads, self.progress)
        return _if_it_gains(graph, methods)

    def _repays(self, saving: float, build_work: float) -> bool:
        return self.job.queries * saving > build_work

    def _probes(self, collection: Collection, work: float) -> np.ndarray:
        """Queries to count a method's work on, each of which may take `work`."""
        budget = self.job.queries * work / 32
        return affordable_points(collection, self.job.sample, work, budget)

    def _fit_embedding(self, collection: Collection) -> MazurMap:
        with self.progress.stage("fitting the embedding"), np.errstate(all="ignore"):
            return MazurMap.fit(collection.space, collection.points, threads=self.threads)

    def _bounded_work(self, scan: Scan) -> float:
        count = scan.collection.vertices
        return (
            scan.bounded_work(self.job.request, count) if count >= _FEWEST_FOR_CELLS else math.inf
        )

    def _plain_scan(self, collection: Collection) -> Scan:
        return Scan(collection, batch=1 if self.job.is_kept else self.job.queries)

    def _scan(self, collection: Collection, is_sorted: bool = False) -> Scan:
        """With bounds, if they pay."""
        scan, request = self._plain_scan(collection), self.job.request
        work = self._bounded_work(scan)
        if not self._repays(scan.work(request) - work, Scan.build_work(collection)):
            return scan
        scan = replace(Scan.build(collection, self.threads), batch=scan.batch)
        if self.job.queries < _FEWEST_TO_COUNT:
            return scan
        probes = self._probes(collection, work)
        if is_sorted or self._repays(work / 4, 4 * Scan.build_work(collection)):
            return scan.tuned_on(probes, self.threads, is_sorted)
        return scan.counted_on(probes)

    def _boxed(
        self, collection: Collection, embedding: MazurMap | None, scan_work: float
    ) -> Choice | None:
        """Boxes, if they prove cheaper than a scan is likely to be. Their splits are the forest."""
        space, points = collection.space, collection.points
        if collection.vertices < _FEWEST_FOR_BOXES or not isinstance(space, LpSpace) or space.p < 1:
            return None
        if not self._repays(scan_work, Boxes.build_work(collection)):
            return None
        sample = points[collection.rows[:: collection.vertices // 1024 + 1]]
        keys = Keys.fit(space, embedding.shift if embedding else column_medians(sample), sample)
        if keys is None:
            return None
        with self.progress.stage("growing the boxes"):
            boxes, order, splits = Boxes.build(collection, keys, self.threads)
            boxes = boxes.counted_on(self._probes(collection, scan_work))
        if boxes.work(self.job.request) >= scan_work:
            return None
        reason = f"in so few dimensions a query scores about {boxes.scored:,.0f} points"
        forest = forest_of_boxes(embedding, boxes, order, splits) if embedding else None
        return Choice(Methods(Scan(collection), boxes), forest, reason)

    def _graph_may_pay(self, methods: Methods, handicap: float = 1) -> bool:
        collection, request = methods.collection, self.job.request
        if collection.vertices < SMALL or (request.recall == 1 and request.effort is None):
            return False
        exact_work = methods.plan(request).exact.work(request) / request.c**2
        rank = math.ceil((request.k or USUAL_K) / request.share)
        least = GRAPH_GAIN * handicap * GraphSearch.least_work(collection, rank)
        build_work = GraphSearch.build_work(collection) + least_calibration_work(exact_work)
        return self._repays(exact_work - least, build_work)

    def _forest(self, collection: Collection, embedding: MazurMap, trees: int) -> HashForest:
        with self.progress.stage("growing the forest"):
            return HashForest.grow(embedding, collection, trees, self.rng, self.threads)


def forest_of_boxes(
    embedding: MazurMap, boxes: Boxes, order: np.ndarray, splits: list[Splits]
) -> HashForest:
    """The boxes' cuts are the paper's coordinate hashes."""
    tree = tree_of_splits(len(order), splits)._replace(members=order)
    return HashForest(embedding, boxes.keys.unit, None, Forest.of([tree]))


def _if_it_gains(graph: GraphSearch, exact: Methods) -> Choice:
    """The graph stays if it is the cheaper way to a fair recall for some k."""
    methods = replace(exact, graph=graph)
    for request in (Request(k, recall) for recall in (0.95, 0.8) for k in (USUAL_K, 1, 100)):
        plan = methods.plan(request)
        if plan.setting:
            gain = plan.exact.work(request) / plan.setting.work
            asked = f"k={request.k} and recall {request.recall}"
            reason = f"at {asked} an exact answer takes {gain:.1f} times the work"
            return Choice(methods, graph.forest, reason)
    return Choice(exact, graph.forest, "a graph was tried, and no walk was cheaper")
