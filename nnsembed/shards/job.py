"""Writing one shard, and calibrating them all, wherever that runs."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nnsembed._version import __version__
from nnsembed.errors import DataError
from nnsembed.index import document as index_file
from nnsembed.index.recipe import Recipe
from nnsembed.index.rows import Rows, Tags
from nnsembed.index.segment import Segment
from nnsembed.index.snapshot import Snapshot
from nnsembed.index.union import Shared
from nnsembed.parallel import thread_count
from nnsembed.planning.shared import SharedModel
from nnsembed.progress import Progress
from nnsembed.shards.manifest import Manifest, Shard, read_shard, shard_path, stated_checksum
from nnsembed.shards.rows import FileRows
from nnsembed.spaces.sparse_rows import SparseRows
from nnsembed.storage.container import as_valid_text, write_document
from nnsembed.storage.encoding import encode


class ShardJob(NamedTuple):
    number: int
    first_id: int
    rows: np.ndarray | SparseRows | FileRows
    tags: Tags


@dataclass(frozen=True, eq=False)
class Order:
    """What all the shards of a manifest have in common."""

    manifest: Path
    recipe: Recipe
    threads: int | None  # None takes as many as the worker has.
    model: SharedModel | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        """A model's document travels, since its native parts cannot."""
        shared = self.model and Shared(self.model, 0, 0).to_document()
        return _order, (self.manifest, self.recipe, self.threads, shared)

    def build(self, job: ShardJob) -> Shard:
        """Build a shard, unless an earlier run has. Running it twice at once does no harm."""
        given: Any = job.rows.read() if isinstance(job.rows, FileRows) else job.rows
        space, threads = self.recipe.space, thread_count(self.threads)
        rows = Rows.numbered(space.check(given, job.first_id), job.tags, job.first_id)
        # One forest is enough for the shards that share a model.
        planned = self.recipe.job._replace(is_first=not (self.model and job.number))
        return self.write(
            job.number,
            rows,
            planned.is_first,
            lambda: Segment.build(rows, space, planned, threads, Progress(), self.model),
        )

    def write(
        self, number: int, rows: Rows, is_first: bool, segment: Callable[[], Segment]
    ) -> Shard:
        """Write the segment of these rows, unless its file is there already."""
        inputs = {"release": __version__, "model": self._model_checksum, "is_first": is_first}
        plain = replace(rows, codes=None).to_document()
        fingerprint = _checksum(inputs | self.recipe.to_document() | plain)
        path = shard_path(self.manifest, number, fingerprint)
        if not _is_finished(path, fingerprint):
            snapshot = Snapshot(self.recipe, (segment(),), int(rows.ids[-1]) + 1)
            body = index_file.to_document(snapshot) | {"fingerprint": fingerprint}
            write_document(path, index_file.FORMAT, index_file.VERSION, body)
        return Shard(path, stated_checksum(path), int(rows.ids[0]), len(rows))

    def calibrate(self, manifest: Manifest) -> dict[str, Any]:
        """Return the document of the shared model, once its recall has been measured."""
        union = manifest.open().union
        assert union
        return union.calibrated(thread_count(self.threads), Progress()).shared.to_document()

    @cached_property
    def _model_checksum(self) -> str | None:
        return _checksum(self.model.to_document()) if self.model else None


def _order(manifest: Path, recipe: Recipe, threads: int | None, shared: Any) -> Order:
    return Order(
        manifest, recipe, threads, shared and Shared.from_document(shared, recipe.space).model
    )


def _checksum(document: dict[str, Any]) -> str:
    with as_valid_text():
        *_, checksum = encode(index_file.FORMAT, index_file.VERSION, document)
    return bytes(checksum).decode()


def _is_finished(path: Path, fingerprint: str) -> bool:
    """The name is no proof: the file may have been damaged, replaced or updated since."""
    try:
        return read_shard(path).get("fingerprint") == fingerprint
    except (FileNotFoundError, DataError):
        return False
