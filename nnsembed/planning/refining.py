"""Exact search in a space whose methods give only lower bounds on its distances.

Points get their true distance in the order of their bounds, until the next bound exceeds the k-th
true distance. This is Seidl and Kriegel's multi-step search.
"""

import numpy as np

from nnsembed.arrays import NONE, Answers
from nnsembed.planning.method import Methods
from nnsembed.planning.plans import DEFAULT_K, Batch, Request, in_blocks
from nnsembed.spaces.base import PairDistances
from nnsembed.spaces.collection import ROUNDED_UP

# A query first lists 4 k bounds, and then 16 times as many again. Most measure 2 k to 5 k points.
_FIRST_BOUNDS, _MORE_BOUNDS = 4, 16
_SLACK = 1e-6  # A bound's rounding must not rule a point out.
_QUERIES_PER_BLOCK, _VALUES_PER_BLOCK = 256, 1 << 21


def request_for_bounds(request: Request) -> Request:
    """Return what the methods will first be asked, so that they can be chosen for it."""
    return Request(_FIRST_BOUNDS * (request.k or DEFAULT_K))


def search_and_refine(
    methods: Methods, points: np.ndarray, queries: np.ndarray, request: Request, batch: Batch
) -> Answers:
    """Search, where `points` and `queries` are as given and the `batch` holds their images."""
    space = methods.collection.space
    is_one_block = batch.are_own and len(points) <= _QUERIES_PER_BLOCK

    def answer(block: slice) -> Answers:
        own = queries[block]
        measure = space.pair_distances(points, own)
        if is_one_block and len(own) == len(points):
            measure = _each_pair_once(measure, len(points))
        return _search(methods, measure, batch.only(block)._replace(threads=1), request)

    cost = 30 * space.distance_cost + len(points)
    # The blocks of a small neighbour graph must not depend on the threads, as it shares its pairs.
    threads = 1 if is_one_block else batch.threads
    return in_blocks(answer, queries, cost, _QUERIES_PER_BLOCK, threads, _VALUES_PER_BLOCK)


def _each_pair_once(measure: PairDistances, count: int) -> PairDistances:
    """Where the queries are the points themselves, measure each pair from one end only."""
    known = np.full((count, count), np.nan)

    def recall_or_measure(queries: np.ndarray, rows: np.ndarray) -> np.ndarray:
        ends = np.minimum(queries, rows), np.maximum(queries, rows)
        places = np.unique(np.ravel_multi_index(ends, known.shape)[np.isnan(known[ends])])
        known.flat[places] = measure(*np.divmod(places, count))
        return known[ends]

    return recall_or_measure


def _measured(
    measure: PairDistances, queries: np.ndarray, rows: np.ndarray, radii: np.ndarray
) -> Answers:
    """Keep those of each query's `rows` that lie within its radius."""
    distances, listed = np.full(rows.shape, np.inf), np.nonzero(rows != NONE)
    radius = radii[queries, None]
    distances[listed] = measure(queries[listed[0]], rows[listed])
    is_beyond = (rows == NONE) | (distances / ROUNDED_UP > radius)
    rows = np.where(is_beyond, NONE, rows)
    distances = np.where(is_beyond, np.inf, np.minimum(distances, radius))
    order = np.arange(len(rows))[:, None], np.lexsort((rows, distances))
    return Answers(rows[order], distances[order], np.bincount(listed[0], minlength=len(rows)))


def _search(methods: Methods, measure: PairDistances, batch: Batch, request: Request) -> Answers:
    c, groups = 1 if request.recall else request.c, batch.exclusive_groups
    some, most = np.arange(len(batch.queries)), batch.radii_within(request.radius)
    if rules := batch.rules:  # A group's lowest bound need not be that of its nearest point.
        batch = batch._replace(rules=rules._replace(rule=rules.rule._replace(one_per_group=False)))
    reach, count = most.copy(), len(methods.collection.points)

    def bounds_for(some: np.ndarray, count: int) -> Answers:
        radii = reach[some] * (1 + _SLACK) + _SLACK
        return methods.search(Request(count), batch.only(some)._replace(radii=radii))

    if request.k is None:
        found = _measured(measure, some, bounds_for(some, count).rows, most)
        found = found.keep(rules.passes(found.rows) if rules else found.rows != NONE)
        return found.keep(found.rows != NONE, request.width_among(found.rows.shape[1]))
    k = min(request.k, count)
    found, done, wanted = Answers.none(len(some), k), 0, _FIRST_BOUNDS * k
    while len(some):
        rows, bounds, _ = bounds_for(some, wanted)
        bounds = (bounds - _SLACK) / (1 + _SLACK)
        while done < rows.shape[1]:  # Each step shortens the reach.
            step = slice(done, done := min(rows.shape[1], max(done + k, done * 3 // 2)))
            is_open = bounds[:, step] <= reach[some, None]
            more = _measured(measure, some, np.where(is_open, rows[:, step], NONE), most)
            best = found.only(some).merged(more, groups)
            found.rows[some], found.distances[some], found.evaluations[some] = best
            reach[some] = np.minimum(most[some], best.distances[:, -1] / c)
        if rows.shape[1] < wanted:
            break
        some = some[(rows[:, -1] != NONE) & (bounds[:, -1] <= reach[some])]
        wanted *= _MORE_BOUNDS
    return found
