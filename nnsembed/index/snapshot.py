"""The segments of an index at one moment. An update makes a new snapshot that shares them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from itertools import accumulate
from typing import Any, Self

import numpy as np

from nnsembed.arrays import scattered
from nnsembed.errors import UsageError, option, worded
from nnsembed.index import results
from nnsembed.index.options import make_request, one_within
from nnsembed.index.recipe import Recipe
from nnsembed.index.rows import Tags, is_mask, placed
from nnsembed.index.segment import Segment
from nnsembed.index.union import Union
from nnsembed.labels import TEXT, common_type
from nnsembed.neighbours import Frame, Neighbours
from nnsembed.parallel import even_blocks
from nnsembed.planning.plans import Batch, Chosen, Request, RunOne
from nnsembed.spaces import Space
from nnsembed.spaces.values import common_dtype

_MOST_LONE_PLANS = 256
_MOST_OWN_CELLS, OWN_CELLS_PER_BLOCK = 1 << 25, 1 << 21  # They count neighbours.
_FEWEST_TO_SCOUT, _SCOUTS, _SCOUTING_EFFORT = 200, 5, 4
_INT64 = np.dtype(np.int64)

_LonePlan = tuple[RunOne, tuple[int, int], Request]


@dataclass(frozen=True, eq=False)
class Snapshot:
    recipe: Recipe
    segments: tuple[Segment, ...]  # They run by rising id, and there is at least one.
    next_id: int  # No id is given twice.
    start: int = 0  # If it is one of several shards, so many live points come before it.
    union: Union | None = None  # It searches the segments that have codes.
    is_sharded: bool = False  # Each segment then has a file of its own.

    def with_segments(self, segments: Sequence[Segment]) -> Self:
        union = self.union and self.union.over(segments)
        return replace(self, segments=tuple(segments), union=union)

    @cached_property
    def searched(self) -> list[Segment]:
        """The segments as a query meets them: those that share a model as one, and the others."""
        if not (self.union and self.union.members):
            return list(self.segments)
        others = [segment for segment in self.segments if not segment.is_encoded]
        return [self.union.masked_as(self.segments), *others]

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

    def has_labels(self) -> bool:
        return self.segments[0].rows.labels is not None

    def has_groups(self) -> bool:
        return self.segments[0].rows.groups is not None

    @cached_property
    def frame(self) -> Frame:
        types = [labels.type for each in self.segments if (labels := each.rows.labels)]
        return Frame(self.next_id, (common_type(types) or TEXT) if types else None)

    def tags_of(self, ids: np.ndarray) -> list[tuple[np.ndarray, Tags]]:
        return [segment.rows.tags_of(ids) for segment in self.segments]

    def allowed_ids(self, chosen: Chosen) -> np.ndarray:
        masks = ((each, each.among(self._share_of(chosen, each))) for each in self.segments)
        return np.concatenate([each.rows.ids[mask] for each, mask in masks])

    def hides_removed_rows(self) -> bool:
        return any(segment.live is not None for segment in self.segments)

    def is_exact(self) -> bool:
        """Whether it has no approximate method."""
        return all(method.is_exact for each in self.searched for method in each.methods.built)

    def could_be_labels(self, ids: np.ndarray) -> bool:
        return any(each.rows.could_be_labels(ids, each.live) for each in self.segments)

    def search(self, queries: Any, request: Request, threads: int) -> Neighbours:
        """Answer checked queries, in no more columns than there are points to find."""
        space = self.recipe.space
        if request.near and self.recipe.guarantee is None:
            raise UsageError(f"{option('near')} needs an index with a radius: {_near_cure(space)}")
        # The neighbour graph passes a segment's own points, whose images are at hand.
        own = next((each for each in self.segments if each.rows.points is queries), None)
        segments = self.searched
        if _has_other_images(space, request):
            images, segments = (
                space.with_p(request.p or 0).prepare(queries, threads),
                [*self.segments],
            )
        elif own is None or space.is_similarity:
            images = space.prepare_queries(queries, threads)
        else:
            images = own.collection.points
        asked = [
            (each, each.batch_for(images, request, threads, self._share_of(request.allow, each)))
            for each in segments
        ]
        if request.asks_for_recall and len(asked) > 1 and len(queries) >= _FEWEST_TO_SCOUT:
            asked.sort(key=lambda pair: _remoteness(pair[0], pair[1], queries, request))
        found = None
        for segment, batch in asked:
            found = improved(found, segment, queries, request, batch)
        assert found
        return found

    def _share_of(self, mask: Chosen | None, segment: Segment) -> Chosen | None:
        """Cut out a segment's entries, if it is a mask over the live points of the whole index."""
        if not is_mask(mask):
            return mask
        is_union = segment not in self.segments
        starts = accumulate(map(len, self.segments), initial=self.start)
        parts = [
            mask[start : start + len(each)]
            for each, start in zip(self.segments, starts, strict=False)
            if each is segment or (is_union and each.is_encoded)
        ]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def search_one(
        self,
        query: np.ndarray,
        k: int | None,
        recall: float | None,
        effort: int | None,
        exact: bool,
        allow: Any,
    ) -> Neighbours | None:
        """Hand one unchecked vector straight to a kernel, since checks take as long as its search.

        The answer is the one that `search` gives. None leaves whatever is unusual or wrong to that.
        """
        first, *later = self.searched
        if query.size != self._lone_width:
            return None
        if allow is None:
            allowed, eligible = first.live, None
        elif is_mask(allow) and first.live is None and not later:
            allowed, eligible = allow, np.count_nonzero(allow)
        else:
            return None
        try:
            if (planned := self._lone_plan(k, recall, effort, exact, eligible)) is None:
                return None
            run_one, shape, request = planned
            answers = np.empty(shape, _INT64), np.empty(shape), np.empty(1, _INT64)
            if not run_one(query, allowed, *answers):
                return None
        except TypeError:  # An option cannot be hashed, or an array has a dtype of its own.
            return None
        found = first.rows.named(answers, self.frame)
        for segment in later:
            queries = query.reshape(1, -1).astype(np.float64)
            found = improved(found, segment, queries, request, Batch(queries, 1, segment.live))
        if later or self.frame.label_type:
            return results.presented(
                found, self.frame, lambda ids: placed(self.tags_of(ids)).labels
            )
        return found

    @cached_property
    def _lone_width(self) -> int | None:
        space = self.recipe.space
        is_plain = len(space.shape) == 1 and not (space.transform or space.metric)
        return space.shape[0] if is_plain else None

    @cached_property
    def _lone_plan(self) -> Callable[..., _LonePlan | None]:
        """The cache is typed, because k=True and k=1.0 must be refused even after k=1."""
        return lru_cache(_MOST_LONE_PLANS, typed=True)(partial(_plan_for_one, self.searched[0]))

    def own_queries(self, k: int) -> Iterator[tuple[Any, np.ndarray, np.ndarray | None]]:
        """Yield points, their ids, and which of them are live, in blocks whose answers fit memory.

        A segment comes whole if it can, since its methods answer their own points more quickly.
        """
        for segment in self.segments:
            rows, live, job = segment.rows, segment.live, segment.job
            is_small = len(rows) * k <= _MOST_OWN_CELLS and not (job.is_lean or segment.is_encoded)
            if is_small or job.is_self_join:
                yield rows.points, rows.ids, live
                continue
            for part in even_blocks(len(rows), max(1, OWN_CELLS_PER_BLOCK // k)):
                yield rows.points[part], rows.ids[part], None if live is None else live[part]


def _near_cure(space: Space) -> str:
    if space.metric and not space.metric.is_norm:
        return f"under {option('metric', space.metric.name)}, use {one_within()}"
    if space.is_sparse:
        return f"for sparse rows, use {one_within()}"
    return f"build it again with {worded('--radius R', 'radius=R')}"


def _has_other_images(space: Space, request: Request) -> bool:
    """Whether the request's p changes the transformed points, so that no code of them holds."""
    return request.p not in (None, space.p) and bool(
        space.transform and space.transform.depends_on_p
    )


def _remoteness(segment: Segment, batch: Batch, queries: Any, request: Request) -> float:
    """Glance at a few queries. Once the nearest segment has answered, little is due from others."""
    some = scattered(len(queries), _SCOUTS)
    glance = Request(request.k or 1, effort=_SCOUTING_EFFORT, p=request.p)
    distances = segment.search(queries[some], glance, batch.only(some)).distances
    return float(np.median(distances[:, -1])) if distances.shape[1] == glance.k else np.inf


def improved(
    found: Neighbours | None, segment: Segment, queries: Any, request: Request, batch: Batch
) -> Neighbours:
    """Merge in a segment's answers. It need look no further than the k-th point so far."""
    if found is None:
        return segment.search(queries, request, batch)
    if request.c == 1 and not request.near and found.ids.shape[1] == request.k:
        batch = batch.bounded_by(found.distances[:, -1])
    return results.merged([found, segment.search(queries, request, batch)], request.k)


def _plan_for_one(
    segment: Segment,
    k: int | None,
    recall: float | None,
    effort: int | None,
    exact: bool,
    eligible: int | None,
) -> _LonePlan | None:
    """Find a plan for one vector that fills all k columns, if there is one."""
    request, count = make_request(k, recall, effort, exact, None), len(segment.rows)
    eligible = len(segment) if eligible is None else int(eligible)
    if not (request.k and request.k <= eligible <= count):
        return None
    run_one = segment.methods.plan(request._replace(share=eligible / count)).run_one
    return (run_one, (1, request.k), request) if run_one else None
