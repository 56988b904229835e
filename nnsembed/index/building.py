"""Building a snapshot: fit any shared model on a sample, and then one segment after another."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from nnsembed.index.recipe import Recipe
from nnsembed.index.segment import Segment
from nnsembed.index.snapshot import Snapshot
from nnsembed.index.source import Source
from nnsembed.index.union import Shared, Union
from nnsembed.methods import SHARED_MODELS
from nnsembed.planning.job import Job
from nnsembed.planning.method import Builder, Methods
from nnsembed.planning.shared import SharedModel
from nnsembed.progress import Progress
from nnsembed.spaces import Space
from nnsembed.spaces.collection import Collection

# It is handed each finished segment, and may return one that is mapped from a file instead.
Keep = Callable[[Segment], Segment]


def in_memory(segment: Segment) -> Segment:
    return segment


def cut_for(recipe: Recipe, source: Source) -> list[slice]:
    """A guarantee, or a forced method that segments cannot share, is built over all the points."""
    return source.cut(None if may_share(recipe.job) else 1)


def may_share(job: Job) -> bool:
    return job.guarantee is None and job.method in (None, *SHARED_MODELS)


def shared_kind(space: Space, count: int, job: Job) -> type[SharedModel] | None:
    kinds = [kind for name, kind in SHARED_MODELS.items() if job.method in (None, name)]
    suited = (kind for kind in kinds if kind.sample_size(space, count, job))
    return next(suited, None) if may_share(job) else None


def on_one_scale(recipe: Recipe, source: Source, parts: int) -> Recipe:
    """Segments that share a model need one map for all their points."""
    if parts == 1 or not recipe.space.is_similarity:
        return recipe
    return replace(recipe, space=recipe.space.covering(source.in_blocks()))


def fit_shared(
    recipe: Recipe, source: Source, parts: int, threads: int, progress: Progress
) -> SharedModel | None:
    """The sample comes from all over the rows, so their order does not matter."""
    space, job, count = recipe.space, recipe.job, source.count
    if parts == 1 or not (kind := shared_kind(space, count, job)):
        return None
    with progress.stage("fitting the shared model"):
        rng = np.random.default_rng([job.seed, 1])
        places = np.sort(rng.choice(count, kind.sample_size(space, count, job), replace=False))
        sample = Collection.of_given(space, source.points(places), threads)
        return kind.fit(Builder(Methods(sample.with_copies_merged(threads)), job, threads), count)


def build_snapshot(
    recipe: Recipe,
    source: Source,
    parts: Sequence[slice],
    threads: int,
    progress: Progress,
    keep: Keep = in_memory,
    next_id: int | None = None,
) -> Snapshot:
    """Build a segment of each part. By default the next id is the number of rows."""
    recipe = on_one_scale(recipe, source, len(parts))
    model, segments = fit_shared(recipe, source, len(parts), threads, progress), list[Segment]()
    inner, outer = (progress, Progress()) if len(parts) == 1 else (Progress(), progress)
    with outer.stage("building segments", len(parts)):
        for part in parts:
            job = recipe.job._replace(is_first=not (model and segments))
            segments.append(
                keep(Segment.build(source.rows(part), recipe.space, job, threads, inner, model))
            )
            outer.advance()
    return joined(recipe, segments, next_id or source.count, model, threads, progress)


def joined(
    recipe: Recipe,
    segments: Sequence[Segment],
    next_id: int,
    model: SharedModel | None,
    threads: int,
    progress: Progress,
) -> Snapshot:
    """Make a snapshot of new segments, and calibrate their model on them all."""
    union = None
    if model:
        shared = Shared(model, sum(map(len, segments)), next_id)
        union = Union(recipe, shared).over(segments).calibrated(threads, progress)
    return Snapshot(recipe, tuple(segments), next_id, union=union)
