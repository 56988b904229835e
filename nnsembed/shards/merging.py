"""Several results as one."""

from collections.abc import Callable

import numpy as np

from nnsembed.arrays import NONE
from nnsembed.limits import require_memory
from nnsembed.neighbours import Neighbours


def merged(parts: list[Neighbours], k: int | None) -> Neighbours:
    """The `k` best of several answers to the same queries, ties by id. By default, all of them."""
    found = _joined(parts, np.hstack, lambda counts: np.sum(counts, axis=0))
    is_real = found.ids != NONE
    order = np.lexsort((found.ids, found.distances, ~is_real))[:, :k]
    queries, ranks = np.nonzero(np.take_along_axis(is_real, order, axis=1))
    shape = len(order), int(ranks.max(initial=-1)) + 1 if k is None else k
    require_memory(32 * shape[0] * shape[1], f"a result with {shape[1]} columns")

    def best(table: np.ndarray, padding: object) -> np.ndarray:
        kept = np.full(shape, padding, table.dtype)
        kept[queries, ranks] = table[queries, order[queries, ranks]]
        return kept

    labels = None if found.labels is None else best(found.labels, None)
    return Neighbours(
        best(found.ids, NONE), best(found.distances, np.inf), found.distance_evaluations, labels
    )


def stacked(parts: list[Neighbours]) -> Neighbours:
    """Equally wide answers to consecutive blocks of queries."""
    return _joined(parts, np.vstack, np.concatenate)


def _joined(
    parts: list[Neighbours],
    join_tables: Callable[[list[np.ndarray]], np.ndarray],
    join_counts: Callable[[list[np.ndarray]], np.ndarray],
) -> Neighbours:
    labels = [part.labels for part in parts if part.labels is not None]
    return Neighbours(
        join_tables([part.ids for part in parts]),
        join_tables([part.distances for part in parts]),
        join_counts([part.distance_evaluations for part in parts]),
        join_tables(labels) if labels else None,
    )
