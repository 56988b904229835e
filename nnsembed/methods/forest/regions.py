"""The nodes at which the guaranteed forest fits a new embedding, by the paper's weak reduction.

An embedding keeps points apart on average, but may collapse each of many far clusters. Such a node
finds its central point x*, and fits an embedding to the core around it. If that does no better, the
distance to x* is the embedding, and parts the node in two. It stretches nothing, so a query enters
every side that it is within the radius of, and no neighbour is lost.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nnsembed.arrays import Lists
from nnsembed.embeddings.weak import is_in_core, majority_radius
from nnsembed.methods.forest.geometry import Embedded, Embedding, Geometry, embed_all
from nnsembed.planning.job import Guarantee

Fit = Callable[[np.ndarray], Embedding]

NEIGHBOURHOOD = 32  # points; no embedding is fitted to fewer
_FEWEST_TO_FIT = 2 * NEIGHBOURHOOD
_CANDIDATES = 64  # for the central point
_DEEPEST = 64
# An embedding fails a node if a local one parts two of twelve neighbourhoods this much better. On
# Gaussian points the two differ by a tenth.
_PILOTS, _FAILURES, _GAIN = 12, 2, 1.4
_USELESS_GAP, _AMPLE_GAP = 2, 64  # in reaches: no hash parts the first, and any the second
_MOST_ASTRIDE = 0.25  # of a node's points, within the radius of both sides


class Split(NamedTuple):
    """The sides are later splits, or ~ the number of a region."""

    centre: int  # the row of x*
    inner_radius: float  # no point inside lies further from it
    outer_radius: float  # and none outside nearer
    inside: int
    outside: int


class Part(NamedTuple):
    """A region before its trees are grown."""

    geometry: Geometry
    embedded: Embedded | None  # None for a few points
    depth: int


def divide(
    geometry: Geometry,
    fit: Fit | None,
    guarantee: Guarantee,
    rng: "np.random.Generator",
    threads: int,
) -> tuple[list[Split], list[Part]]:
    """If the geometry's own embedding serves, there is no split and one part."""
    splits: list[Split] = []
    parts: list[Part] = []

    def visit(node: Geometry, depth: int) -> int:
        embedded = embed_all(node, threads) if depth == 0 else None
        settled = embedded and (fit is None or _separates(node, embedded, fit, guarantee.q, rng))
        if fit and not settled and len(node.rows) >= _FEWEST_TO_FIT:
            centre, radii = _central_point(node, rng)
            node = node._replace(embedding=fit(node.at(is_in_core(radii))))
            embedded = embed_all(node, threads)
            cut = _widest_cut(radii, guarantee.radius) if depth < _DEEPEST else None
            if cut and not _separates(node, embedded, fit, guarantee.q, rng):
                del embedded
                number, is_inside = len(splits), radii <= cut[0]
                splits.append(Split(centre, *cut, 0, 0))
                inside, outside = (
                    visit(node._replace(rows=node.rows[side]), depth + 1)
                    for side in (is_inside, ~is_inside)
                )
                splits[number] = Split(centre, *cut, inside, outside)
                return number
        parts.append(Part(node, embedded, depth))
        return ~(len(parts) - 1)

    visit(geometry, 0)
    return splits, parts


def _separates(
    node: Geometry, embedded: Embedded, fit: Fit, q: int, rng: "np.random.Generator"
) -> bool:
    """Whether near points lie about as far apart as an embedding of their own would put them."""
    if len(node.rows) < _FEWEST_TO_FIT:
        return True

    def typical_gap(images: Embedded, places: np.ndarray | slice) -> float:
        gaps = np.linalg.norm(np.diff(images.values[places].astype(float), axis=0), q, axis=1)
        return min(float(np.median(gaps)), _AMPLE_GAP) if images.unit < np.inf else 0

    failures = 0
    for pilot in rng.choice(len(node.rows), _PILOTS):
        near = np.sort(node.distances_from(pilot).argpartition(NEIGHBOURHOOD)[:NEIGHBOURHOOD])
        if _GAIN * (inherited := typical_gap(embedded, near)) < _AMPLE_GAP:
            local = node._replace(rows=node.rows[near], embedding=fit(node.at(near)))
            own = typical_gap(embed_all(local, 1), slice(None))
            failures += own > max(_USELESS_GAP, _GAIN * inherited)
    return failures < _FAILURES


def _central_point(node: Geometry, rng: "np.random.Generator") -> tuple[int, np.ndarray]:
    """The row of x*, which a sample finds, and its distance to each point."""
    sample = rng.choice(len(node.rows), _CANDIDATES, replace=False)
    table = node.measure(node.at(sample), Lists.of_rows(np.tile(sample, (len(sample), 1))), np.inf)
    centre = sample[np.argmin([majority_radius(row) for row in table.reshape(len(sample), -1)])]
    return int(node.rows[centre]), node.distances_from(centre)


def _widest_cut(radii: np.ndarray, radius: float) -> tuple[float, float] | None:
    """The ends of the gap that is widest, times the smaller side. None if all are too narrow."""
    ordered, ranks = np.sort(radii), np.arange(1, len(radii))
    with np.errstate(all="ignore"):
        best = np.nan_to_num(np.diff(ordered) * np.minimum(ranks, len(radii) - ranks)).argmax()
    inner, outer = ordered[best : best + 2].tolist()
    astride = np.mean((radii <= inner + radius) & (radii >= outer - radius))
    return (inner, outer) if inner < outer < np.inf and astride <= _MOST_ASTRIDE else None
