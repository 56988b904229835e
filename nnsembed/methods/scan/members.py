"""Exact search within each query's own group, which never looks at another point."""

from collections.abc import Callable

import numpy as np

from nnsembed import _native
from nnsembed.arrays import NONE, Answers
from nnsembed.parallel import blocks, ordered_map
from nnsembed.planning.plans import Batch, Request
from nnsembed.spaces.collection import Collection

_NS_FOR_A_SCAN = 3e5  # A group whose pairs cost more than this repays a scan of its own.
_CELLS_PER_BLOCK = 1 << 18

ScanRows = Callable[[np.ndarray, Batch], Answers]


def search_members(
    collection: Collection, scan_rows: ScanRows, request: Request, batch: Batch
) -> Answers:
    """Take the queries group by group, so that they find its members in cache."""
    assert batch.rules and batch.rules.groups
    groups, own, rest = batch.rules.groups, batch.rules.own_groups, batch.rules.without_group()
    (first, sizes), blind = groups.spans_of(own), collection.without_copies()
    order = np.lexsort((first, sizes))
    order, batch = order[sizes[order] > 0], batch._replace(rules=rest)
    starts = np.flatnonzero(np.diff(first[order], prepend=-1))
    asking = np.diff(starts, append=len(order))
    is_scanned = asking * sizes[order[starts]] * collection.space.streaming_cost > _NS_FOR_A_SCAN

    def scan(group: int, threads: int = 1) -> tuple[np.ndarray, Answers]:
        places = order[starts[group] : starts[group] + asking[group]]
        rows = np.sort(groups.order[first[places[0]] :][: sizes[places[0]]])
        rows = rows if batch.allowed is None else rows[batch.allowed[rows]]
        if not len(rows):
            return places, Answers.none(len(places), 0)
        return places, scan_rows(rows, batch.only(places)._replace(allowed=None, threads=threads))

    def measure(places: np.ndarray) -> tuple[np.ndarray, Answers]:
        part, columns = batch.only(places), np.arange(sizes[places[-1]])
        rows = groups.order.take(first[places, None] + columns, mode="clip")
        rows[columns >= sizes[places, None]] = NONE
        k, radii = request.width_among(len(columns)), part.radii_within(request.radius)
        found, _ = blind.search(
            _native.kernels.rerank, part.queries, k, radii, part.allowed, rows, rules=part.rules
        )
        return places, found

    scanned, threads = np.flatnonzero(is_scanned).tolist(), batch.threads
    if len(scanned) < 2 * threads:
        found = [scan(group, threads) for group in scanned]
    else:
        found = list(ordered_map(scan, scanned, threads))
    found += ordered_map(measure, _alike(order[~is_scanned.repeat(asking)], sizes), threads)
    whole = Answers.gathered(len(own), found)
    return whole.padded(request.k) if request.k and request.radius == np.inf else whole


def _alike(places: np.ndarray, sizes: np.ndarray) -> list[np.ndarray]:
    """Cut queries whose groups grow in size into blocks, in which few lists need much padding."""
    bounds = np.flatnonzero(np.diff(np.log2(sizes[places]).astype(int))) + 1
    return [
        run[block]
        for run in np.split(places, bounds)
        if len(run)
        for block in blocks(len(run), 1 + _CELLS_PER_BLOCK // sizes[run[-1]])
    ]
