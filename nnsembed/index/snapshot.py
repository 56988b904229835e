"""The segments of an index at one moment. An update makes a new snapshot that shares them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from typing import Any, Self

import numpy as np

from nnsembed.errors import DataError, UsageError
from nnsembed.index import results
from nnsembed.index.labels import Labels
from nnsembed.index.merge_policy import is_stale, runs_to_merge
from nnsembed.index.options import make_request
from nnsembed.index.recipe import Recipe
from nnsembed.index.rows import Rows, is_mask, unknown_id
from nnsembed.index.segment import Segment
from nnsembed.neighbours import Neighbours
from nnsembed.planning.plans import Batch, Chosen, Request, RunOne
from nnsembed.progress import Progress
from nnsembed.spaces.values import common_dtype, stored_like

_MOST_LONE_PLANS = 256
_INT64 = np.dtype(np.int64)

_LonePlan = tuple[RunOne, tuple[int, int], Request]


@dataclass(frozen=True, eq=False)
class Snapshot:
    recipe: Recipe
    segments: tuple[Segment, ...]  # They run by rising id, and there is at least one.
    next_id: int  # No id is given twice.
    start: int = 0  # If it is one of several shards, so many live points come before it.

    @classmethod
    def build(cls, recipe: Recipe, rows: Rows, threads: int, progress: Progress) -> Self:
        segment = Segment.build(rows, recipe.space, recipe.job, threads, progress)
        return cls(recipe, (segment,), int(rows.ids[-1]) + 1)

    def __len__(self) -> int:
        return sum(map(len, self.segments))

    @property
    def dtype(self) -> np.dtype:
        return common_dtype([segment.rows.points.dtype for segment in self.segments])

    def ids(self) -> np.ndarray:
        return np.concatenate([segment.of_live(segment.rows.ids) for segment in self.segments])

    def labels(self) -> list[str] | None:
        parts = [
            labels.at(segment.of_live(np.arange(len(segment.rows))))
            for segment in self.segments
            if (labels := segment.rows.labels)
        ]
        return np.concatenate(parts).tolist() if parts else None

    def points(self, ids: np.ndarray) -> list[tuple[np.ndarray, Any]]:
        """Find those of some rising ids that are here. Each segment gives its ids and points."""
        parts = []
        for segment in self.segments:
            rows = segment.rows.find(ids)
            rows = rows if segment.live is None else rows[segment.live[rows]]
            parts.append((segment.rows.ids[rows], segment.rows.points[rows]))
        return parts

    def is_exact(self) -> bool:
        """Whether it has no approximate method."""
        return all(method.is_exact for each in self.segments for method in each.methods.built)

    def could_be_labels(self, ids: np.ndarray) -> bool:
        return any(each.rows.could_be_labels(ids, each.live) for each in self.segments)

    def search(self, queries: Any, request: Request, threads: int) -> Neighbours:
        """Answer checked queries, in no more columns than there are points to find."""
        space = self.recipe.space
        if request.near and self.recipe.guarantee is None:
            cure = (
                "for sparse rows, use -k 1 --within R"
                if space.is_sparse
                else "build it again with --radius R"
            )
            raise UsageError(f"--near needs an index with a radius: {cure}")
        # The neighbour graph passes a segment's own points, whose images are at hand.
        own = next((each for each in self.segments if each.rows.points is queries), None)
        if request.p is not None and space.transform and space.transform.depends_on_p:
            images = space.with_p(request.p).prepare(queries, threads)
        else:
            images = space.prepare(queries, threads) if own is None else own.collection.points
        found, start = None, self.start
        for segment in self.segments:
            batch = Batch(
                images, threads, segment.among(request.allow, start), None, segment is own
            )
            found, start = _improved(found, segment, queries, request, batch), start + len(segment)
        assert found
        return found

    def search_one(
        self, query: np.ndarray, k: int | None, recall: float | None, effort: int | None, allow: Any
    ) -> Neighbours | None:
        """Hand one unchecked vector straight to a kernel, since checks take as long as its search.

        The answer is the one that `search` gives. None leaves whatever is unusual or wrong to that.
        """
        first = self.segments[0]
        if query.size != self._lone_width:
            return None
        if allow is None:
            allowed, eligible = first.live, None
        elif is_mask(allow) and first.live is None and len(self.segments) == 1:
            allowed, eligible = allow, np.count_nonzero(allow)
        else:
            return None
        try:
            if (planned := self._lone_plan(k, recall, effort, eligible)) is None:
                return None
            run_one, shape, request = planned
            answers = np.empty(shape, _INT64), np.empty(shape), np.empty(1, _INT64)
            if not run_one(query, allowed, *answers):
                return None
        except TypeError:  # An option cannot be hashed, or an array has a dtype of its own.
            return None
        found = first.rows.named(answers)
        for segment in self.segments[1:]:
            queries = query.reshape(1, -1).astype(np.float64)
            found = _improved(found, segment, queries, request, Batch(queries, 1, segment.live))
        return found

    @cached_property
    def _lone_width(self) -> int | None:
        space = self.recipe.space
        return space.shape[0] if len(space.shape) == 1 and space.transform is None else None

    @cached_property
    def _lone_plan(self) -> Callable[..., _LonePlan | None]:
        """The cache is typed, because k=True and k=1.0 must be refused even after k=1."""
        return lru_cache(_MOST_LONE_PLANS, typed=True)(partial(_plan_for_one, self.segments[0]))

    def own_queries(self) -> Iterator[tuple[Any, np.ndarray, np.ndarray | None]]:
        """Yield each segment's points, their ids, and which of them are live."""
        return ((each.rows.points, each.rows.ids, each.live) for each in self.segments)

    def with_added(self, points: Any, labels: Labels | None, threads: int) -> Self:
        if (labels is None) != (self.segments[0].rows.labels is None):
            raise DataError(
                "the index has labels, so new points need them too: pass --labels"
                if labels is None
                else "the index has no labels, so new points cannot have any"
            )
        if not self.recipe.space.is_sparse:
            points = stored_like(self.dtype, points)
        parts = [*self.segments, Rows.numbered(points, labels, self.next_id)]
        segments = self._merged(parts, threads)
        return replace(self, segments=segments, next_id=self.next_id + len(points))

    def without(self, chosen: Chosen, threads: int) -> Self:
        """Remove the points with these ids or labels, all of which must be here."""
        masks = [segment.among(chosen) for segment in self.segments]
        _refuse_unknown(chosen, self.segments, masks)
        first, *later = map(Segment.without, self.segments, masks)
        if not any(map(len, (first, *later))):
            raise DataError("that would remove every point: delete the index instead")
        # The first stays even if it is empty, so that the next one is rebuilt to take its place.
        rest = replace(self, segments=self._merged([first, *filter(len, later)], threads))
        # The guaranteed forest cannot serve under a mask.
        return rest.purged(threads) if self.recipe.guarantee else rest

    def purged(self, threads: int) -> Self:
        """Drop the removed rows from every segment."""
        if all(segment.live is None for segment in self.segments):
            return self
        return replace(self, segments=tuple(segment.purged(threads) for segment in self.segments))

    def _merged(self, parts: list[Any], threads: int) -> tuple[Segment, ...]:
        """Apply the merge policy to segments, of which the last may still be bare `Rows`."""
        sizes, segments = list(map(len, parts)), list[Segment]()
        for run in runs_to_merge(sizes):
            first, *others = parts[run]
            if not others and isinstance(first, Segment) and not _is_stale(first):
                segments.append(first)
                continue
            rows = Rows.joined(
                [each.live_rows() if isinstance(each, Segment) else each for each in parts[run]]
            )
            job = self.recipe.job
            if (
                segments
            ):  # A later segment is soon merged, so it plans for its share of the queries.
                job = job._replace(queries=job.queries * len(rows) / sum(sizes), is_first=False)
            segments.append(Segment.build(rows, self.recipe.space, job, threads, Progress()))
        return tuple(segments)


def _is_stale(segment: Segment) -> bool:
    built_for = len(segment.rows) + segment.changes
    return is_stale(built_for, built_for - len(segment))


def _improved(
    found: Neighbours | None, segment: Segment, queries: Any, request: Request, batch: Batch
) -> Neighbours:
    """Merge in a segment's answers. It need look no further than the k-th point so far."""
    if found is None:
        return segment.search(queries, request, batch)
    if request.c == 1 and not request.near and found.ids.shape[1] == request.k:
        batch = batch.bounded_by(found.distances[:, -1])
    return results.merged([found, segment.search(queries, request, batch)], request.k)


def _plan_for_one(
    segment: Segment, k: int | None, recall: float | None, effort: int | None, eligible: int | None
) -> _LonePlan | None:
    """Find a plan for one vector that fills all k columns, if there is one."""
    request, count = make_request(k, recall, effort, False, None), len(segment.rows)
    eligible = len(segment) if eligible is None else int(eligible)
    if not (request.k and request.k <= eligible <= count):
        return None
    run_one = segment.methods.plan(request._replace(share=eligible / count)).run_one
    return (run_one, (1, request.k), request) if run_one else None


def _refuse_unknown(chosen: Chosen, segments: tuple[Segment, ...], masks: list[Any]) -> None:
    matches = [
        (each.rows, np.flatnonzero(mask)) for each, mask in zip(segments, masks, strict=True)
    ]
    if isinstance(chosen, set):
        known = (rows.labels.at(places) for rows, places in matches if rows.labels)
        if unknown := chosen.difference(*known):
            raise DataError(f"no point has the label {min(unknown)!r}")
        return
    is_known = np.isin(chosen, np.concatenate([rows.ids[places] for rows, places in matches]))
    if not is_known.all():
        raise unknown_id(chosen[~is_known][0])
