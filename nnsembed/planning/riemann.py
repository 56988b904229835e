"""Exact neighbours under the affine-invariant distance, in the order of their tangent bounds."""

import numpy as np

from nnsembed.arrays import NONE, Answers
from nnsembed.methods.protocol import Request, in_blocks
from nnsembed.parallel import row_blocks
from nnsembed.planning.methods import Methods
from nnsembed.spaces.definite import affine_distances, inverse_factors

_FIRST_BOUNDS = 4  # times k, and a few more; on EEG and image covariances 2 to 5 k were measured
_SLACK = 1e-6  # a logarithm's rounding must not rule a point out
_QUERIES_A_BLOCK = 256


def search_riemann(
    methods: Methods,
    points: np.ndarray,
    queries: np.ndarray,
    tangents: np.ndarray,
    request: Request,
    threads: int,
) -> Answers:
    """The `methods` hold the tangents of the `points`, and `tangents` are those of the queries."""

    def answer(block: slice) -> Answers:
        return _search(methods, points, queries[block], tangents[block], request)

    work = 100 * methods.collection.space.distance_work + len(points)
    return in_blocks(answer, queries, work, _QUERIES_A_BLOCK, threads, most_values=1 << 20)


def _search(
    methods: Methods,
    points: np.ndarray,
    queries: np.ndarray,
    tangents: np.ndarray,
    request: Request,
) -> Answers:
    factors, p, radius = inverse_factors(queries), methods.collection.space.p, request.radius
    c = 1 if request.recall else request.c

    def bounds_of(some: np.ndarray, count: int | None, reach: float) -> Answers:
        asked = Request(count, radius=reach * (1 + _SLACK) + _SLACK, allowed=request.allowed)
        return methods.search(tangents[some], asked, 1)

    def measured(some: np.ndarray, rows: np.ndarray) -> Answers:
        distances, (owners, places) = np.full(rows.shape, np.inf), np.nonzero(rows != NONE)
        for part in row_blocks((len(owners), 4 * points[0].size)):
            pairs, own = (owners[part], places[part]), some[owners[part]]
            distances[pairs] = affine_distances(queries[own], factors[own], points[rows[pairs]], p)
        is_in_range = (rows != NONE) & (distances <= radius * (1 + 1e-12))
        rows, distances = (
            np.where(is_in_range, rows, NONE),
            np.where(is_in_range, distances.clip(None, radius), np.inf),
        )
        order = np.arange(len(rows))[:, None], np.lexsort((rows, distances))
        return Answers(rows[order], distances[order], np.bincount(owners, minlength=len(rows)))

    some = np.arange(len(queries))
    if request.k is None:
        found = measured(some, bounds_of(some, None, radius).rows)
        return found.keep(found.rows != NONE)
    k = min(request.k, len(points))
    found, done, wanted = Answers.none(len(queries), k), 0, _FIRST_BOUNDS * k + 8
    reach = np.full(len(queries), radius)
    while len(some):
        rows, bounds, _ = bounds_of(some, wanted, float(reach[some].max())).padded(wanted)
        bounds = (bounds - _SLACK) / (1 + _SLACK)
        while done < wanted:  # in steps, each of which shortens the reach
            step = slice(done, done := min(wanted, max(done + k, done * 3 // 2)))
            more = measured(
                some, np.where(bounds[:, step] <= reach[some, None], rows[:, step], NONE)
            )
            best = Answers(*(part[some] for part in found)).merged(more)
            found.rows[some], found.distances[some], found.evaluations[some] = best
            reach[some] = np.minimum(
                radius, np.where(best.rows[:, -1] == NONE, np.inf, best.distances[:, -1] / c)
            )
        some, wanted = some[(rows[:, -1] != NONE) & (bounds[:, -1] <= reach[some])], 4 * wanted
    return found
