"""The indexed points as queries. Their own edges give them a head start."""

import math

import numpy as np

from nnsembed.methods.graph.walker import Walker
from nnsembed.methods.graph.walks import Setting, walk_for
from nnsembed.planning.plans import Batch, Plan, Request
from nnsembed.recall.top_k import Tentative

_PROBES = 500
_LEAST_EFFORT, _EFFORT_STEP = 0.5, 1.7
_BUDGET_SHARE = 0.2  # A trial may take this much of the whole job.
_CONFIDENCE = 1.5  # standard errors


def search_own_points(
    walker: Walker, growth: float, exact: Plan, request: Request, usual: Setting, threads: int
) -> Tentative:
    """Answer the vertices in their own order, in which each finds much of its data in cache."""
    count, trial_cost = walker.collection.vertices, _PROBES * (exact.cost + 2 * usual.cost)
    if not request.effort and trial_cost <= _BUDGET_SHARE * count * usual.cost:
        usual = _cheapest_setting(walker, growth, exact, request, usual, threads)
    return walker.search_own(np.arange(count, dtype=np.int32), request.k or 1, usual, threads)


def _cheapest_setting(
    walker: Walker, growth: float, exact: Plan, request: Request, usual: Setting, threads: int
) -> Setting:
    """Find the least effort that proves to reach the recall on a sample."""
    collection, k = walker.collection, request.k or 1
    vertices = np.linspace(0, collection.vertices - 1, _PROBES).astype(np.int32)
    probes = Batch(collection.points[collection.rows[vertices]], threads)
    rough, _ = walker.search_own(vertices, k, usual, threads)
    radii = exact.run(probes.bounded_by(rough.distances[:, -1])).distances[:, -1:]
    first, later, effort = usual.attempts[0], usual.attempts[1:], _LEAST_EFFORT
    while effort <= collection.vertices:
        walk = walk_for("graph", k, effort, growth, usual.candidates)
        setting = Setting("graph", effort, usual.cost, (first._replace(walk=walk), *later))
        found, _ = walker.search_own(vertices, k, setting, threads)
        if walker.cost(walk, float(np.median(found.evaluations))) > usual.cost:
            break
        recalls = (found.distances <= radii)[:, 1:].mean(axis=1)  # The first is the point itself.
        if recalls.mean() - _CONFIDENCE * recalls.std() / math.sqrt(_PROBES) >= request.recall:
            return setting
        effort *= _EFFORT_STEP
    return usual
