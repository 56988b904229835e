"""Searching under a metric. The methods work with gaps between images, which callers never see."""

import math
from typing import Any

import numpy as np

from nnsembed.arrays import NONE, Answers
from nnsembed.parallel import blocks, for_each
from nnsembed.planning.method import Methods
from nnsembed.planning.plans import Batch, Request
from nnsembed.spaces.collection import ROUNDED_UP
from nnsembed.spaces.metrics import MetricMap

_VALUES_PER_BLOCK, _SPARSE_PAIRS_PER_BLOCK = 1 << 16, 1 << 14
_LARGEST_GAP = 1e300  # A finite radius keeps a request a range.


def request_for_gaps(metric: MetricMap, request: Request, queries: Any, radii: Any) -> Request:
    """Restate the factor c, and the radius as the longest of some queries' `radii`."""
    if request.c > 1:
        c = metric.gap_factor(request.c)
        request = request._replace(c=c) if c > 1 else request.exactly
    if request.radius < math.inf:
        request = request._replace(radius=float(_gaps(metric, radii, queries).max(initial=0)))
    return request


def search_in_metric(
    metric: MetricMap,
    methods: Methods,
    points: Any,
    queries: Any,
    request: Request,
    batch: Batch,
    own_radii: np.ndarray | None,
) -> Answers:
    """Search, where `points` and `queries` are as given and the `batch` holds their images.

    Args:
        own_radii: those that the caller asked for, which earlier segments have not shortened.
    """
    radii = batch.radii_within(request.radius)
    asked = request_for_gaps(metric, request, queries, radii)
    if batch.radii is not None or request.radius < math.inf:
        batch = batch._replace(radii=_gaps(metric, radii, queries))
    found = _measured(metric, methods.search(asked, batch), points, queries, batch.threads)
    if request.radius < math.inf:
        found = _within(found, request.radius if own_radii is None else own_radii[:, None])
    return _in_order(found)


def _gaps(metric: MetricMap, radii: np.ndarray, queries: Any) -> np.ndarray:
    with np.errstate(over="ignore"):
        # A negative bound from an earlier segment was rounded up in size, and so made tighter.
        loosened = np.where(radii < 0, radii / ROUNDED_UP**2, radii)
        gaps = np.minimum(metric.gaps_within(loosened, queries), _LARGEST_GAP)
    return np.where(radii < math.inf, gaps, math.inf)


def _measured(
    metric: MetricMap, found: Answers, points: Any, queries: Any, threads: int
) -> Answers:
    is_real = found.rows != NONE
    distances = np.where(
        is_real, metric.distances_at(np.where(is_real, found.distances, 0)), np.inf
    )
    numbers, places = np.nonzero(metric.is_unsure(found.distances, queries) & is_real)

    def measure(block: slice) -> None:
        cells = numbers[block], places[block]
        distances[cells] = metric.measure(queries[cells[0]], points[found.rows[cells]])

    is_dense = isinstance(queries, np.ndarray)
    size = 1 + _VALUES_PER_BLOCK // queries.shape[1] if is_dense else _SPARSE_PAIRS_PER_BLOCK
    for_each(measure, blocks(len(numbers), size), threads)
    return found._replace(distances=distances)


def _within(found: Answers, radii: float | np.ndarray) -> Answers:
    """A point that only rounding puts beyond its radius counts as in range, as under a norm."""
    with np.errstate(over="ignore"):
        is_near = found.distances - radii <= np.abs(radii) * (ROUNDED_UP - 1)
    distances = np.where(is_near, np.minimum(found.distances, radii), np.inf)
    found = found._replace(distances=distances)
    return found if np.array_equal(is_near, found.rows != NONE) else found.keep(is_near)


def _in_order(found: Answers) -> Answers:
    """Rounding may have ordered the gaps otherwise than their distances, or broken a tie."""
    rows, distances = found.rows, found.distances
    is_tied = (distances[:, 1:] == distances[:, :-1]) & (rows[:, 1:] < rows[:, :-1])
    if len(some := np.flatnonzero(((distances[:, 1:] < distances[:, :-1]) | is_tied).any(axis=1))):
        order = some[:, None], np.lexsort((rows[some], distances[some]))
        rows[some], distances[some] = rows[order], distances[order]
    return found
