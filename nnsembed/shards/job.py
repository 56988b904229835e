"""Building one shard, wherever it runs."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from nnsembed import __version__
from nnsembed.errors import DataError
from nnsembed.index import document as index_file
from nnsembed.index.contents import Contents, Recipe, build_contents
from nnsembed.index.labels import Labels
from nnsembed.index.names import Names
from nnsembed.index.sparse import SparseContents
from nnsembed.parallel import thread_count
from nnsembed.progress import Progress
from nnsembed.shards.manifest import Shard, read_shard, shard_path, stated_checksum
from nnsembed.shards.rows import FileRows, release_pages
from nnsembed.spaces import Space
from nnsembed.spaces.sparse_rows import SparseRows
from nnsembed.storage.container import write_document
from nnsembed.storage.encoding import encode


@dataclass(frozen=True, eq=False)
class Order:
    """What all the shards of a build have in common."""

    manifest: Path
    space: Space
    recipe: Recipe
    columns: list[str] | None
    threads: int | None  # None: as many as the worker has


@dataclass(frozen=True, eq=False)
class Job:
    order: Order
    number: int
    ids: range
    rows: np.ndarray | SparseRows | FileRows
    labels: Labels | None

    def run(self) -> Shard:
        """Build the shard, unless an earlier run has. Running it twice at once does no harm."""
        rows: Any = self.rows.read() if isinstance(self.rows, FileRows) else self.rows
        points = self.order.space.check(rows, self.ids.start)
        release_pages(rows)  # in case `points` is a copy
        fingerprint = self._fingerprint(points)
        path = shard_path(self.order.manifest, self.number, fingerprint)
        if not _is_finished(path, fingerprint):
            body = index_file.to_document(self._build(points)) | {"fingerprint": fingerprint}
            write_document(path, index_file.FORMAT, index_file.VERSION, body)
        release_pages(rows)
        return Shard(path, self.ids, stated_checksum(path))

    def _build(self, points: np.ndarray) -> Contents | SparseContents:
        order, ids = self.order, self.ids
        names = Names(np.arange(ids.start, ids.stop), ids.stop, self.labels, order.columns)
        return build_contents(
            order.space, points, names, order.recipe, thread_count(order.threads), Progress()
        )

    def _fingerprint(self, points: np.ndarray) -> str:
        """A checksum of all that decides the shard's bytes."""
        inputs = {
            "release": __version__,
            "norm": self.order.space.to_document(),
            "recipe": asdict(self.order.recipe),
            "column_names": self.order.columns,
            "first_id": self.ids.start,
            "points": index_file.points_document(points),
            "labels": None if self.labels is None else self.labels.to_document(),
        }
        *_, checksum = encode(index_file.FORMAT, index_file.VERSION, inputs)
        return bytes(checksum).decode()


def _is_finished(path: Path, fingerprint: str) -> bool:
    """The name is no proof: the file may have been damaged, replaced or updated since."""
    try:
        return read_shard(path).get("fingerprint") == fingerprint
    except (FileNotFoundError, DataError):
        return False
