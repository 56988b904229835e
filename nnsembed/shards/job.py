"""Building one shard, wherever it runs."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from nnsembed._version import __version__
from nnsembed.errors import DataError
from nnsembed.index import document as index_file
from nnsembed.index.labels import Labels
from nnsembed.index.recipe import Recipe
from nnsembed.index.rows import Rows
from nnsembed.index.snapshot import Snapshot
from nnsembed.parallel import thread_count
from nnsembed.progress import Progress
from nnsembed.shards.manifest import Shard, read_shard, shard_path, stated_checksum
from nnsembed.shards.rows import FileRows, release_pages
from nnsembed.spaces.sparse_rows import SparseRows
from nnsembed.storage.container import write_document
from nnsembed.storage.encoding import encode


@dataclass(frozen=True, eq=False)
class Order:
    """What all the shards of a build have in common."""

    manifest: Path
    recipe: Recipe
    threads: int | None  # None takes as many as the worker has.


@dataclass(frozen=True, eq=False)
class ShardJob:
    order: Order
    number: int
    ids: range
    rows: np.ndarray | SparseRows | FileRows
    labels: Labels | None

    def run(self) -> Shard:
        """Build the shard, unless an earlier run has. Running it twice at once does no harm."""
        given: Any = self.rows.read() if isinstance(self.rows, FileRows) else self.rows
        recipe, first_id = self.order.recipe, self.ids.start
        rows = Rows.numbered(recipe.space.check(given, first_id), self.labels, first_id)
        release_pages(given)  # The checked points may be a copy.
        fingerprint = _fingerprint(recipe, rows)
        path = shard_path(self.order.manifest, self.number, fingerprint)
        if not _is_finished(path, fingerprint):
            snapshot = Snapshot.build(recipe, rows, thread_count(self.order.threads), Progress())
            body = index_file.to_document(snapshot) | {"fingerprint": fingerprint}
            write_document(path, index_file.FORMAT, index_file.VERSION, body)
        release_pages(given)
        return Shard(path, stated_checksum(path), first_id, len(rows))


def _fingerprint(recipe: Recipe, rows: Rows) -> str:
    """Take a checksum of all that decides a shard's bytes."""
    inputs = {"release": __version__, **recipe.to_document(), **rows.to_document()}
    *_, checksum = encode(index_file.FORMAT, index_file.VERSION, inputs)
    return bytes(checksum).decode()


def _is_finished(path: Path, fingerprint: str) -> bool:
    """The name is no proof: the file may have been damaged, replaced or updated since."""
    try:
        return read_shard(path).get("fingerprint") == fingerprint
    except (FileNotFoundError, DataError):
        return False
