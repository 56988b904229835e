"""What planning must learn of a batch whose queries have rules of their own."""

import math
from collections.abc import Callable

import numpy as np

from nnsembed.arrays import scattered
from nnsembed.planning.plans import Batch, Plan, Request

MOST_MASKS = 64  # A group with at least this fraction of the rows is worth a mask of its own.

_PILOT, _FEWEST_FOR_A_PILOT = 48, 200
_DEPTHS = 4, 32  # The pilot looks among so many times k points.
_SERVED = 0.85  # This share of the queries should need no second search.


def in_large_groups(shares: np.ndarray) -> np.ndarray:
    return shares >= 1 / MOST_MASKS


def with_depth(request: Request, batch: Batch, glance: Callable[[int], Plan | None]) -> Request:
    """Measure how far down the list of all its neighbours a query finds k that pass its rule."""
    k, count = request.k, len(batch.queries)
    is_approximate = request.recall < 1 or request.effort
    if not (k and is_approximate and request.rule and count >= _FEWEST_FOR_A_PILOT):
        return request
    pilot = batch.only(scattered(count, _PILOT))
    assert pilot.rules
    for factor in _DEPTHS:
        if not (plan := glance(min(factor * k, 1 << 12))):
            return request
        passed = pilot.rules.passes(plan.run(Batch(pilot.queries, batch.threads)).rows)
        ranks = (np.cumsum(passed, axis=1) < k).sum(axis=1) + 1
        if (depth := np.quantile(ranks, _SERVED)) <= passed.shape[1]:
            break
    # It is rounded up to one of a few values, so that few plans are made.
    rounded = round(k * 2 ** (math.ceil(4 * math.log2(max(depth, k) / k)) / 4))
    return request._replace(rule=request.rule._replace(depth=rounded))
