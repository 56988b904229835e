"""Exact neighbours under the affine-invariant distance, in the order of their tangent bounds."""

import numpy as np

from nnsembed.arrays import NONE, Answers
from nnsembed.methods.protocol import Request, in_blocks
from nnsembed.parallel import row_blocks
from nnsembed.planning.methods import Methods
from nnsembed.spaces.collection import ROUNDED_UP
from nnsembed.spaces.definite import affine_distances, close_distances, inverse_factors

_FIRST_BOUNDS, _MORE_BOUNDS = 4, 16  # times k, then times those; most queries measure 2 to 5 k
_SLACK = 1e-6  # a logarithm's rounding must not rule a point out
_CLOSE = 0.01  # below this distance, the rounding of an ill-conditioned matrix would show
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

    if not len(points):
        return Answers.none(len(queries), 0)

    def answer(block: slice) -> Answers:
        own = queries[block]
        pairs = _Pairs(
            points, own, methods.collection.space.p, queries is points and len(own) == len(points)
        )
        return _search(methods, pairs, tangents[block], request)

    work = 30 * methods.collection.space.distance_work + len(points)
    # Blocks of a small neighbour graph must not depend on the threads, as its pairs are shared.
    threads = 1 if queries is points and len(points) <= _QUERIES_A_BLOCK else threads
    return in_blocks(answer, queries, work, _QUERIES_A_BLOCK, threads, most_values=1 << 21)


class _Pairs:
    """True distances. If the queries `are_points`, each pair is measured from one end only."""

    def __init__(self, points: np.ndarray, queries: np.ndarray, p: float, are_points: bool) -> None:
        self._points, self._queries, self._p = points, queries, p
        self._factors = inverse_factors(queries)
        self._known = np.full((len(points),) * 2, np.nan) if are_points else None

    def answers(self, queries: np.ndarray, rows: np.ndarray, radius: float) -> Answers:
        """Those of each query's `rows` that lie within the radius."""
        distances, listed = np.full(rows.shape, np.inf), np.nonzero(rows != NONE)
        distances[listed] = self._recall_or_measure(queries[listed[0]], rows[listed])
        is_beyond = (rows == NONE) | (distances / ROUNDED_UP > radius)
        rows = np.where(is_beyond, NONE, rows)
        distances = np.where(is_beyond, np.inf, np.minimum(distances, radius))
        order = np.arange(len(rows))[:, None], np.lexsort((rows, distances))
        return Answers(rows[order], distances[order], np.bincount(listed[0], minlength=len(rows)))

    def _recall_or_measure(self, queries: np.ndarray, rows: np.ndarray) -> np.ndarray:
        if (known := self._known) is None:
            return self._measure(queries, rows)
        ends = np.minimum(queries, rows), np.maximum(queries, rows)
        places = np.unique(np.ravel_multi_index(ends, known.shape)[np.isnan(known[ends])])
        known.flat[places] = self._measure(*np.divmod(places, len(known)))
        return known[ends]

    def _measure(self, queries: np.ndarray, rows: np.ndarray) -> np.ndarray:
        distances, factors, points = np.empty(len(rows)), self._factors, self._points
        pairs = np.column_stack([queries, rows]).astype(np.int64)
        for part in row_blocks((len(rows), points[0].size // 8)):
            distances[part] = affine_distances(factors, points, pairs[part], self._p)
        close = np.flatnonzero(distances < _CLOSE)
        for some in (close[block] for block in row_blocks((len(close), points[0].size))):
            own, others = queries[some], points[rows[some]]
            distances[some] = close_distances(self._queries[own], factors[own], others, self._p)
        return distances


def _search(methods: Methods, pairs: _Pairs, tangents: np.ndarray, request: Request) -> Answers:
    radius, c = request.radius, 1 if request.recall else request.c
    some, reach = np.arange(len(tangents)), np.full(len(tangents), radius)

    def bounds_for(some: np.ndarray, count: int) -> Answers:
        asked, radii = Request(count, allowed=request.allowed), reach[some] * (1 + _SLACK) + _SLACK
        return methods.search_within(tangents[some], asked, radii)

    count = len(methods.collection.points)
    if request.k is None:
        found = pairs.answers(some, bounds_for(some, count).rows, radius)
        return found.keep(found.rows != NONE)
    k = min(request.k, count)
    found, done, wanted = Answers.none(len(some), k), 0, _FIRST_BOUNDS * k
    while len(some):
        rows, bounds, _ = bounds_for(some, wanted)
        bounds = (bounds - _SLACK) / (1 + _SLACK)
        while done < rows.shape[1]:  # in steps, each of which shortens the reach
            step = slice(done, done := min(rows.shape[1], max(done + k, done * 3 // 2)))
            is_open = bounds[:, step] <= reach[some, None]
            more = pairs.answers(some, np.where(is_open, rows[:, step], NONE), radius)
            best = Answers(*(part[some] for part in found)).merged(more)
            found.rows[some], found.distances[some], found.evaluations[some] = best
            reach[some] = np.minimum(radius, best.distances[:, -1] / c)
        if rows.shape[1] < wanted:
            break
        some = some[(rows[:, -1] != NONE) & (bounds[:, -1] <= reach[some])]
        wanted *= _MORE_BOUNDS
    return found
