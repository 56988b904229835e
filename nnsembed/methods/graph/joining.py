"""The start of a graph: its lists, and each vertex's near neighbours from a join of those."""

import math
from typing import NamedTuple

import numpy as np

from nnsembed.model.leaf_join import FANOUTS, LeafJoin
from nnsembed.model.router import Overlap
from nnsembed.planning.method import Builder
from nnsembed.planning.plans import Batch, Request

_LIST_SIZE = 240  # That is about four blocks of codes. There are at most 2 sqrt(n) lists.
_NEIGHBOURS, _SAMPLED_RANKS = 32, 3
_DEPTH, _WIDEST_MEASURED = 48, 192  # Longer rows take too long to measure in l_p in every leaf.
_QUERIES_PER_BUSY_VERTEX = 2
_WIDEST_FANOUT = 6  # Beyond it, rounds of walks improve the edges more cheaply.
_PROBES, _PROBING_NS = (64, 160), 2e8
_ENOUGH_COVERAGE = 0.96
# A query loses about this for each coordinate, times the share of near pairs that the join missed.
_NS_PER_MISSED_COORDINATE = 180


class Joined(NamedTuple):
    lists: np.ndarray  # (vertices,) int32: each one's nearest list
    neighbours: np.ndarray  # (vertices, any) int32, padded


def join_lists(builder: Builder) -> Joined:
    collection, threads = builder.collection, builder.threads
    count = int(min(collection.vertices / _LIST_SIZE, 2 * math.sqrt(collection.vertices))) + 1
    with builder.progress.stage("finding the leaves"):
        join = LeafJoin.fit(collection, builder.rng, threads, count)
        assignments = join.assign(_worthwhile_overlap(join, builder), threads)
    length, depth = _NEIGHBOURS, None
    if _measures_mates(join, builder):
        depth = _DEPTH
    elif join.geometry.coordinates.p != 2:  # The linking then needs more to choose from.
        length = 2 * _NEIGHBOURS if _is_busy(builder) else _NEIGHBOURS + _NEIGHBOURS // 4
    neighbours = join.neighbours(assignments, length, depth, threads, builder.progress)
    return Joined(assignments[:, 0].copy(), neighbours)


def _is_busy(builder: Builder) -> bool:
    """Whether each vertex serves enough queries to repay edges that are only a little better."""
    return builder.job.queries >= _QUERIES_PER_BUSY_VERTEX * builder.collection.vertices


def _measures_mates(join: LeafJoin, builder: Builder) -> bool:
    is_narrow = join.collection.points[0].size <= _WIDEST_MEASURED
    return join.geometry.coordinates.p != 2 and is_narrow and _is_busy(builder)


def _worthwhile_overlap(join: LeafJoin, builder: Builder) -> Overlap:
    """Weigh a wider join against what its better edges would save the job's queries."""
    collection = builder.collection
    plan = builder.methods.without_copies().plan(Request(_NEIGHBOURS))
    own = builder.rng.choice(collection.rows, int(np.clip(_PROBING_NS / plan.cost, *_PROBES)))
    nearest = plan.run(Batch(collection.points[own], builder.threads)).rows[:, ::_SAMPLED_RANKS]
    slowing = builder.job.queries * _NS_PER_MISSED_COORDINATE * collection.points[0].size
    # Measuring the mates makes each leaf dearer, and its neighbours better.
    prices, widest = {}, _WIDEST_FANOUT - 2 * _measures_mates(join, builder)
    widest = widest if _is_busy(builder) else _WIDEST_FANOUT // 2
    for fanout in range(FANOUTS[0], widest + 1):
        coverage = join.coverage(nearest, fanout)
        prices[fanout] = join.cost(fanout) + slowing * (1 - coverage)
        if coverage >= _ENOUGH_COVERAGE or join.cost(fanout + 1) > min(prices.values()):
            break
    return join.overlap(min(prices, key=prices.__getitem__))
