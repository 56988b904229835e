"""The graph as a method: enter by lists or trees, walk on codes, and re-rank by the true norm."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from nnsembed import _native
from nnsembed.arrays import NONE, Answers
from nnsembed.methods.forest.hash_forest import HashForest
from nnsembed.methods.graph import costs
from nnsembed.methods.graph.curves import Attempt, Calibration, Setting
from nnsembed.methods.graph.inverted_file import InvertedFile
from nnsembed.methods.graph.novelty import Novelty
from nnsembed.methods.graph.quantizer import Quantizer
from nnsembed.methods.graph.walks import NOBODY, BeamWidth, Graph, Walk, Walked, listing
from nnsembed.methods.protocol import USUAL_K, Request, in_blocks
from nnsembed.spaces.base import widened
from nnsembed.spaces.collection import Collection
from nnsembed.storage.container import array_field

_QUERIES_A_BLOCK = 1024  # they share each list of the inverted file while it is in cache
_VALUES_A_BLOCK = 1 << 20
_NOVEL = 2  # a doubtful query is seldom typical, and walks about this much further
_COVERAGE_MARGIN = 0.6  # the share of a request's misses that the choice of lists may cause


class Encoded(NamedTuple):
    """Queries as the forest and the graph see them."""

    hashes: np.ndarray
    codes: np.ndarray
    lost: np.ndarray  # the length of what each code leaves out, by clipping or by symmetry
    levels: np.ndarray  # of novelty

    def part(self, chosen: slice | np.ndarray) -> Self:
        return type(self)(*(array[chosen] for array in self))


@dataclass(frozen=True, eq=False)
class GraphSearch:
    name: ClassVar[str] = "graph"

    collection: Collection
    forest: HashForest
    quantizer: Quantizer
    graph: Graph
    novelty: Novelty
    calibration: Calibration
    inverted_file: InvertedFile | None = None
    coverage: Calibration | None = None  # the share of the neighbours that its nearest lists hold

    @staticmethod
    def build_work(collection: Collection) -> float:
        return costs.building(collection)

    @staticmethod
    def least_work(collection: Collection, k: int = USUAL_K) -> float:
        """What a query would take if the data proved easy. An estimate, made before building."""
        return costs.easy_query(collection, k)

    def work(self, request: Request) -> float:
        setting = self.setting(request)
        return math.inf if setting is None else setting.work

    def work_of(self, walk: Walk, evaluations: float) -> float:
        """For one query that scores so many codes."""
        if self.inverted_file and walk.entry_points and walk.lists:
            scanning = self.inverted_file.work(walk.lists, walk.entry_points)
            entering = costs.encoding(self.collection) + scanning
        else:
            entering = costs.descending(self.collection, min(walk.trees, self.forest.trees.size))
        # Keeping a wide walk's candidates in order comes to cost as much as scoring them.
        each = costs.scoring(self.graph.codes[0].nbytes) + walk.beams[0].most / 200
        return entering + evaluations * each + walk.candidates * self.collection.space.distance_work

    def setting(self, request: Request) -> Setting | None:
        """None if the graph cannot serve the request."""
        k, share = request.k or 0, request.share
        # Under a filter, the k-th allowed point is about as far as the (k / share)-th of all.
        rank = math.ceil(k / share)
        if not 0 < rank <= len(self.collection.points):
            return None
        walking = self._unfiltered(rank, request)
        if share == 1:
            return walking
        settings = [walking and self._among(walking, k, share), self._listing(k, rank, request)]
        return min(filter(None, settings), key=lambda setting: setting.work, default=None)

    def _unfiltered(self, k: int, request: Request) -> Setting | None:
        if request.effort is None:
            return self.calibration.for_recall(k, request.recall)
        is_walk = request.effort < self.collection.vertices
        return self.calibration.for_effort(k, request.effort) if is_walk else None

    def _among(self, wide: Setting, k: int, share: float) -> Setting:
        """The same walks, keeping the allowed points alone."""
        setting = wide.with_walks(lambda walk: walk.among(k, share))
        spared = (wide.candidates - setting.candidates) * self.collection.space.distance_work
        return setting._replace(work=max(wide.work - spared, wide.work / 4))

    def _listing(self, k: int, rank: int, request: Request) -> Setting | None:
        """Scoring every allowed code, or those in the nearest lists, with no walk."""
        plain = None if request.effort else self._unfiltered(k, request)
        if plain is None:
            return None
        plain = self.calibration.for_effort(k, plain.effort, self.calibration.far_distance(rank))
        each = request.share * costs.listing(self.graph.codes[0].nbytes)
        work, lists = each * self.collection.vertices, 0.0
        if (file := self.inverted_file) and self.coverage:
            needed = self.coverage.effort_for(rank, 1 - _COVERAGE_MARGIN * (1 - request.recall))
            members = file.share_of(needed) * self.collection.vertices
            if (nearby := file.choosing_work + members * (each + costs.A_MEMBER)) < work:
                work, lists = nearby, needed
        # Later attempts serve queries of which the calibration says little, and list everything.
        attempts = tuple(
            attempt._replace(
                walk=listing(
                    2 * attempt.walk.candidates - k + 2, request.share, 0.0 if place else lists
                )
            )
            for place, attempt in enumerate(plain.attempts)
        )
        return Setting("lists", lists, self.work_of(attempts[0].walk, 0) + work, attempts)

    def search(
        self,
        queries: np.ndarray,
        k: int,
        setting: Setting,
        allowed: np.ndarray | None,
        threads: int,
    ) -> tuple[Answers, np.ndarray | None]:
        """k columns, and which queries need an exact answer, if any does."""
        if len(queries) == 1:
            return self._search(queries, k, setting.attempts, allowed)
        return _in_blocks(
            lambda block: self._search(queries[block], k, setting.attempts, allowed),
            queries,
            setting.work,
            threads,
        )

    def search_own(
        self, vertices: np.ndarray, k: int, setting: Setting, threads: int
    ) -> tuple[Answers, np.ndarray | None]:
        """The same for vertices, which start from their own edges on the graph route."""
        points, rows = self.collection.points, self.collection.rows[vertices]

        def search(block: slice) -> tuple[Answers, np.ndarray | None]:
            starts = vertices[block, None] if setting.route == "graph" else None
            return self._search(points[rows[block]], k, setting.attempts, None, starts)

        return _in_blocks(search, points[: len(rows)], setting.work, threads)

    def glance(self, queries: np.ndarray, k: int, threads: int) -> Answers:
        """A quick walk, of no known recall."""
        attempts = (Attempt(self._quick_walk(k), math.inf, math.inf),)
        setting = Setting("graph", 1, self.glance_work(k), attempts)
        return self.search(queries, k, setting, None, threads)[0]

    def glance_work(self, k: int) -> float:
        return self._guessed_work(self._quick_walk(k))

    def before_exact(self, setting: Setting, exact_work: float) -> Setting:
        """Without the later attempts that would cost about as much as an exact answer."""
        first, *later = setting.attempts
        cheap = (each for each in later if _NOVEL * self._guessed_work(each.walk) < exact_work)
        return setting._replace(attempts=(first, *cheap))

    def _guessed_work(self, walk: Walk) -> float:
        return self.work_of(walk, costs.CODES_A_STEP * walk.beams[0].most)

    def _quick_walk(self, k: int) -> Walk:
        walk = Walk(2, 20, (BeamWidth(k, k, 2 * k + 16, 1.0),), k + k // 2 + 2)
        return walk._replace(entry_points=20 + k, lists=4.0) if self.inverted_file else walk

    def encode(self, queries: np.ndarray) -> Encoded:
        return Encoded(
            self.forest.values(queries),
            *self.quantizer.encode(queries),
            self.novelty.levels(queries),
        )

    def walk(self, queries: Encoded, walk: Walk, hidden: np.ndarray = NOBODY) -> Walked:
        if self.inverted_file and walk.lists:
            scan = self.inverted_file.scan
            entry_points = scan(queries.codes, queries.levels, walk.lists, walk.entry_points)
        else:
            entry_points = self.forest.trees.probe(queries.hashes, walk.trees, walk.entry_points)
        return self.graph.walk(
            queries.codes, entry_points, walk.beams, walk.candidates, queries.levels, hidden
        )

    def native_plan(self, k: int, attempts: tuple[Attempt, ...]) -> "_native.kernels.GraphPlan":
        walk, look_up = attempts[0].walk, None
        if walk.listed_share:
            look_up = self._member_rows if walk.lists else self.collection.vertex_of_row
        tolerances = [attempt[1:] for attempt in attempts]
        return _native.kernels.graph_plan(self._native, k, walk, tolerances, look_up)

    def _search(
        self,
        queries: np.ndarray,
        k: int,
        attempts: tuple[Attempt, ...],
        allowed: np.ndarray | None,
        entry_points: np.ndarray | None = None,
    ) -> tuple[Answers, np.ndarray | None]:
        table, start = queries, None
        if queries.ndim > 2 or entry_points is not None:  # the native code starts vectors itself
            start = self._start(queries, attempts[0].walk, entry_points)
            table = widened(queries, self.collection.points)
        rows, distances, evaluations, doubts = _native.kernels.search_graph(
            self.native_plan(k, attempts), table, start, allowed
        )
        answers = Answers(rows, distances, evaluations)
        if doubts is None:
            return answers, None
        doubtful = doubts > 0
        for needed in range(1, len(attempts)):
            if len(again := np.flatnonzero(doubts == needed)):
                better, still = self._search(queries[again], k, attempts[needed:], allowed)
                rows[again], distances[again] = better.rows, better.distances
                evaluations[again] += better.evaluations
                doubtful[again] = False if still is None else still
        return answers, doubtful if doubtful.any() else None

    def _start(
        self, queries: np.ndarray, walk: Walk, entry_points: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        (codes, lost), levels = self.quantizer.encode(queries), self.novelty.levels(queries)
        if walk.listed_share:
            entry_points = np.empty((len(queries), 0), np.int32)
        elif self.inverted_file and walk.lists:
            entry_points = self.inverted_file.scan(codes, levels, walk.lists, walk.entry_points)
        elif entry_points is None:
            entry_points = self.forest.trees.probe(self.forest.values(queries), *walk[:2])
        return codes, lost, levels, entry_points

    @cached_property
    def _member_rows(self) -> np.ndarray:
        """Of the inverted file, with their bits inverted where they have copies."""
        assert self.inverted_file
        rows = self.collection.rows.take(self.inverted_file.members.ravel(), mode="clip")
        next_copy = self.collection.next_copy
        return np.where(next_copy[rows] == NONE, rows, ~rows) if len(next_copy) else rows

    @cached_property
    def _native(self) -> "_native.kernels.GraphIndex":
        collection, graph, quantizer = self.collection, self.graph, self.quantizer
        grid = quantizer.offsets, quantizer.scales, quantizer.scale, quantizer.resolution
        file = self.inverted_file.native if self.inverted_file else None
        return _native.kernels.graph_index(
            collection.native, collection.rows, graph.codes, graph.norm, graph.edges, grid,
            self.novelty.arrays, self.novelty.thresholds, self.forest.trees,
            self.forest.vector_hasher, file,
        )  # fmt: skip

    @property
    def nbytes(self) -> int:
        return self.graph.codes.nbytes + self.graph.edges.nbytes

    def to_document(self) -> dict[str, Any]:
        return {
            "quantizer": self.quantizer.to_document(),
            "codes": self.graph.codes,
            "edges": self.graph.edges,
            "novelty": self.novelty.to_document(),
            "calibration": self.calibration.to_document(),
            "inverted_file": self.inverted_file and self.inverted_file.to_document(),
            "coverage": self.coverage and self.coverage.to_document(),
        }

    @classmethod
    def from_document(
        cls, collection: Collection, forest: HashForest, document: dict[str, Any]
    ) -> Self:
        if forest.projections is None:
            raise ValueError("the graph has no forest to enter by")
        quantizer = Quantizer.from_document(collection.space, document["quantizer"])
        shape = collection.vertices, quantizer.width
        codes = array_field(document, "codes", quantizer.dtype, shape)
        graph = Graph(
            codes, quantizer.norm, array_field(document, "edges", np.int32, (shape[0], None))
        )
        calibration = Calibration.from_document(document["calibration"])
        novelty = Novelty.from_document(quantizer.coordinates, document["novelty"])
        file, coverage = document.get("inverted_file"), document.get("coverage")
        file = file and InvertedFile.from_document(codes, file)
        coverage = coverage and Calibration.from_document(coverage)
        return cls(collection, forest, quantizer, graph, novelty, calibration, file, coverage)


def _in_blocks(
    search: Callable[[slice], tuple[Answers, np.ndarray | None]],
    queries: np.ndarray,
    work: float,
    threads: int,
) -> tuple[Answers, np.ndarray | None]:
    doubtful = np.zeros(len(queries), bool)

    def answer(block: slice) -> Answers:
        answers, flags = search(block)
        doubtful[block] = False if flags is None else flags
        return answers

    answers = in_blocks(answer, queries, 1 + work, _QUERIES_A_BLOCK, threads, _VALUES_A_BLOCK)
    return answers, doubtful if doubtful.any() else None
