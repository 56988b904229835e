"""Where the work on shards is done."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol, TypeVar

from nnsembed.errors import UsageError, how_to_install
from nnsembed.index import Index
from nnsembed.shards.manifest import Shard

Result = TypeVar("Result")


class Workers(Protocol):
    def run(self, tasks: Sequence[Callable[[], Result]]) -> Iterator[Result]:
        """The results in order, up to the first error."""

    def hold(self, shards: list[Shard]) -> list[Any]:
        """Open every shard. They stay open for as long as the returned handles are kept."""

    def ask(self, ask: Callable[[Index], Result], held: list[Any]) -> list[Result]:
        """What `ask` returns for each shard that is held."""


class ThisProcess:
    """One shard after another, each with all the threads."""

    def run(self, tasks: Sequence[Callable[[], Result]]) -> Iterator[Result]:
        return (task() for task in tasks)

    def hold(self, shards: list[Shard]) -> list[Index]:
        return [shard.open() for shard in shards]

    def ask(self, ask: Callable[[Index], Result], held: list[Index]) -> list[Result]:
        return [ask(index) for index in held]


def workers_at(scheduler: str | None) -> Workers:
    """The Dask cluster at this address, or else this process."""
    if scheduler is None:
        return ThisProcess()
    try:
        from nnsembed.shards.cluster import Cluster
    except ImportError:
        raise UsageError(f"--scheduler needs dask.distributed: {how_to_install('dask')}") from None
    return Cluster(scheduler)
