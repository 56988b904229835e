"""An index for one job whose queries are known, which builds only what they will repay."""

from typing import Any

import numpy as np

from nnsembed.arrays import scattered
from nnsembed.index.index import Index
from nnsembed.index.recipe import Recipe
from nnsembed.index.rows import Rows, is_mask
from nnsembed.index.segment import Segment
from nnsembed.index.snapshot import Snapshot
from nnsembed.planning.job import Job
from nnsembed.planning.plans import Request
from nnsembed.planning.probes import MOST_PROBES
from nnsembed.progress import Progress


def one_step_index(
    recipe: Recipe, rows: Rows, queries: Any, request: Request, threads: int, progress: Progress
) -> Index:
    """Plan for checked `queries`, or with None for the neighbour graph.

    The index holds only the points that the request allows, so later queries need no filter. It
    reads the caller's points in place, so it must not outlive the job.
    """
    space, chosen, is_empty = recipe.space, request.allow, False
    if chosen is not None:
        allowed = chosen if is_mask(chosen) else rows.among(chosen)
        # A segment cannot be empty, so a filter that passes nothing keeps one row to be masked.
        is_empty = not allowed.any()
        rows = rows.only(np.arange(len(rows)) == 0 if is_empty else allowed)
    count, sample = len(rows if queries is None else queries), None
    if queries is None:
        request = request._replace(k=request.k and request.k + 1)  # A point finds itself.
    elif count and not space.is_sparse:
        sample = space.prepare(queries[scattered(count, MOST_PROBES)])
    request = request._replace(allow=None)
    job = Job(max(1, count), request, sample, recipe.method, seed=recipe.seed, is_kept=False)
    job = job._replace(is_self_join=queries is None)
    segment = Segment.build(rows, space, job, threads, progress)
    segment = segment.without(np.full(len(rows), is_empty))
    return Index(Snapshot(recipe, (segment,), int(rows.ids[-1]) + 1))
