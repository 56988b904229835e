"""The effort for the indexed points as queries. Their own edges give them a head start."""

import math

import numpy as np

from nnsembed.methods.graph.curves import Setting
from nnsembed.methods.graph.search import GraphSearch
from nnsembed.methods.graph.walks import walk_for
from nnsembed.methods.protocol import ExactMethod, Request
from nnsembed.spaces.collection import ROUNDED_UP

_PROBES = 500
_LEAST_EFFORT, _EFFORT_STEP = 0.5, 1.7
_BUDGET_SHARE = 0.2  # of the whole job's work
_CONFIDENCE = 1.5  # standard errors


def own_setting(
    graph: GraphSearch, exact: ExactMethod, request: Request, usual: Setting, threads: int
) -> Setting:
    """The cheapest that proves to reach the recall on a sample, if a trial is worth its work."""
    collection, k = graph.collection, request.k or 1
    trial_work = _PROBES * (exact.work(request) + 2 * usual.work)
    if request.effort or trial_work > _BUDGET_SHARE * collection.vertices * usual.work:
        return usual
    vertices = np.linspace(0, collection.vertices - 1, _PROBES).astype(np.int32)
    points = collection.points[collection.rows[vertices]]
    with np.errstate(over="ignore"):
        reach = graph.search_own(vertices, k, usual, threads)[0].distances[:, -1] * ROUNDED_UP
    radii = exact.search(points, request, reach, threads).distances[:, -1:]
    first, later, effort = usual.attempts[0], usual.attempts[1:], _LEAST_EFFORT
    while True:
        walk = walk_for("graph", k, effort, graph.calibration.growth, usual.candidates)
        setting = Setting("graph", effort, usual.work, (first._replace(walk=walk), *later))
        found, _ = graph.search_own(vertices, k, setting, threads)
        if graph.work_of(walk, float(np.median(found.evaluations))) > usual.work:
            return usual
        recalls = (found.distances <= radii)[:, 1:].mean(axis=1)  # the first is the point itself
        if recalls.mean() - _CONFIDENCE * recalls.std() / math.sqrt(_PROBES) >= request.recall:
            return setting
        if (effort := effort * _EFFORT_STEP) > collection.vertices:
            return usual
