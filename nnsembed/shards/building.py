"""Building the shards, and then their manifest. Until that is in place, an earlier one is whole."""

from contextlib import ExitStack
from itertools import pairwise
from pathlib import Path
from typing import BinaryIO

import numpy as np

from nnsembed.errors import DataError, warn_caller
from nnsembed.index.labels import Labels
from nnsembed.parallel import row_blocks
from nnsembed.progress import Progress
from nnsembed.shards import MANIFEST_FORMAT, MANIFEST_VERSION
from nnsembed.shards.index import ShardedIndex
from nnsembed.shards.job import Order, ShardJob
from nnsembed.shards.manifest import Manifest, Shard, shards_named_after
from nnsembed.shards.rows import FileRows, in_a_named_file, scratch_copy
from nnsembed.shards.workers import workers_at
from nnsembed.spaces.sparse_rows import SparseRows
from nnsembed.storage.container import read_document
from nnsembed.storage.lock import write_lock


def build_shards(
    order: Order,
    rows: np.ndarray | SparseRows,
    labels: Labels | None,
    count: int,
    scheduler: str | None,
    progress: Progress,
) -> ShardedIndex:
    workers, is_local, shards = workers_at(scheduler), scheduler is None, list[Shard]()
    with ExitStack() as stack:
        if isinstance(rows, np.ndarray) and not (is_local or in_a_named_file(rows)):
            parts = map(rows.__getitem__, row_blocks(rows.shape))
            rows = stack.enter_context(scratch_copy(parts, order.manifest))
        jobs = []
        for number, ids in enumerate(_ranges(len(rows), count)):
            own = rows[ids.start : ids.stop]
            own_labels = None if labels is None else labels.only(slice(ids.start, ids.stop))
            sent = own if is_local or isinstance(own, SparseRows) else FileRows.of(own)
            jobs.append(ShardJob(order, number, ids, sent, own_labels))
        with progress.stage("building shards", len(jobs)):
            for shard in workers.run([job.run for job in jobs]):
                shards.append(shard)
                progress.advance()
    manifest = Manifest(order.manifest, order.recipe.space, order.recipe.columns, shards)
    _publish(manifest)
    return ShardedIndex(manifest, workers)


def _ranges(points: int, count: int) -> list[range]:
    """Cut the ids into `count` consecutive ranges, as equal as can be, and none empty."""
    if count > points:
        warn_caller(f"{points} points cannot fill {count} shards: each gets a shard of its own")
        count = points
    return [range(*ends) for ends in pairwise(points * n // count for n in range(count + 1))]


def _publish(manifest: Manifest) -> None:
    """Write `manifest`, and delete the shards that only the one it replaces had a use for.

    Other shards of that name may belong to a manifest that was renamed, so they only get a note.
    """
    with write_lock(manifest.path) as locked:
        for shard in manifest.shards:
            shard.check_present()
        unused = shards_named_after(manifest.path) - {shard.path for shard in manifest.shards}
        replaced = unused & _listed_at(manifest.path, locked)
        manifest.write()
        for path in replaced:
            path.unlink(missing_ok=True)
    if strays := unused - replaced:
        warn_caller(
            f"other builds left shards that {manifest.path.name} does not use ({len(strays)} in "
            f"all, such as {min(strays)}): delete them unless another manifest does"
        )


def _listed_at(path: Path, locked: BinaryIO | None) -> set[Path]:
    try:
        document = read_document(path, {MANIFEST_FORMAT: MANIFEST_VERSION}, locked)
        return {shard.path for shard in Manifest.from_document(path, document).shards}
    except (FileNotFoundError, DataError):
        return set()
