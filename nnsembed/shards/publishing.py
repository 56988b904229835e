"""Putting a new manifest in place. Until it is, the earlier one and its shards are whole."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

from nnsembed.errors import DataError, warn_caller
from nnsembed.index.rows import Rows
from nnsembed.index.segment import Segment
from nnsembed.index.snapshot import Snapshot
from nnsembed.parallel import thread_count
from nnsembed.shards import MANIFEST_FORMAT, MANIFEST_VERSION
from nnsembed.shards.job import Order
from nnsembed.shards.manifest import Manifest, Shard, shards_named_after
from nnsembed.storage.container import read_document
from nnsembed.storage.lock import write_lock


def save_shards(
    snapshot: Snapshot, stored: dict[Rows, Shard], path: Path, threads: int | None
) -> Manifest:
    """Write the segments that no `stored` shard holds, and a manifest with the others' masks."""
    recipe, union = snapshot.recipe, snapshot.union
    order = Order(path, recipe, threads, union.shared.model if union else None)
    with write_lock(path) as locked:
        before, listed = shards_named_after(path), _listed_at(path, locked)
        try:
            shards = [
                _saved(order, number, segment, stored.get(segment.rows), listed)
                for number, segment in enumerate(snapshot.segments)
            ]
            shared = union.shared.to_document() if union else None
            manifest = Manifest(
                path, recipe.space, recipe.columns, shards, snapshot.next_id, shared
            )
            _replace(manifest, listed)
        except BaseException:
            with suppress(OSError):  # A full disk gets its room back.
                for written in shards_named_after(path) - before - _listed_at(path, None):
                    written.unlink()
            raise
    return manifest


def publish(manifest: Manifest) -> None:
    with write_lock(manifest.path) as locked:
        _replace(manifest, _listed_at(manifest.path, locked))


def _saved(
    order: Order, number: int, segment: Segment, stored: Shard | None, listed: set[Path]
) -> Shard:
    """A shard that the present manifest does not list may be deleted by whoever does list it."""
    if stored and stored.path in listed:
        return replace(
            stored, removed=None if segment.live is None else segment.rows.ids[~segment.live]
        )
    whole = segment.purged(thread_count(order.threads))
    return order.write(number, whole.rows, whole.job.is_first, lambda: whole)


def _replace(manifest: Manifest, listed: set[Path]) -> None:
    """Write `manifest`, and delete the shards that only the one it replaces had a use for.

    Other shards of that name may belong to a manifest that was renamed, so they only get a note.
    """
    for shard in manifest.shards:
        shard.check_present()
    unused = shards_named_after(manifest.path) - {shard.path for shard in manifest.shards}
    manifest.write()
    for path in unused & listed:
        path.unlink(missing_ok=True)
    if strays := unused - listed:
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
