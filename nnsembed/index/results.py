"""Joining and reshaping the answers that segments give."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np

from nnsembed.arrays import NONE, first_in_row
from nnsembed.labels import Labels
from nnsembed.limits import require_memory
from nnsembed.neighbours import Audit, Frame, Neighbours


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
    if some._groups is not None:
        _blank_repeated_groups(some)
    is_padding = some.ids == NONE
    width = max(parts[0].ids.shape[1], int((~is_padding).sum(axis=1).max(initial=0)))
    width = min(width, k or width)
    order = _nearest_first(some)[:, :width]
    best = np.arange(len(order))[:, None], order

    def with_the_best(tables: list[np.ndarray]) -> np.ndarray:
        whole = tables[0].copy()
        whole[is_open] = tables[1][best]
        return whole

    return _combined([padded(parts[0], width), some], with_the_best, evaluations)


def _nearest_first(found: Neighbours) -> np.ndarray:
    """As an unsigned number, padding comes after every id."""
    return np.lexsort((found.ids.view(np.uint64), found.distances))


def _blank_repeated_groups(found: Neighbours) -> None:
    assert found._groups is not None
    order = np.arange(len(found.ids))[:, None], _nearest_first(found)
    is_kept = np.empty(found.ids.shape, bool)
    is_kept[order] = first_in_row(found._groups[order], found.ids[order] != NONE)
    found.ids[~is_kept], found.distances[~is_kept] = NONE, np.inf


def stacked(parts: Sequence[Neighbours]) -> Neighbours:
    """Join equally wide answers to consecutive blocks of queries."""
    if len(parts) == 1:
        return parts[0]
    evaluations = np.concatenate([part.distance_evaluations for part in parts])
    return _combined(parts, np.vstack, evaluations)


def presented(
    found: Neighbours, frame: Frame, labels_of: Callable[[np.ndarray], Labels | None]
) -> Neighbours:
    """Make the answers that a caller gets, which have labels."""
    table, is_real = None, found.ids != NONE
    if frame.label_type and (labels := labels_of(found.ids[is_real])) is not None:
        table = np.full(found.ids.shape, None)
        table[is_real] = labels.at(np.arange(len(labels)))
    return replace(found, labels=table, _frame=frame, _groups=None)


def require_room(queries: int, k: int) -> None:
    require_memory(32 * queries * k, f"{k} neighbours for each of {queries} queries")


def padded(found: Neighbours, k: int | None) -> Neighbours:
    """Widen the answers to k columns, of which they have at most that many."""
    count, width = found.ids.shape
    if k is None or k == width:
        return found
    require_room(count, k)
    shape = count, k - width
    groups = None if found._groups is None else np.zeros(shape, np.int64)
    padding = Neighbours(np.full(shape, NONE), np.full(shape, np.inf), np.empty(0), _groups=groups)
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
    """Do the same to the tables of ids, distances and groups."""
    groups = [part._groups for part in parts if part._groups is not None]
    ids, distances = (
        combine([part.ids for part in parts]),
        combine([part.distances for part in parts]),
    )
    audit, keys = weakest_audit(part.audit for part in parts), combine(groups) if groups else None
    return Neighbours(ids, distances, evaluations, audit=audit, _groups=keys)


def weakest_audit(parts: Iterable[Audit | None]) -> Audit | None:
    """Give the lowest recall among the parts, and the most that any had to raise its effort."""
    if not (audits := [audit for audit in parts if audit]):
        return None
    return min(audits)._replace(effort_factor=max(audit.effort_factor for audit in audits))
