"""The neighbour graph: linking it from a join or a forest, and mending it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nnsembed import _native
from nnsembed.arrays import NONE, aligned_empty, aligned_join
from nnsembed.methods.graph.walks import BeamWidth, Graph
from nnsembed.model.trees import Forest
from nnsembed.parallel import blocks, for_each
from nnsembed.planning.method import Builder
from nnsembed.progress import Progress

DEGREE = 32
_RATIO = 1.06  # see _native/graph/link.hpp


class _Round(NamedTuple):
    """Every vertex walks from its leaf-mates, and chooses its edges among what it finds.

    A walk from its own edges would only search again where it has searched before.
    """

    trees: slice
    mates: int  # in each tree
    steps: int
    candidates: int
    is_optional: bool = False  # it runs only if a sample gains by it


# A walk is only as good as the graph under it, so two quick rounds precede the thorough ones.
_LAST_ROUNDS = (
    _Round(slice(2, 4), 8, 48, 56, is_optional=True),
    _Round(slice(1, 3), 8, 48, 56, is_optional=True),
)
_BY_LEAVES = (
    _Round(slice(0, 4), 16, 0, 12),
    _Round(slice(2, 4), 8, 10, 24),
    _Round(slice(0, 2), 8, 24, 40),
    *_LAST_ROUNDS,
)
# One round that only prunes a join's neighbours does as well as the first three of those.
_BY_JOIN = (_Round(slice(0), 0, 0, 48), *_LAST_ROUNDS)
TREES = 4
_NEIGHBOURS_IN_ORDER = 64  # the vertices are sorted by clusters, so these serve as leaf-mates too
_TRIED_VERTICES, _WATCHED_RANK = 512, 8
_LEAST_GAIN = 0.3  # the share of vertices that a later round must bring nearer neighbours
# After a join, a round's gain times the queries for each vertex must reach the first of these.
# Under another p than 2, a walk finds much that the queries never miss, so it must gain the second.
_REPAYING_GAIN, _LEAST_GAIN_BEYOND_L2 = 1.5, 0.6


def build_graph(
    codes: np.ndarray,
    norm: tuple[float, float],
    forest: Forest,
    joined: np.ndarray | None,
    builder: Builder,
) -> Graph:
    """Link the vertices, starting from each one's `joined` neighbours if those were found."""
    graph = Graph(codes, norm, aligned_empty((len(codes), DEGREE), np.int32))
    graph.edges.fill(NONE)
    least_gain = _LEAST_GAIN
    if joined is not None:
        repaying = _REPAYING_GAIN * len(codes) / builder.job.queries
        least_gain = max(repaying, _LEAST_GAIN / 2 if norm[0] == 2 else _LEAST_GAIN_BEYOND_L2)
    with builder.progress.stage("linking the graph", len(_BY_LEAVES) * len(codes)):
        vertices = np.arange(len(codes), dtype=np.int32)
        _link(graph, vertices, forest, builder.threads, builder.progress, joined, least_gain)
    return graph


def shrink_graph(graph: Graph, numbers: np.ndarray, forest: Forest, threads: int) -> Graph:
    """With vertices renumbered. Those that become NONE leave their edges to their neighbours."""
    kept = numbers != NONE
    renumber = np.append(numbers, np.int32(NONE))  # so that padding stays padding
    old = graph.edges[kept]
    edges = renumber[old]
    is_lost = (old != NONE) & (edges == NONE)
    heirs, places = np.nonzero(is_lost)
    # The ways on from a lost vertex are shared out, so that its neighbours do not all take one.
    legacies = renumber[graph.edges[old[heirs, places], (heirs + places) % (DEGREE // 2)]]
    is_new = (legacies != heirs) & (edges[heirs] != legacies[:, None]).all(axis=1)
    edges[heirs[is_new], places[is_new]] = legacies[is_new]
    edges = np.take_along_axis(edges, np.argsort(is_lost, axis=1, kind="stable"), axis=1)
    shrunk = Graph(
        aligned_join(graph.codes[kept]), graph.norm, aligned_empty(edges.shape, np.int32)
    )
    _native.kernels.add_ways_back(edges, shrunk.edges)
    # Where a whole region went, the survivors must find new neighbours further away.
    bereft = np.flatnonzero(3 * is_lost.sum(axis=1) > (old != NONE).sum(axis=1))
    if len(bereft):
        _link(shrunk, bereft.astype(np.int32), forest, threads, Progress())
    return shrunk


class _LeafMates:
    """The vertices that stand beside a vertex in the leaf order of some trees."""

    def __init__(self, members: np.ndarray, count: int) -> None:
        count = min(count, members.shape[1])
        self._windows = np.lib.stride_tricks.sliding_window_view(members, count, axis=1)
        self._starts = np.empty(members.shape[::-1], np.int32)
        for tree, order in enumerate(members):
            self._starts[order, tree] = (np.arange(len(order)) - count // 2).clip(
                0, len(order) - count
            )

    def of(self, vertices: np.ndarray) -> np.ndarray:
        trees = np.arange(len(self._windows))
        return self._windows[trees, self._starts[vertices]].reshape(len(vertices), -1)


def _link(
    graph: Graph,
    vertices: np.ndarray,
    forest: Forest,
    threads: int,
    progress: Progress,
    joined: np.ndarray | None = None,
    least_gain: float = _LEAST_GAIN,
) -> None:
    """The graph stands still while edges are chosen, so the result does not depend on threads."""
    chosen, scores = graph.edges.copy(), np.full(len(graph.edges), np.inf, np.float32)
    size = max(4, min(1024, (1 << 19) // graph.codes[0].nbytes))
    tried = vertices[:: len(vertices) // _TRIED_VERTICES + 1]
    for round_ in _BY_LEAVES if joined is None else _BY_JOIN:
        if round_.is_optional and least_gain > 1:
            break
        choose = _chooser(graph, forest, joined, round_)
        if round_.is_optional and np.mean(choose(tried)[1] < scores[tried]) < least_gain:
            break

        def choose_for(block: slice, choose: _Chooser = choose) -> None:
            some = vertices[block]
            chosen[some], scores[some] = choose(some)
            progress.advance(len(some))

        for_each(choose_for, blocks(len(vertices), size), threads)
        _native.kernels.add_ways_back(chosen, graph.edges)


# From vertices to their new edges, and the score of each one's neighbour at the watched rank.
_Chooser = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def _chooser(graph: Graph, forest: Forest, joined: np.ndarray | None, round_: _Round) -> _Chooser:
    sources: list[Callable[[np.ndarray], np.ndarray]] = []
    if round_.mates:
        sources.append(_LeafMates(forest.members[round_.trees], round_.mates).of)
    if not round_.steps:
        order = np.arange(len(graph.edges), dtype=np.int32)
        in_order = _LeafMates(order[None], _NEIGHBOURS_IN_ORDER).of
        sources.append(in_order if joined is None else joined.__getitem__)
    beam = BeamWidth(1, max(1, round_.steps), round_.steps, 1.0)

    def choose(vertices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        entry_points = np.hstack([source(vertices) for source in sources])
        edges = np.empty((len(vertices), DEGREE), np.int32)
        scores = np.empty((len(vertices), _WATCHED_RANK), np.float32)
        _native.kernels.link(
            graph.codes, graph.norm, graph.edges, vertices, entry_points, beam, round_.candidates,
            _RATIO, edges, scores,
        )  # fmt: skip
        return edges, scores[:, -1]

    return choose
