"""Measuring recall against effort on sample queries."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from nnsembed.methods.graph.curves import Curve
from nnsembed.methods.graph.inverted_file import InvertedFile
from nnsembed.methods.graph.search import GraphSearch
from nnsembed.methods.graph.walks import Route, Walk, walk_for
from nnsembed.methods.protocol import USUAL_K
from nnsembed.parallel import blocks, ordered_map
from nnsembed.planning.truth import Truth

_LOW_EFFORTS, _EFFORT_STEP = (0.3, 0.6), 1.6
_MOST_EFFORT = 2500
_COVERAGE_STEPS = 10
_WORK_A_TRIAL, _FEWEST_PROBES = 4e8, 128
_ENOUGH_RECALL = 0.996
# On the candidates. Where the codes' norm only stands in for the true one, as for matrices, new
# queries needed a quarter more than the data's own points, and missed their very nearest
# neighbours that much more often.
_MARGIN, _PROXY_MARGIN = 1.05, 1.3
# A recall is stated this many standard errors low: the first at least, and the second less the
# shortfall that is tolerated. Users check it on a sample too, which adds an error as large.
_LEAST_CONFIDENCE, _CONFIDENCE, _TOLERANCE = 0.5, 3.0, 0.01


class _Trial(NamedTuple):
    effort: float
    candidates: float
    recall: float
    work: float


def measure_curve(
    graph: GraphSearch, truth: Truth, route: Route, growth: float, exact_work: float, threads: int
) -> Curve:
    """Raise the effort until recall is all but perfect, or an exact answer would be cheaper."""
    count = len(truth.radii)
    trials: list[_Trial] = []
    for effort in _efforts(truth.k, route):
        longest = 3 * truth.k + 2 * round(effort) + 8
        if trials:  # a long list of candidates slows the walk
            longest = min(longest, 3 * round(trials[-1].candidates) + 16)
        walk = walk_for(route, truth.k, effort, growth, min(longest, graph.collection.vertices))
        affordable = int(_WORK_A_TRIAL / trials[-1].work) if trials else count
        sample = truth.cut(probes=max(_FEWEST_PROBES, affordable))
        trials.append(_try(graph, sample, effort, walk, threads))
        if trials[-1].work > exact_work / 1.5 or _has_levelled_off(trials, sample):
            break
    efforts, candidates, recalls, works = np.array(trials).T
    if truth.k < USUAL_K and _walks_in_another_norm(graph):
        recalls = np.maximum(0, 1 - _PROXY_MARGIN * (1 - recalls))
    median, high = np.sort(truth.radii)[count * np.array([50, 99]) // 100].tolist()
    tail = math.sqrt(high / median) if 0 < high < 16 * median else 4  # a wide spread goes further
    return Curve(
        k=truth.k,
        route=route,
        queries=count,
        distance=median,
        far_distance=high * tail,
        efforts=efforts.tolist(),
        candidates=np.maximum.accumulate(candidates).tolist(),
        recalls=np.maximum.accumulate(recalls).tolist(),
        works=works.tolist(),
    )


def measure_coverage(file: InvertedFile, truth: Truth) -> Curve:
    """The share of the neighbours that a query's lists hold, as their number rises."""
    encoded, rows = truth.probes.encoded, truth.nearest.rows[:, : truth.k]
    homes = file.homes()[truth.collection.vertex_of_row[rows]]
    efforts: list[float] = []
    recalls: list[float] = []
    for lists in np.geomspace(1, len(file.sizes), _COVERAGE_STEPS).tolist():
        held = np.take_along_axis(file.chosen(encoded.codes, encoded.levels, lists), homes, axis=1)
        efforts.append(lists)
        recalls.append(max([_lower_bound(held.mean(axis=1), truth), *recalls]))
        if held.all():
            break
    ones = [1.0] * len(efforts)
    return Curve(truth.k, "lists", len(rows), 0.0, 0.0, efforts, ones, recalls, ones)


def neighbour_growth(truth: Truth) -> float:
    """The power of j that the j-th neighbour's distance follows, over the last tenfold of ranks."""
    near = max(1, truth.k // 10)
    with np.errstate(all="ignore"):
        powers = np.log(truth.radii / truth.nearest.distances[:, near - 1]) / math.log(
            truth.k / near
        )
    return float(np.clip(np.median(np.nan_to_num(powers, posinf=1)), 0, 1))


def _efforts(k: int, route: Route) -> Iterator[float]:
    yield from _LOW_EFFORTS if k >= 10 and route != "lists" else ()
    effort = 1
    while effort <= _MOST_EFFORT + 2 * k:
        yield effort
        step = 1 + k // 128 if route == "lists" else 3 + k // 8
        effort = max(effort + step, round(effort * _EFFORT_STEP))


def _has_levelled_off(trials: list[_Trial], truth: Truth) -> bool:
    recall = trials[-1].recall
    if recall >= min(_ENOUGH_RECALL, _lower_bound(np.ones(len(truth.radii)), truth)):
        return True
    return recall > 0.97 and len(trials) > 3 and 1 - recall > 0.9 * (1 - trials[-4].recall)


def _try(graph: GraphSearch, truth: Truth, effort: float, walk: Walk, threads: int) -> _Trial:
    """One walk for each probe gives the recall of every number of candidates."""
    k = truth.k

    def attempt(block: slice) -> tuple[np.ndarray, np.ndarray]:
        probes = truth.probes.part(block)
        found = graph.walk(probes.encoded, walk, probes.hidden)
        return truth.hits(block, found.vertices), found.evaluations

    size = int(max(1, min(250, 2e8 // graph.work_of(walk, 30 * walk.candidates))))
    hits, evaluations = map(
        np.concatenate,
        zip(*ordered_map(attempt, blocks(len(truth.radii), size), threads), strict=True),
    )
    recalls = np.minimum(np.cumsum(hits, axis=1), k)[:, k - 1 :] / k
    lengths = np.arange(k, walk.candidates + 1)
    walking = graph.work_of(walk._replace(candidates=0), evaluations.mean())
    works = walking + lengths * graph.collection.space.distance_work
    # More effort cuts the misses about as the square of the work, which sets the rate of exchange.
    best = int(np.argmin((1 + 3e-4 - recalls.mean(axis=0)) * works**2))
    # The best length is where this sample's luck ran out, so others get a little more.
    candidates = (_PROXY_MARGIN if _walks_in_another_norm(graph) else _MARGIN) * lengths[best] + 0.4
    return _Trial(effort, candidates, _lower_bound(recalls[:, best], truth), works[best])


def _walks_in_another_norm(graph: GraphSearch) -> bool:
    return graph.quantizer.coordinates.p != graph.collection.space.p


def _lower_bound(recalls: np.ndarray, truth: Truth) -> float:
    """The mean, less a margin for its error, and less a miss that the sample was spared."""
    error = recalls.std() / math.sqrt(len(recalls))
    margin = max(_LEAST_CONFIDENCE * error, min(_CONFIDENCE * error - _TOLERANCE, 2 * error))
    unseen = 1 / (len(recalls) * math.sqrt(truth.k))
    return max(0.0, float(recalls.mean() - margin - unseen - truth.doubt))
