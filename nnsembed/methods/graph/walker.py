"""A graph with all that a query needs: enter by lists or trees, walk on codes, and re-rank."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from nnsembed import _native, costs
from nnsembed.arrays import NONE, Answers
from nnsembed.methods.graph.inverted_file import InvertedFile
from nnsembed.methods.graph.novelty import Novelty
from nnsembed.methods.graph.quantizer import Quantizer
from nnsembed.methods.graph.walks import NOBODY, Attempt, Graph, Setting, Walk, Walked
from nnsembed.model.model import Model
from nnsembed.planning.plans import Batch
from nnsembed.recall.top_k import Tentative, tentative_in_blocks
from nnsembed.spaces.base import widened
from nnsembed.spaces.collection import Collection
from nnsembed.storage.container import array_field

_QUERIES_PER_BLOCK = 1024  # They share each list of the inverted file while it is in cache.


class Encoded(NamedTuple):
    """Queries as the forest and the graph see them."""

    hashes: np.ndarray
    codes: np.ndarray
    levels: np.ndarray  # These say how far out of distribution each one lies.

    def part(self, chosen: slice | np.ndarray) -> Self:
        return type(self)(*(array[chosen] for array in self))


def visiting_cost(code_bytes: float) -> float:
    """Price a code that a walk fetches and scores."""
    return costs.NS_PER_VISITED_CODE + costs.NS_PER_CODE_BYTE * code_bytes


def encoding_cost(collection: Collection) -> float:
    width = collection.points[0].size
    return costs.NS_PER_ENCODED_QUERY + costs.NS_PER_ENCODED_QUERY_COORDINATE * width


def descending_cost(collection: Collection, trees: int) -> float:
    """Price embedding a query, encoding it and sending it down so many trees."""
    preparing = collection.space.embedding_cost + encoding_cost(collection)
    return preparing + costs.NS_PER_TREE_DESCENT * trees


@dataclass(frozen=True, eq=False)
class Walker:
    collection: Collection
    model: Model
    quantizer: Quantizer
    graph: Graph
    novelty: Novelty
    inverted_file: InvertedFile | None = None

    def cost(self, walk: Walk, evaluations: Any) -> Any:
        """Price a query that scores so many codes, or an array of such queries."""
        collection = self.collection
        if self.inverted_file and walk.entry_points and walk.lists:
            scanning = self.inverted_file.cost(walk.lists, walk.entry_points)
            entering = encoding_cost(collection) + scanning
        else:
            entering = descending_cost(collection, min(walk.trees, self.model.trees.size))
        each = visiting_cost(self.graph.codes[0].nbytes)
        each += costs.NS_PER_BEAM_PLACE * walk.beams[0].most
        return entering + evaluations * each + walk.candidates * collection.space.distance_cost

    def guessed_cost(self, walk: Walk) -> float:
        """Price a walk that has not been measured."""
        return self.cost(walk, costs.CODES_PER_WALK_STEP * walk.beams[0].most)

    def search(self, k: int, setting: Setting, batch: Batch) -> Tentative:
        attempts = setting.attempts if batch.may_retry else setting.attempts[:1]

        def search(block: slice) -> Tentative:
            return self._search(batch.queries[block], k, attempts, batch.allowed)

        return tentative_in_blocks(
            search, batch.queries, setting.cost, _QUERIES_PER_BLOCK, batch.threads
        )

    def search_own(self, vertices: np.ndarray, k: int, setting: Setting, threads: int) -> Tentative:
        """Search for vertices, which start from their own edges on the graph route."""
        points, rows = self.collection.points, self.collection.rows[vertices]

        def search(block: slice) -> Tentative:
            starts = vertices[block, None] if setting.route == "graph" else None
            return self._search(points[rows[block]], k, setting.attempts, None, starts)

        return tentative_in_blocks(
            search, points[: len(rows)], setting.cost, _QUERIES_PER_BLOCK, threads
        )

    def encode(self, queries: np.ndarray) -> Encoded:
        codes, _ = self.quantizer.encode(queries)
        return Encoded(self.model.values(queries), codes, self.novelty.levels(queries))

    def walk(self, queries: Encoded, walk: Walk, hidden: np.ndarray = NOBODY) -> Walked:
        """Find candidates by their codes alone, as a calibration needs them."""
        if self.inverted_file and walk.lists:
            scan = self.inverted_file.scan
            entry_points = scan(queries.codes, queries.levels, walk.lists, walk.entry_points)
        else:
            entry_points = self.model.trees.probe(queries.hashes, walk.trees, walk.entry_points)
        return self.graph.walk(
            queries.codes, entry_points, walk.beams, walk.candidates, queries.levels, hidden
        )

    def native_plan(self, k: int, attempts: tuple[Attempt, ...]) -> "_native.kernels.GraphPlan":
        walk, look_up = attempts[0].walk, None
        if walk.listed_share:
            look_up = self._member_rows if walk.lists else self.collection.vertex_of_row
        tolerances = [(attempt.clipping, *attempt.reach[:2]) for attempt in attempts]
        return _native.kernels.graph_plan(self._native, k, walk, tolerances, look_up)

    def _search(
        self,
        queries: np.ndarray,
        k: int,
        attempts: tuple[Attempt, ...],
        allowed: np.ndarray | None,
        entry_points: np.ndarray | None = None,
    ) -> Tentative:
        table, start, walk = queries, None, attempts[0].walk
        # Otherwise the kernel starts the queries itself.
        if queries.ndim > 2 or entry_points is not None or walk.is_sifting:
            start = self._start(queries, walk, allowed, entry_points)
            table = widened(queries, self.collection.points)
        rows, distances, evaluations, doubts = _native.kernels.search_graph(
            self.native_plan(k, attempts), table, start, allowed
        )
        answers = Answers(rows, distances, evaluations)
        if doubts is None:
            return Tentative(answers, None)
        doubtful = doubts > 0
        for needed in range(1, len(attempts)):
            if len(again := np.flatnonzero(doubts == needed)):
                better, still = self._search(queries[again], k, attempts[needed:], allowed)
                rows[again], distances[again] = better.rows, better.distances
                evaluations[again] += better.evaluations
                doubtful[again] = False if still is None else still
        return Tentative(answers, doubtful if doubtful.any() else None)

    def _start(
        self,
        queries: np.ndarray,
        walk: Walk,
        allowed: np.ndarray | None,
        entry_points: np.ndarray | None,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        (codes, lost), levels = self.quantizer.encode(queries), self.novelty.levels(queries)
        if walk.listed_share:
            entry_points = np.empty((len(queries), 0), np.int32)
        elif (file := self.inverted_file) and walk.lists:
            bitmap = file.bitmaps.of(self.collection, allowed if walk.is_sifting else None)
            entry_points = file.scan(codes, levels, walk.lists, walk.entry_points, bitmap)
        elif entry_points is None:
            entry_points = self.model.trees.probe(self.model.values(queries), *walk[:2])
        return codes, lost, levels, entry_points

    @cached_property
    def _member_rows(self) -> np.ndarray:
        """The rows of the lists' members, with their bits inverted where they have copies."""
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
            self.novelty.arrays, self.novelty.thresholds, self.model.trees,
            self.model.vector_hasher, file,
        )  # fmt: skip

    def to_document(self) -> dict[str, Any]:
        return {
            "quantizer": self.quantizer.to_document(),
            "codes": self.graph.codes,
            "edges": self.graph.edges,
            "novelty": self.novelty.to_document(),
            "inverted_file": self.inverted_file and self.inverted_file.to_document(),
        }

    @classmethod
    def from_document(
        cls, document: dict[str, Any], collection: Collection, model: Model | None
    ) -> Self:
        if model is None or model.projections is None:
            raise ValueError("the graph has no forest to enter by")
        quantizer = Quantizer.from_document(collection.space, document["quantizer"])
        shape = collection.vertices, quantizer.width
        codes = array_field(document, "codes", quantizer.dtype, shape)
        edges = array_field(document, "edges", np.int32, (shape[0], None))
        novelty = Novelty.from_document(quantizer.coordinates, document["novelty"])
        file = document["inverted_file"]
        file = file and InvertedFile.from_document(codes, file)
        return cls(collection, model, quantizer, Graph(codes, quantizer.norm, edges), novelty, file)
