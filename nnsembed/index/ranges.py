"""Answers in flat blocks of a bounded size, however many points lie in range.

A block of queries shares a budget of neighbours. The few that fill their share are asked again in
smaller blocks, so that one crowded spot widens no other query's row.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from nnsembed.flat import Flat
from nnsembed.neighbours import Audit, Neighbours
from nnsembed.parallel import even_blocks
from nnsembed.planning.plans import FEWEST_AUDITED, Request

RANGES_PER_BLOCK = 1 << 15
_CELLS, _NARROWING = 1 << 21, 32

Search = Callable[[Any, Request], Neighbours]


class Block(NamedTuple):
    """The answers to the next few queries."""

    found: Flat
    audit: Audit | None = None


def flat_blocks(
    search: Search, queries: Any, request: Request, skips_copies: bool = False
) -> Iterator[Block]:
    """Answer the queries in order, in at least one block.

    Args:
        skips_copies: an own point whose copy has a lower id need not list all its neighbours.
    """
    if request.k is None and len(queries):
        yield from _in_range(search, queries, request, RANGES_PER_BLOCK, skips_copies)
    else:
        found = search(queries, request)
        yield Block(_flat(found), found.audit)


def _flat(found: Neighbours) -> Flat:
    return Flat.of(found.ids, found.distances, found.distance_evaluations)


def _in_range(
    search: Search, queries: Any, request: Request, most: int, skips_copies: bool
) -> Iterator[Block]:
    for part in even_blocks(len(queries), most):
        count = part.stop - part.start
        asked = request.only(part)._replace(cap=_CELLS // count if count > 1 else None)
        block = queries[part]
        answers = search(block, asked)
        found, audit = _flat(answers), answers.audit
        crowded = np.flatnonzero(found.counts >= (asked.cap or np.inf))
        if skips_copies and len(crowded) and (own := asked.askers.ids) is not None:
            is_copy = (answers.distances[crowded, 0] == 0) & (
                answers.ids[crowded, 0] < own[crowded]
            )
            crowded = crowded[~is_copy]
        del answers
        again, narrower, done = asked.only(crowded), max(1, count // _NARROWING), 0
        if asked.asks_for_recall and min(len(crowded), narrower) < FEWEST_AUDITED <= count:
            again = again.exactly  # They may hold most of the pairs, and no audit would see them.
        for wider, _ in _in_range(search, block[crowded], again, narrower, skips_copies):
            places, crowded = np.split(crowded, [len(wider.counts)])
            head = found.only(slice(done, places[-1] + 1)).replaced(places - done, wider)
            yield Block(head, audit)
            done, audit = places[-1] + 1, None
        if done < count:
            yield Block(found.only(slice(done, None)) if done else found, audit)
