"""An index whose segments lie in the shards of a manifest."""

import threading
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NoReturn, Self, TypeVar

import numpy as np

from nnsembed.errors import UsageError
from nnsembed.index import Index
from nnsembed.index.description import describe, summed, weakest
from nnsembed.index.snapshot import Snapshot
from nnsembed.parallel import blocks
from nnsembed.shards.manifest import Manifest
from nnsembed.shards.workers import Workers, workers_at
from nnsembed.storage.atomic import FilePath

Result = TypeVar("Result")

_SHARED_FACTS = "norm p weighted transform points shape dtype sparse labels seed method"
_PROMISED = "promise", "radius", "c", "success", "hash"
_VALUES_PER_BLOCK = 1 << 20  # So many numbers of the queries and answers travel at once.
_CURES = {
    "add": "build it again from all the data",
    "remove": "build it again, or query with --allow",
    "save": "it is on disk already, so copy it with its shards",
}


class ShardedIndex(Index):
    """It differs from any other index only in where its questions go."""

    def __init__(self, manifest: Manifest, workers: Workers) -> None:
        self._manifest, self._workers = manifest, workers
        self._space, self._columns = manifest.space, manifest.columns
        self._updating = threading.Lock()

    @classmethod
    def load(cls, path: FilePath, document: dict[str, Any], scheduler: str | None) -> Self:
        """Open the index of a manifest's `document`, and verify every shard."""
        index = cls(Manifest.from_document(path, document), workers_at(scheduler))
        index._ask(len)
        return index

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._manifest, self._workers)

    def __len__(self) -> int:
        return sum(map(len, self._manifest.shards))

    def info(self) -> dict[str, Any]:
        parts = [part for each in self._ask(_describe_segments) for part in each]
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

    def _ask(self, question: Callable[[Snapshot], Result]) -> list[Result]:
        return self._workers.ask(question, self._held)

    @cached_property
    def _held(self) -> list[Any]:
        """The shards are opened on first use, so that a build never has them all in memory."""
        return self._workers.hold(self._manifest.shards)

    def _whole(self, verb: str) -> NoReturn:
        path = self._manifest.path
        raise UsageError(
            f"{path} is a manifest of shards, which {verb} does not support: {_CURES[verb]}"
        )

    def _own_queries(self, k: int) -> Iterator[tuple[Any, np.ndarray, np.ndarray | None]]:
        for shard in self._manifest.shards:
            for points, ids, live in shard.open().own_queries():
                size = max(1, _VALUES_PER_BLOCK // (k + points.nbytes // (4 * len(ids))))
                for block in blocks(len(ids), size):
                    yield points[block], ids[block], None if live is None else live[block]


def _describe_segments(snapshot: Snapshot) -> list[dict[str, Any]]:
    """Each is described alone, which spares a count of the distinct points among them all."""
    return [
        describe(Snapshot(snapshot.recipe, (each,), snapshot.next_id)) for each in snapshot.segments
    ]
