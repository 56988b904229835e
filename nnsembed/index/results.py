"""Joining and reshaping the answers that segments give."""

from collections.abc import Callable, Sequence

import numpy as np

from nnsembed.arrays import NONE
from nnsembed.limits import require_memory
from nnsembed.neighbours import Audit, Neighbours


def merged(parts: Sequence[Neighbours], k: int | None) -> Neighbours:
    """Keep the `k` best of several answers to the same queries, or all of them. Ties go by id."""
    if len(parts) == 1:
        return parts[0]
    evaluations = (
        sum(part.distance_evaluations for part in parts[1:]) + parts[0].distance_evaluations
    )
    # Only the queries for which a later part has found something need sorting.
    is_open = np.logical_or.reduce([(part.ids[:, :1] != NONE).any(axis=1) for part in parts[1:]])
    some = _combined(
        parts, lambda tables: np.hstack([each[is_open] for each in tables]), evaluations
    )
    is_padding = some.ids == NONE
    width = max(parts[0].ids.shape[1], int((~is_padding).sum(axis=1).max(initial=0)))
    width = min(width, k or width)
    # As an unsigned number, padding comes after every id.
    order = np.lexsort((some.ids.view(np.uint64), some.distances))[:, :width]
    best = np.arange(len(order))[:, None], order

    def with_the_best(tables: list[np.ndarray]) -> np.ndarray:
        whole = tables[0].copy()
        whole[is_open] = tables[1][best]
        return whole

    return _combined([padded(parts[0], width), some], with_the_best, evaluations)


def stacked(parts: Sequence[Neighbours]) -> Neighbours:
    """Join equally wide answers to consecutive blocks of queries."""
    if len(parts) == 1:
        return parts[0]
    evaluations = np.concatenate([part.distance_evaluations for part in parts])
    return _combined(parts, np.vstack, evaluations)


def only(found: Neighbours, queries: np.ndarray) -> Neighbours:
    return _combined(
        [found], lambda tables: tables[0][queries], found.distance_evaluations[queries]
    )


def padded(found: Neighbours, k: int | None) -> Neighbours:
    """Widen the answers to k columns, of which they have at most that many."""
    count, width = found.ids.shape
    if k is None or k == width:
        return found
    require_memory(32 * count * k, f"{k} neighbours for each of {count} queries")
    shape = count, k - width
    labels = None if found.labels is None else np.full(shape, None)
    padding = Neighbours(np.full(shape, NONE), np.full(shape, np.inf), np.empty(0), labels)
    return _combined([found, padding], np.hstack, found.distance_evaluations)


def without_own(found: Neighbours, own_ids: np.ndarray) -> Neighbours:
    """Drop one column from each row: that of the query's own id, or else the last."""
    is_later = np.logical_or.accumulate(found.ids[:, :-1] == own_ids[:, None], axis=1)

    def shifted(tables: list[np.ndarray]) -> np.ndarray:
        return np.where(is_later, tables[0][:, 1:], tables[0][:, :-1])

    return _combined([found], shifted, found.distance_evaluations)


def _combined(
    parts: Sequence[Neighbours],
    combine: Callable[[list[np.ndarray]], np.ndarray],
    evaluations: np.ndarray,
) -> Neighbours:
    """Do the same to the tables of ids, distances and labels."""
    labels = [part.labels for part in parts if part.labels is not None]
    ids, distances = (
        combine([part.ids for part in parts]),
        combine([part.distances for part in parts]),
    )
    named = combine(labels) if labels else None
    return Neighbours(ids, distances, evaluations, named, _weakest_audit(parts))


def _weakest_audit(parts: Sequence[Neighbours]) -> Audit | None:
    """Give the lowest recall among the parts, and the most that any had to raise its effort."""
    if not (audits := [part.audit for part in parts if part.audit]):
        return None
    return min(audits)._replace(effort_factor=max(audit.effort_factor for audit in audits))
