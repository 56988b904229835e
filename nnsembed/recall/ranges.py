"""Serving a range by a method whose recall is known for the k nearest points only.

One search asks for more points than a typical query has in range. If they all are, their distances
foretell how many more there will be, and the query goes straight to a search that wide or to an
exact method, whichever is cheaper. Under an audit it has its nearest lists measured instead.
"""

import math
from collections.abc import Callable

import numpy as np

from nnsembed.arrays import NONE, Answers
from nnsembed.planning.method import Methods
from nnsembed.planning.plans import Batch, Request
from nnsembed.recall.curves import Calibration
from nnsembed.recall.exact import settled
from nnsembed.recall.top_k import Tentative, TopK
from nnsembed.spaces.collection import ROUNDED_UP

_ROOM = 1.5  # A list has so many places for each point expected, as misses gather at its far end.
_FEWEST = 8

# It finds all the points in range, however many they are. Only an audit can vouch for its recall.
CrowdedSearch = Callable[[Request, Batch], Tentative]


def range_search(
    top_k: Callable[[Request], TopK | None],
    crowded: CrowdedSearch | None,
    calibration: Calibration,
    exact: Methods,
    request: Request,
) -> TopK | None:
    first = first_request(calibration, request)
    if crowded:
        # The list has room to spare, but only the points in range need to be found.
        typical = math.ceil(calibration.rank_at(request.radius))
        if (effort := calibration.effort_for(typical, request.recall)) < math.inf:
            first = first._replace(effort=math.ceil(effort))
    if (search := top_k(first)) is None:
        return None

    def widened(
        batch: Batch, answers: Answers, doubtful: np.ndarray, is_full: np.ndarray
    ) -> Answers:
        """Ask for longer lists, and flag in `doubtful` those that may still fall short."""
        radii = batch.radii_within(request.radius)
        counts = _foretold_counts(answers.distances[is_full], radii[is_full], calibration.growth)
        for count in np.unique(counts).tolist():
            asked, chosen = _for_count(request, count), np.flatnonzero(is_full)[counts == count]
            doubtful[chosen] = True
            # The wider search may still fall short, so it must promise a good saving.
            wider = top_k(asked)
            if wider and (exact.forced or wider.cost < exact.plan(asked).cost / 2):
                better, unsure = wider.run(batch.only(chosen)).flagged()
                doubtful[chosen] = unsure | _may_have_more(better, radii[chosen], request)
                answers = answers.replaced(chosen, better)
        return answers

    def run(batch: Batch) -> Tentative:
        (answers, doubtful), radii = search.run(batch).flagged(), batch.radii_within(request.radius)
        is_full = _may_have_more(answers, radii, request)
        if not crowded:
            answers = widened(batch, answers, doubtful, is_full & ~doubtful)
        elif (again := is_full | doubtful).any():
            better, doubtful[again] = crowded(request, batch.only(again)).flagged()
            answers = answers.replaced(again, better)
        # Only the metric can say whether rounding has put a point just beyond the radius.
        beyond = answers.distances > radii[:, None]
        doubtful |= (beyond & (answers.distances / ROUNDED_UP <= radii[:, None])).any(axis=1)
        answers.rows[beyond], answers.distances[beyond] = NONE, np.inf
        rows, distances, work = settled(exact, request, batch, Tentative(answers, doubtful))
        width = np.count_nonzero((rows != NONE).any(axis=0))
        return Tentative(Answers(rows[:, :width], distances[:, :width], work), None)

    # An exact plan is priced for a typical k, so this one is given the same share of that price.
    cost = search.cost / exact.plan(first).cost * exact.plan(request).cost
    return TopK(search.name, cost, run)


def first_request(calibration: Calibration, request: Request) -> Request:
    return _for_count(request, calibration.rank_at(request.radius) * request.share)


def _for_count(request: Request, count: float) -> Request:
    k = min(max(_FEWEST, math.ceil(_ROOM * count)), request.k or request.cap or math.inf)
    return request._replace(k=int(k), radius=math.inf, cap=None)


def _may_have_more(answers: Answers, radii: np.ndarray, request: Request) -> np.ndarray:
    width = answers.rows.shape[1]
    has_reached_cap = (width == request.cap) & (answers.distances[:, -1] <= radii)
    return (answers.distances[:, width * 4 // 5] <= radii) & (width != request.k) & ~has_reached_cap


def _foretold_counts(distances: np.ndarray, radii: np.ndarray, growth: float) -> np.ndarray:
    """The counts are rounded up to powers of two, so that queries can share a search."""
    with np.errstate(all="ignore"):
        doublings = np.log2(radii / distances[:, -1]) / growth + np.log2(distances.shape[1])
    least = math.log2(distances.shape[1])
    return 2 ** np.ceil(np.nan_to_num(doublings, nan=31).clip(least, 31))
