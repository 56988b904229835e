"""Measuring what each recall costs on a graph, within a budget of work."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from nnsembed.methods.forest.hash_forest import LEAF_SIZE, HashForest
from nnsembed.methods.graph.building import TREES
from nnsembed.methods.graph.curves import Calibration, Curve
from nnsembed.methods.graph.search import GraphSearch
from nnsembed.methods.graph.walks import Route, walk_for
from nnsembed.methods.protocol import USUAL_K, Request
from nnsembed.planning.methods import Methods
from nnsembed.planning.probes import MOST_PROBES, Probes
from nnsembed.planning.trials import measure_coverage, measure_curve, neighbour_growth
from nnsembed.planning.truth import FEWEST_EXACT, Truth
from nnsembed.progress import Progress

# The ranks to calibrate, which share their true neighbours, and how many probes they get. A larger
# k averages over more neighbours.
RANKS = {(1, 3, 10): MOST_PROBES, (30, 100): 128, (300, 1000): 32}
# The work allowed for each group's true neighbours: a share of the graph's, but no less than this.
_BUDGET_SHARE, _LEAST_BUDGET = 0.1, 4e8
_WIDE_TREES = 128
_PROMISING_HITS = 0.17  # of nearest neighbours, in the leaves of the first trees


def usable_ranks(ranks: tuple[int, ...], vertices: int) -> list[int]:
    """Near a tenth of the points, no search beats the scan."""
    return [k for k in ranks if k + 2 <= vertices and (k <= 10 or 10 * k <= vertices)]


def least_calibration_work(exact_work: float) -> float:
    return _LEAST_BUDGET + 4 * FEWEST_EXACT * exact_work


def calibrate(
    graph: GraphSearch,
    exact: Methods,
    queries: np.ndarray | None,
    rng: "np.random.Generator",
    threads: int,
    progress: Progress,
) -> GraphSearch:
    """Measure recall on `queries`, or on indexed points. The graph's forest may gain trees."""

    def curve_of(search: GraphSearch, truth: Truth, route: Route) -> Curve:
        return measure_curve(search, truth, route, growth, exact_work(truth.k), threads)

    def exact_work(k: int) -> float:
        return exact.plan(Request(k)).exact.work(Request(k))

    def price(curve: Curve, recall: float = 0.95) -> float:
        return min(exact_work(curve.k), curve.work_at(curve.effort_for(recall)))

    if queries is not None:
        graph = replace(graph, novelty=graph.novelty.for_queries(queries))
    with progress.stage("finding true neighbours"):
        probes = Probes.from_index(graph, rng) if queries is None else Probes.given(graph, queries)
        truths = list(_truths(replace(exact, graph=graph).without_copies(), probes, threads))[::-1]
    growth = neighbour_growth([truth for truth in truths if truth.k <= 100][-1])
    usual = [truth for truth in truths if truth.k <= USUAL_K][-1]
    best = curve_of(graph, usual, "graph")
    if file := graph.inverted_file:
        graph = replace(
            graph, coverage=Calibration(growth, [measure_coverage(file, truth) for truth in truths])
        )
        rival = curve_of(graph, usual, "lists")
        best = min(best, rival, key=lambda curve: price(curve) * price(curve, 0.99))
    with progress.stage("calibrating", len(truths)):
        curves = []
        for truth in truths:
            curves.append(best if truth is usual else curve_of(graph, truth, best.route))
            progress.advance()
    if _trees_promise_more(graph, truths[0], price(curves[0])):
        with progress.stage("growing a wider forest"):
            forest = HashForest.grow(
                graph.forest.embedding, graph.collection, _WIDE_TREES, rng, threads
            )
            wide = replace(graph, forest=forest)
            probes = probes._replace(encoded=wide.encode(probes.points))
            # Leaves hold fewer of the neighbours as k grows, so the first loss is the last try.
            for place, truth in enumerate(truths):
                same = replace(truth, probes=probes.part(slice(len(truth.radii))))
                if price(rival := curve_of(wide, same, "forest")) >= price(curves[place]):
                    break
                graph, curves[place] = wide, rival
    return replace(graph, calibration=Calibration(growth, curves))


def calibrated_for(
    k: int, route: Route, methods: Methods, queries: np.ndarray | None, threads: int
) -> GraphSearch:
    """The graph of `methods`, with a curve for this k alone, if one can be measured."""
    graph, vertices = methods.graph, methods.collection.vertices
    assert graph is not None
    count = next((count for ranks, count in RANKS.items() if k <= 2 * ranks[-1]), 0)
    if not (count and usable_ranks((k,), vertices)):
        return graph
    rng = np.random.default_rng(0)
    probes = Probes.from_index(graph, rng) if queries is None else Probes.given(graph, queries)
    truth = Truth.find(
        methods.without_copies(), probes.part(slice(count)), k, None, _LEAST_BUDGET, threads
    )
    growth, exact_work = graph.calibration.growth, methods.plan(Request(k)).exact.work(Request(k))
    curve = measure_curve(graph, truth, route, growth, exact_work, threads)
    return replace(graph, calibration=Calibration(growth, [curve]))


def _truths(methods: Methods, probes: Probes, threads: int) -> Iterator[Truth]:
    """By falling k."""
    truth, collection = None, methods.collection
    budget = max(_LEAST_BUDGET, _BUDGET_SHARE * GraphSearch.build_work(collection))
    for ranks, count in reversed(RANKS.items()):
        if usable := usable_ranks(ranks, collection.vertices):
            truth = Truth.find(
                methods, probes.part(slice(count)), usable[-1], truth, budget, threads
            )
            yield from (truth.cut(k=k) for k in reversed(usable))


def _trees_promise_more(graph: GraphSearch, truth: Truth, price: float) -> bool:
    """Whether the graph is dearer than a wide forest could be, and leaves do hold neighbours.

    That is so where l_p and l_2 disagree: a neighbour's neighbours then say little about it.
    """
    leaves = walk_for("forest", 1, TREES * LEAF_SIZE, 0, 1)
    if price < graph.work_of(leaves, _WIDE_TREES * LEAF_SIZE / 2):
        return False
    mates = graph.forest.trees.probe(truth.probes.encoded.hashes, TREES, leaves.entry_points)
    return truth.hits(slice(None), mates).any(axis=1).mean() >= _PROMISING_HITS
