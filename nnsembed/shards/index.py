"""The shards of a manifest, answering as one index."""

from collections.abc import Callable
from functools import cached_property, partial
from itertools import chain
from operator import attrgetter, methodcaller
from typing import Any, NoReturn, Self, TypeVar

import numpy as np

from nnsembed.arrays import NONE
from nnsembed.errors import UsageError
from nnsembed.index import Index
from nnsembed.index.names import is_mask, unknown_id
from nnsembed.index.options import Question
from nnsembed.neighbours import Neighbours
from nnsembed.parallel import blocks
from nnsembed.shards.manifest import Manifest
from nnsembed.shards.merging import merged, stacked
from nnsembed.shards.workers import Workers, workers_at
from nnsembed.spaces import Space
from nnsembed.spaces.sparse_rows import stacked as stacked_points
from nnsembed.storage.atomic import FilePath

Result = TypeVar("Result")

_SHARED_FACTS = (
    "norm",
    "p",
    "weighted",
    "transform",
    "points",
    "shape",
    "dtype",
    "sparse",
    "labels",
    "seed",
)
_PROMISED = ("promise", "radius", "c", "success", "hash")
_VALUES_A_BLOCK = 1 << 20  # of the queries and answers that travel at once


class ShardedIndex(Index):
    """Every question goes to every shard."""

    def __init__(self, manifest: Manifest, workers: Workers) -> None:
        self._manifest = manifest
        self._workers = workers

    @classmethod
    def load(cls, path: FilePath, document: dict[str, Any], scheduler: str | None) -> Self:
        """The index of a manifest's `document`, with every shard verified."""
        index = cls(Manifest.from_document(path, document), workers_at(scheduler))
        index._ask_each(len)
        return index

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._manifest, self._workers)

    def __len__(self) -> int:
        return self._manifest.shards[-1].ids.stop

    @property
    def ids(self) -> np.ndarray:
        return np.arange(len(self))

    @property
    def labels(self) -> list[str] | None:
        parts = self._ask_each(attrgetter("labels"))
        return None if parts[0] is None else list(chain.from_iterable(parts))

    @property
    def column_names(self) -> list[str] | None:
        return self._manifest.columns and list(self._manifest.columns)

    @property
    def _space(self) -> Space:
        return self._manifest.space

    def add(self, *_arguments: object, **_options: object) -> NoReturn:
        raise self._unsupported("add", "build it again from all the data")

    def remove(self, *_arguments: object, **_options: object) -> NoReturn:
        raise self._unsupported("remove", "build it again, or query with --allow")

    def save(self, *_arguments: object, **_options: object) -> NoReturn:
        raise self._unsupported("save", "it is on disk already, so copy it with its shards")

    def info(self) -> dict[str, Any]:
        parts = self._ask_each(Index.info)
        return {key: parts[0][key] for key in _SHARED_FACTS} | {
            "points": len(self),
            "bytes": {key: sum(part["bytes"][key] for part in parts) for key in parts[0]["bytes"]},
            "guarantee": _weakest([part["guarantee"] for part in parts]),
            "shards": [
                {"file": shard.path.name, "first_id": shard.ids.start, "points": len(shard.ids)}
                for shard in self._manifest.shards
            ],
        }

    def _shortcut(self) -> None:
        return None

    def _points(self, ids: np.ndarray) -> Any:
        if len(unknown := ids[(ids < 0) | (ids >= len(self))]):
            raise unknown_id(unknown[0])
        wanted, places = np.unique(ids, return_inverse=True)
        return stacked_points(self._ask_each(partial(_points_in_shard, wanted)))[places]

    def _could_be_labels(self, ids: np.ndarray) -> bool:
        return any(self._ask_each(methodcaller("_could_be_labels", ids)))

    def _answer(self, queries: Any, question: Question, threads: int | None) -> Neighbours:
        """A neighbour is at least as near the top of its own shard, so the recall carries over."""
        parts = self._ask_each(partial(_answer_in_shard, queries, question, threads))
        return merged(parts, question.request.k)

    def _answer_own_points(self, k: int, question: Question, threads: int | None) -> Neighbours:
        parts = []
        for shard in self._manifest.shards:
            points, ids = shard.open()._contents.points, np.array(shard.ids)
            for block in blocks(
                len(ids), max(1, _VALUES_A_BLOCK // (k + points.nbytes // (4 * len(ids))))
            ):
                found = self._answer(points[block], question, threads)
                found.ids[found.ids == ids[block, None]] = NONE
                parts.append(merged([found], k))
        return stacked(parts)

    @cached_property
    def _held(self) -> list[Any]:
        """On first use, so that a build never has all its shards in memory."""
        return self._workers.hold(self._manifest.shards)

    def _ask_each(self, ask: Callable[[Index], Result]) -> list[Result]:
        return self._workers.ask(ask, self._held)

    def _unsupported(self, verb: str, cure: str) -> UsageError:
        path = self._manifest.path
        return UsageError(f"{path} is a manifest of shards, which {verb} does not support: {cure}")


def _points_in_shard(ids: np.ndarray, shard: Index) -> Any:
    contents = shard._contents
    return contents.points[contents.names.rows_of(ids, must_exist=False)]


def _answer_in_shard(
    queries: np.ndarray, question: Question, threads: int | None, shard: Index
) -> Neighbours:
    """Without padding that only the merged result needs."""
    request = question.request
    request = request._replace(k=request.k and min(request.k, len(shard)))
    question = question._replace(request=request)
    if is_mask(question.allow):
        first = shard._contents.names.ids[0]
        question = question._replace(allow=question.allow[first : first + len(shard)])
    return shard._answer(queries, question, threads)


def _weakest(guarantees: list[dict[str, Any] | None]) -> dict[str, Any] | None:
    """A shard that scans never fails, but the near point may lie in one that does not scan."""
    if not (made := [guarantee for guarantee in guarantees if guarantee]):
        return None
    weakest = min(made, key=lambda guarantee: guarantee["method"] == "scan")
    return {key: weakest[key] for key in _PROMISED}
