"""An index for one job whose queries are known, which builds only what they will repay."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from nnsembed.arrays import scattered
from nnsembed.index import results
from nnsembed.index.building import may_share, shared_kind
from nnsembed.index.index import Index
from nnsembed.index.recipe import Recipe
from nnsembed.index.rows import Rows, Tags, is_mask, placed
from nnsembed.index.segment import Segment
from nnsembed.index.snapshot import Snapshot, improved
from nnsembed.index.source import Source
from nnsembed.labels import TEXT, common_type
from nnsembed.neighbours import Frame, Neighbours
from nnsembed.parallel import thread_count
from nnsembed.planning.job import Job
from nnsembed.planning.plans import Askers, Chosen, Request
from nnsembed.planning.probes import MOST_PROBES
from nnsembed.planning.rules import in_large_groups
from nnsembed.progress import Progress

# On a small job, calibrating on more queries would cost more than its wider margin of recall does.
_FEWEST_PROBES, _ROWS_PER_PROBE = 250, 80


def one_step_index(
    recipe: Recipe, source: Source, queries: Any, request: Request, threads: int, progress: Progress
) -> Index:
    """Plan for checked `queries`, or with None for the neighbour graph.

    For queries, the index holds only the points that the request allows, so they need no filter.
    It reads the caller's points in place, so it must not outlive the job.
    """
    if queries is None:
        job = _own_job(recipe, source, request)
    else:
        job = _job(recipe, len(queries), queries.__getitem__, request)
    if job.sample is not None:
        probes = max(_FEWEST_PROBES, int(source.count + job.queries) // _ROWS_PER_PROBE)
        job = job._replace(sample=job.sample[:probes])
    if source.is_large and may_share(job):
        if _suits_one_lean_segment(recipe, source, request, job):
            job = job._replace(is_lean=True, is_self_join=False)
        elif queries is not None and request.k:
            return OnePassIndex(recipe, lambda: map(source.rows, source.cut()), request, progress)
    rows, is_empty = source.whole(), False
    if (allowed := _allowed(rows, request.allow)) is not None and queries is None:
        share = max(1, int(np.count_nonzero(allowed))) / len(rows)
        job = job._replace(request=job.request._replace(share=share))
    elif allowed is not None:
        # A segment cannot be empty, so a filter that passes nothing keeps one row to be masked.
        is_empty = not allowed.any()
        rows = rows.only(np.arange(len(rows)) == 0 if is_empty else allowed)
    segment = Segment.build(rows, recipe.space, _for_groups(job, rows, request), threads, progress)
    segment = segment.without(np.full(len(rows), is_empty))
    return Index(Snapshot(recipe, (segment,), source.count))


class OnePassIndex(Index):
    """Builds a segment of each part in turn, answers all the queries on it, and drops it.

    So it holds one part at a time, and is best asked once.
    """

    def __init__(
        self,
        recipe: Recipe,
        parts: Callable[[], Iterable[Rows]],
        request: Request,
        progress: Progress,
    ) -> None:
        self._recipe, self._parts, self._progress = recipe, parts, progress
        self._space, self._columns, self._allow = recipe.space, recipe.columns, request.allow
        # Of each part there remain the ids that it has added to the answers, and their tags.
        self._found: list[Rows] = []
        self._id_count = 0

    def _search(self, queries: Any, request: Request, threads: int | None) -> Neighbours:
        found, threads, is_first = None, thread_count(threads), not self._found
        job = _job(self._recipe, len(queries), queries.__getitem__, request)
        images = self._space.prepare_queries(queries, threads)
        for rows in self._parts():
            self._id_count, allowed = int(rows.ids[-1]) + 1, _allowed(rows, self._allow)
            if allowed is not None and (allowed.any() or found):
                rows, allowed = rows.only(allowed), None
            if len(rows):
                planned = _for_groups(job, rows, request)
                segment = Segment.build(rows, self._space, planned, threads, self._progress)
                batch = segment.batch_for(images, request, threads, allowed)
                found = improved(found, segment, queries, request, batch)
                if is_first:
                    kept = np.union1d(0, rows.find(found.ids[found.ids >= rows.ids[0]]))
                    self._found.append(Rows(None, rows.ids[kept], rows.tags.only(kept)))
                del segment, batch
            del rows  # The next part needs its memory.
        assert found
        return results.padded(found, request.k)

    def _frozen(self) -> Index:
        return self

    def _frame(self) -> Frame:
        types = [part.labels.type for part in self._found if part.labels]
        return Frame(self._id_count, (common_type(types) or TEXT) if types else None)

    def _tags_of(self, ids: np.ndarray) -> Tags:
        """It knows only the ids of its first answers."""
        return placed([part.tags_of(ids) for part in self._found])


def _job(
    recipe: Recipe, count: int, queries_at: Callable[[np.ndarray], Any], request: Request
) -> Job:
    sample, request = None, request._replace(allow=None, askers=Askers())
    if count and not recipe.space.is_sparse:
        sample = recipe.space.prepare_queries(queries_at(scattered(count, MOST_PROBES)))
    return Job(max(1, count), request, sample, recipe.method, seed=recipe.seed, is_kept=False)


def _own_job(recipe: Recipe, source: Source, request: Request) -> Job:
    """Under a similarity, the points as queries lie elsewhere, so that they make no self-join."""
    if not request.rule:
        request = request._replace(k=request.k and request.k + 1)  # A point finds itself.
    if recipe.space.is_similarity:
        return _job(recipe, source.count, source.points, request)
    return _job(recipe, 0, source.points, request)._replace(queries=source.count, is_self_join=True)


def _for_groups(job: Job, rows: Rows, request: Request) -> Job:
    """Queries that stay within small groups repay nothing that is built for all the points."""
    if not (request.rule and request.rule.group == "same" and rows.groups):
        return job
    own = rows.groups.keys if request.askers.groups is None else request.askers.groups
    shares = rows.groups.shares_of(own[scattered(len(own), MOST_PROBES)] if len(own) else own)
    if not shares.any() or in_large_groups(shares).any():
        return job
    return job._replace(request=job.request.exactly._replace(share=float(shares.mean())))


def _suits_one_lean_segment(recipe: Recipe, source: Source, request: Request, job: Job) -> bool:
    """Whether compact codes would serve the job, and the points can be searched where they lie."""
    if request.recall == 1 and not request.effort:
        return False
    space = recipe.space
    is_in_place = not (space.has_images or source.is_converted) and request.allow is None
    return (is_in_place or job.is_self_join) and bool(shared_kind(space, source.count, job))


def _allowed(rows: Rows, chosen: Chosen | None) -> np.ndarray | None:
    if chosen is None:
        return None
    return chosen[rows.ids[0] : rows.ids[-1] + 1] if is_mask(chosen) else rows.among(chosen)
