"""An index's own points as its queries: the neighbour graph, pairs and components."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from nnsembed.flat import Flat
from nnsembed.index import results
from nnsembed.index.ranges import Block, Search, flat_blocks
from nnsembed.neighbours import Neighbours
from nnsembed.planning.plans import Askers, Request

# It holds some points, their rising ids, and which of them are to be answered, if not all.
OwnQueries = tuple[Any, np.ndarray, np.ndarray | None]
OwnBlock = tuple[Block, np.ndarray]  # The second holds the ids of the block's queries.


def own_blocks(
    search: Search,
    parts: Iterable[OwnQueries],
    groups_of: Callable[[np.ndarray], np.ndarray | None],
    request: Request,
    skips_copies: bool = False,
) -> Iterator[OwnBlock]:
    """Find each point's neighbours among the others."""
    if rule := request.rule:  # A point must not stand for its own group either.
        request = request._replace(rule=rule._replace(gap=rule.gap or 0))
    elif request.k:
        search, request = _without_own(search), request._replace(k=request.k + 1)
    for points, ids, wanted in parts:
        # Only a plain request gains by a whole segment, whose methods know their own points.
        if wanted is not None and not (request.is_plain and request.allow is None):
            points, ids, wanted = points[np.flatnonzero(wanted)], ids[wanted], None
        askers = Askers(groups_of(ids) if rule and rule.group else None, ids)
        done, asked = 0, request._replace(askers=askers)
        for found, audit in flat_blocks(search, points, asked, skips_copies and not rule):
            part = slice(done, done := done + len(found.counts))
            own = ids[part]
            if not (rule or request.k):
                found = found.keep(found.ids != own.repeat(found.counts))
            if wanted is not None:
                found, own = found.only(wanted[part]), own[wanted[part]]
            yield Block(found, audit), own


def _without_own(search: Search) -> Search:
    def search_others(points: Any, request: Request) -> Neighbours:
        assert request.askers.ids is not None
        return results.without_own(search(points, request), request.askers.ids)

    return search_others


def each_pair_once(blocks: Iterable[OwnBlock]) -> Iterator[OwnBlock]:
    for (found, audit), ids in blocks:
        yield Block(found.keep(found.ids > ids.repeat(found.counts)), audit), ids


def least_connected(ids: np.ndarray, blocks: Iterable[tuple[Flat, np.ndarray]]) -> np.ndarray:
    """Give each of the rising `ids` the least id of its component. No block is kept."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    roots = np.arange(len(ids))
    for found, own in blocks:
        firsts = roots[np.searchsorted(ids, own)].repeat(found.counts)
        seconds = roots[np.searchsorted(ids, found.ids)]
        if not (is_new := firsts != seconds).any():
            continue
        ends, edges = np.unique([firsts[is_new], seconds[is_new]], return_inverse=True)
        edges = edges.reshape(2, -1)
        graph = coo_array((np.ones(edges.shape[1], bool), tuple(edges)), (len(ends), len(ends)))
        _, components = connected_components(graph, directed=False)
        renamed = np.arange(len(ids))
        renamed[ends] = ends[np.unique(components, return_index=True)[1]][components]
        roots = renamed[roots]
    return ids[roots]
