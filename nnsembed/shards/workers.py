"""Where the work on shards is done."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, Protocol, TypeVar

from nnsembed.errors import UsageError, how_to_install
from nnsembed.index.snapshot import Snapshot
from nnsembed.shards.manifest import Shard

Result = TypeVar("Result")


class Workers(Protocol):
    def run(self, tasks: Sequence[Callable[[], Result]]) -> Iterator[Result]:
        """Yield the results in order, up to the first error."""

    def hold(self, shards: list[Shard]) -> list[Any]:
        """Open every shard. They stay open for as long as the returned handles are kept."""

    def ask(self, question: Callable[[Snapshot], Result], held: list[Any]) -> list[Result]:
        """Put a question to each part that is held."""


class ThisProcess:
    """It takes one shard after another, each with all the threads."""

    def run(self, tasks: Sequence[Callable[[], Result]]) -> Iterator[Result]:
        return (task() for task in tasks)

    def hold(self, shards: list[Shard]) -> list[Snapshot]:
        """All the segments go into one snapshot, in which each bounds the search of the next."""
        parts = [shard.open() for shard in shards]
        segments = tuple(segment for part in parts for segment in part.segments)
        return [replace(parts[-1], segments=segments)]

    def ask(self, question: Callable[[Snapshot], Result], held: list[Snapshot]) -> list[Result]:
        return [question(snapshot) for snapshot in held]


def workers_at(scheduler: str | None) -> Workers:
    """Connect to the Dask cluster at this address, or else work in this process."""
    if scheduler is None:
        return ThisProcess()
    try:
        from nnsembed.shards.cluster import Cluster
    except ImportError:
        raise UsageError(f"--scheduler needs dask.distributed: {how_to_install('dask')}") from None
    return Cluster(scheduler)
