"""Where the work on shards is done."""

from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, TypeAlias, TypeVar

from nnsembed.errors import UsageError, how_to_install, option

if TYPE_CHECKING:
    from nnsembed.shards.cluster import Cluster

Common = TypeVar("Common")
Item = TypeVar("Item")
Result = TypeVar("Result")


class ThisProcess:
    """It takes one shard after another, each with all the threads."""

    def run(
        self, task: Callable[[Common, Item], Result], common: Common, items: Sequence[Item]
    ) -> Iterator[Result]:
        return (task(common, item) for item in items)


Workers: TypeAlias = "ThisProcess | Cluster"


def workers_at(scheduler: str | None) -> Workers:
    """Connect to the Dask cluster at this address, or else work in this process."""
    if scheduler is None:
        return ThisProcess()
    try:
        from nnsembed.shards.cluster import Cluster
    except ImportError:
        raise UsageError(
            f"{option('scheduler')} needs dask.distributed: {how_to_install('dask')}"
        ) from None
    return Cluster(scheduler)
