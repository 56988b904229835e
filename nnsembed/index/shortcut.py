"""One vector a call, straight to the kernel: the usual bookkeeping takes as long as its search.

The answer is the one that the usual way gives. That way takes whatever is unusual or wrong.
"""

from functools import lru_cache, partial
from typing import Any

import numpy as np

from nnsembed import _native
from nnsembed.index.names import Names, is_mask
from nnsembed.index.options import make_request
from nnsembed.neighbours import Neighbours
from nnsembed.planning.methods import Methods

_MOST_PLANS = 256
_INT64 = np.dtype(np.int64)


class Shortcut:
    def __init__(self, names: Names, methods: Methods) -> None:
        space = methods.collection.space
        suits = methods.graph and len(space.shape) == 1 and space.transform is None
        self._width = space.shape[0] if suits else None
        self._names = names
        # Typed, as k=True and k=1.0 are refused.
        self._plan_for = lru_cache(_MOST_PLANS, typed=True)(partial(_plan_for, methods))

    def answer(
        self, query: np.ndarray, k: int | None, recall: float | None, effort: int | None, allow: Any
    ) -> Neighbours | None:
        """From unchecked arguments."""
        if query.size != self._width or not (allow is None or is_mask(allow)):
            return None
        try:
            eligible = None if allow is None else np.count_nonzero(allow)
            if (planned := self._plan_for(k, recall, effort, eligible)) is None:
                return None
            plan, shape = planned
            rows, distances, counts = np.empty(shape, _INT64), np.empty(shape), np.empty(1, _INT64)
            if not _native.kernels.search_one(plan, query, allow, rows, distances, counts):
                return None
        except TypeError:  # an option that cannot be hashed, or an array that needs converting
            return None
        names = self._names
        ids = rows if names.are_rows else names.ids_at(rows)
        return Neighbours(ids, distances, counts, names.labels_at(rows))


def _plan_for(
    methods: Methods, k: int | None, recall: float | None, effort: int | None, eligible: int | None
) -> "tuple[_native.kernels.GraphPlan, tuple[int, int]] | None":
    """With the shape of its answer. None unless a walk fills that."""
    asked = make_request(k, recall, effort, False, None)
    if eligible is not None and not 0 < eligible <= len(methods.collection.points):
        return None
    request, setting, _ = methods.plan(asked, eligible and int(eligible))
    if not (methods.graph and setting and request.k and request.k == asked.k):
        return None
    return methods.graph.native_plan(request.k, setting.attempts), (1, request.k)
