"""Building the shards of a manifest: their model first, then each shard, then the calibration."""

from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from nnsembed.errors import warn_caller
from nnsembed.formats.spool import discard, remove_left_spools, spooled
from nnsembed.index.building import fit_shared, on_one_scale
from nnsembed.index.recipe import Recipe
from nnsembed.index.rows import Tags
from nnsembed.index.source import Source
from nnsembed.index.union import Shared
from nnsembed.parallel import row_blocks, thread_count
from nnsembed.progress import Progress
from nnsembed.shards.index import ShardedIndex
from nnsembed.shards.job import Order, ShardJob
from nnsembed.shards.manifest import Manifest, Shard
from nnsembed.shards.publishing import publish
from nnsembed.shards.rows import FileRows, in_a_named_file
from nnsembed.shards.workers import workers_at


def build_shards(
    path: Path,
    recipe: Recipe,
    points: Any,
    tags: Tags,
    count: int,
    scheduler: str | None,
    threads: int | None,
    progress: Progress,
) -> ShardedIndex:
    workers, source = workers_at(scheduler), Source.given(recipe.space, points, tags)
    if count > (total := len(points)):
        warn_caller(f"{total} points cannot fill {count} shards: each gets a shard of its own")
    parts, shards = source.cut(count), list[Shard]()
    recipe = on_one_scale(recipe, source, len(parts))
    model = fit_shared(recipe, source, len(parts), thread_count(threads), progress)
    order = Order(path, recipe, threads, model)
    is_sent = scheduler is not None and isinstance(points, np.ndarray)
    with ExitStack() as stack:
        if is_sent and not in_a_named_file(points):
            remove_left_spools(path)
            blocks = map(points.__getitem__, row_blocks(points.shape))
            points = stack.enter_context(spooled(blocks, str(path), is_named=True))
        jobs = []
        for number, part in enumerate(parts):
            rows = FileRows.of(points[part]) if is_sent else points[part]
            jobs.append(ShardJob(number, part.start, rows, tags.only(part)))
        with progress.stage("building shards", len(jobs)):
            for part, shard in zip(parts, workers.run(Order.build, order, jobs), strict=True):
                shards.append(shard)
                discard(points[part])
                progress.advance()
    manifest = Manifest(path, recipe.space, recipe.columns, shards, total)
    if model:
        with progress.stage("calibrating"):
            manifest = replace(manifest, shared=Shared(model, total, total).to_document())
            (shared,) = workers.run(Order.calibrate, order, [manifest])
            manifest = replace(manifest, shared=shared)
    publish(manifest)
    return ShardedIndex(manifest, workers)
