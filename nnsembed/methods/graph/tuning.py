"""Choosing the graph's way in, and measuring what each recall costs by it."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from nnsembed.arrays import Answers
from nnsembed.methods.graph.linking import TREES
from nnsembed.methods.graph.settings import Settings
from nnsembed.methods.graph.walker import Walker
from nnsembed.methods.graph.walks import BeamWidth, Walk, walk_for
from nnsembed.model.model import LEAF_SIZE, Model
from nnsembed.planning.method import Builder
from nnsembed.planning.plans import DEFAULT_K, Request, in_blocks
from nnsembed.planning.probes import Probes
from nnsembed.recall.calibration import Sweep, measure_curve, neighbour_growth, recall_bound
from nnsembed.recall.curves import Calibration, Curve
from nnsembed.recall.truth import Truth, WideSearch

_LOW_EFFORTS, _EFFORT_STEP, _MOST_EFFORT = (0.3, 0.6), 1.6, 2500
_COVERAGE_STEPS = 10
_WIDE_TREES = 128
_PROMISING_HITS = 0.17  # The first trees' leaves must hold this share of the nearest neighbours.


def probes_for(walker: Walker, builder: Builder) -> Probes:
    def candidates(probes: Probes, count: int) -> np.ndarray:
        walk = walk_for("graph", count, 1, 0, 0)
        return walker.walk(walker.encode(probes.points), walk, probes.hidden).vertices

    if (given := builder.job.sample) is not None:
        return Probes.given(given)
    return Probes.from_collection(walker.collection, candidates, builder.rng)


def wide_search(walker: Walker, threads: int) -> WideSearch:
    return partial(_search_widely, walker, threads)


def tuned(walker: Walker, truths: list[Truth], builder: Builder) -> Settings:
    """Measure each k by the cheaper way in. The walker may gain trees, if they are cheaper yet."""
    if not truths:
        return Settings(walker, Calibration(0.0, []), None)

    def price(curve: Curve, recall: float = 0.95) -> float:
        exact_cost = builder.methods.exact.plan(Request(curve.k)).cost
        return min(exact_cost, curve.at(curve.effort_for(recall), curve.costs))

    growth, coverage = neighbour_growth(truths), None
    usual = min(truths, key=lambda truth: abs(math.log(truth.k / DEFAULT_K)))
    best = curve_of(walker, usual, "graph", growth, builder)
    if walker.inverted_file:
        coverage = Calibration(growth, [_coverage(walker, truth) for truth in truths])
        rival = curve_of(walker, usual, "lists", growth, builder)
        best = min(best, rival, key=lambda curve: price(curve) * price(curve, 0.99))
    with builder.progress.stage("calibrating", len(truths)):
        curves = []
        for truth in truths:
            is_known = truth is usual
            curves.append(
                best if is_known else curve_of(walker, truth, best.route, growth, builder)
            )
            builder.progress.advance()
    if _trees_promise_more(walker, truths[0], price(curves[0])):
        with builder.progress.stage("growing a wider forest"):
            model = Model.grow(
                builder.embedding, walker.collection, _WIDE_TREES, builder.rng, builder.threads
            )
            wide = replace(walker, model=model)
            # Leaves hold fewer of the neighbours as k grows, so the first loss is the last try.
            for place, truth in enumerate(truths):
                rival = curve_of(wide, truth, "forest", growth, builder)
                if price(rival) >= price(curves[place]):
                    break
                walker, curves[place] = wide, rival
    return Settings(walker, Calibration(growth, curves), coverage)


def curve_of(walker: Walker, truth: Truth, route: str, growth: float, builder: Builder) -> Curve:
    encoded, hidden = walker.encode(truth.probes.points), truth.probes.hidden

    def rank(block: slice, effort: float, longest: int) -> tuple[np.ndarray, np.ndarray]:
        walk = walk_for(route, truth.k, effort, growth, longest)
        found = walker.walk(encoded.part(block), walk, hidden[block])
        return found.vertices, walker.cost(walk._replace(candidates=0), found.evaluations)

    efforts = ((effort, 3 * truth.k + 2 * round(effort) + 8) for effort in _efforts(truth.k, route))
    is_proxy = walker.quantizer.coordinates.p != walker.collection.space.p
    return measure_curve(Sweep(route, efforts, rank, is_proxy), truth, builder)


def _efforts(k: int, route: str) -> Iterator[float]:
    yield from _LOW_EFFORTS if k >= 10 and route != "lists" else ()
    effort = 1
    while effort <= _MOST_EFFORT + 2 * k:
        yield effort
        step = 1 + k // 128 if route == "lists" else 3 + k // 8
        effort = max(effort + step, round(effort * _EFFORT_STEP))


def _coverage(walker: Walker, truth: Truth) -> Curve:
    """Measure the share of the neighbours that a query's lists hold, as their number rises."""
    file, rows = walker.inverted_file, truth.nearest.rows[:, : truth.k]
    assert file is not None
    _, codes, levels = walker.encode(truth.probes.points)
    assignments = file.assignments()[truth.collection.vertex_of_row[rows]]
    efforts, recalls = list[float](), list[float]()
    for lists in np.geomspace(1, len(file.sizes), _COVERAGE_STEPS).tolist():
        held = np.take_along_axis(file.chosen(codes, levels, lists), assignments, axis=1)
        efforts.append(lists)
        recalls.append(max([recall_bound(held.mean(axis=1), truth), *recalls]))
        if held.all():
            break
    ones = [1.0] * len(efforts)
    return Curve(truth.k, "lists", len(rows), 0.0, 0.0, efforts, ones, recalls, ones)


def _trees_promise_more(walker: Walker, truth: Truth, price: float) -> bool:
    """Whether the graph is dearer than a wide forest could be, and leaves do hold neighbours.

    That is so where l_p and l_2 disagree: a neighbour's neighbours then say little about it.
    """
    leaves = walk_for("forest", 1, TREES * LEAF_SIZE, 0, 1)
    if price < walker.cost(leaves, _WIDE_TREES * LEAF_SIZE / 3):
        return False
    model = walker.model
    mates = model.trees.probe(model.values(truth.probes.points), TREES, leaves.entry_points)
    hits = truth.hits(slice(None), mates).sum(axis=1).clip(None, truth.k)
    return hits.mean() >= _PROMISING_HITS * truth.k


def _search_widely(walker: Walker, threads: int, probes: Probes, k: int, breadth: int) -> Answers:
    width, collection = breadth * (256 + 2 * k), walker.collection
    beam, blind = BeamWidth(1, width, 2 * width, 1.0), collection.without_copies()
    walk = Walk(walker.model.trees.size, 256, (beam,), width + 2 * k)

    def answer(block: slice) -> Answers:
        some = probes.part(block)
        found = walker.walk(walker.encode(some.points), walk, some.hidden).vertices
        return blind.rerank(some.points, collection.rows_of(found), k + 1)

    return in_blocks(answer, probes.points, walker.cost(walk, 10 * beam.most), 64, threads)
