"""An index whose segments lie in the shards of a manifest."""

import threading
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from os import PathLike
from typing import Any, Self, TypeVar

import numpy as np

from nnsembed.errors import DataError, UsageError
from nnsembed.index import Index, results
from nnsembed.index.description import describe, summed, weakest
from nnsembed.index.index import search_snapshot
from nnsembed.index.own_points import OwnQueries
from nnsembed.index.rows import Rows
from nnsembed.index.snapshot import OWN_CELLS_PER_BLOCK, Snapshot
from nnsembed.neighbours import Frame, Neighbours
from nnsembed.parallel import equal_parts, even_blocks
from nnsembed.planning.plans import Request
from nnsembed.shards import MANIFEST_FORMAT, MANIFEST_VERSION
from nnsembed.shards.manifest import Manifest, Shard, destination
from nnsembed.shards.publishing import save_shards
from nnsembed.shards.workers import ThisProcess, Workers, workers_at
from nnsembed.storage.atomic import FilePath
from nnsembed.storage.container import read_document

Result = TypeVar("Result")

_SHARED_FACTS = (
    "norm metric p weighted transform points shape dtype sparse labels groups seed method"
)
_PROMISED = "promise", "radius", "c", "success", "hash"
_SENT_VALUES = 1 << 23  # So many numbers of the points travel at once.
_FEWEST_FOR_A_WORKER = 2000  # Each worker audits its own queries, which fewer would not repay.


class ShardedIndex(Index):
    """In this process it is an index like any other. On a cluster, its questions travel."""

    def __init__(self, manifest: Manifest, workers: Workers) -> None:
        self._manifest, self._workers, self._folder = manifest, workers, manifest.path.parent
        self._space, self._columns = manifest.space, manifest.columns
        self._updating, self._opening = threading.Lock(), threading.Lock()
        self._saved: Snapshot | None = None  # The manifest describes this one.
        self._stored: dict[Rows, Shard] = {}

    @classmethod
    def load(cls, path: FilePath, document: dict[str, Any], scheduler: str | None) -> Self:
        """Open the index of a manifest's `document`, and verify every shard."""
        manifest, workers = Manifest.from_document(path, document), workers_at(scheduler)
        while True:
            index = cls(manifest, workers)
            try:
                index._ask(len)
                return index
            except (DataError, FileNotFoundError):
                # An update may have replaced the manifest just now, and deleted a shard.
                latest = read_document(manifest.path, {MANIFEST_FORMAT: MANIFEST_VERSION})
                earlier, manifest = manifest, Manifest.from_document(manifest.path, latest)
                if _files_of(manifest) == _files_of(earlier):
                    raise

    def __reduce__(self) -> tuple[Any, ...]:
        if self._snapshot is not self._saved:
            return super().__reduce__()
        return type(self), (self._manifest, self._workers)

    def __len__(self) -> int:
        return (
            sum(map(len, self._manifest.shards)) if self._snapshot is None else len(self._snapshot)
        )

    def info(self) -> dict[str, Any]:
        parts = self._ask(partial(describe, counts_distinct=False))
        guarantee = weakest([part["guarantee"] for part in parts])
        return {key: parts[0][key] for key in _SHARED_FACTS.split()} | {
            "points": len(self),
            "bytes": summed(part["bytes"] for part in parts),
            "guarantee": guarantee and {key: guarantee[key] for key in _PROMISED},
            "shards": [
                {"file": shard.path.name, "first_id": shard.first_id, "points": len(shard)}
                for shard in self._manifest.shards
            ],
        }

    def save(self, path: str | PathLike[str]) -> None:
        with self._updating:
            snapshot, target = self._whole("save"), destination(path)
            self._manifest = save_shards(snapshot, self._stored, target, self._purge_threads)
            pairs = zip(snapshot.segments, self._manifest.shards, strict=True)
            self._stored = {
                segment.rows: shard for segment, shard in pairs if shard.points == len(segment.rows)
            }
            self._saved = snapshot

    def _whole(self, verb: str) -> Snapshot:
        """The shards are opened on first use, so that a build does not pay for it."""
        if not isinstance(self._workers, ThisProcess):
            raise UsageError(
                f"{verb} runs on one machine: load {self._manifest.path} with no scheduler"
            )
        with self._opening:
            if self._snapshot is None:
                self._saved, self._stored = self._manifest.open_by_shard()
                self._snapshot = self._saved
            return self._snapshot

    def _frozen(self) -> Index:
        """No update reaches a cluster."""
        return super()._frozen() if isinstance(self._workers, ThisProcess) else self

    def _frame(self) -> Frame:
        return super()._frame() if isinstance(self._workers, ThisProcess) else self._held_frame

    @cached_property
    def _held_frame(self) -> Frame:
        return super()._frame()

    def _ask(self, question: Callable[[Snapshot], Result]) -> list[Result]:
        if isinstance(self._workers, ThisProcess):
            return super()._ask(question)
        return self._workers.ask([question], self._held)[0]

    def _search(self, queries: Any, request: Request, threads: int | None) -> Neighbours:
        """Workers that all hold the whole index share out the queries."""
        if isinstance(self._workers, ThisProcess):
            return super()._search(queries, request, threads)
        count = min(len(self._held[0]), max(1, len(queries) // _FEWEST_FOR_A_WORKER))
        questions = [
            partial(search_snapshot, queries[part], request.only(part), threads)
            for part in equal_parts(len(queries), count)
        ]
        found = [
            results.merged(each, request.k) for each in self._workers.ask(questions, self._held)
        ]
        width = request.k or max(each.ids.shape[1] for each in found)
        return results.stacked([results.padded(each, width) for each in found])

    @cached_property
    def _held(self) -> list[Any]:
        assert not isinstance(self._workers, ThisProcess)
        return self._workers.hold(self._manifest)

    def _own_queries(self, k: int) -> Iterator[OwnQueries]:
        if isinstance(self._workers, ThisProcess):
            yield from super()._own_queries(k)
            return
        ids, width = self.ids, 1 if self._space.is_sparse else int(np.prod(self._space.shape))
        size = max(1, min(OWN_CELLS_PER_BLOCK // k, _SENT_VALUES // width))
        for part in even_blocks(len(ids), size):
            yield self._points(ids[part]), ids[part], None


def _files_of(manifest: Manifest) -> list[str]:
    return [shard.path.name for shard in manifest.shards]
