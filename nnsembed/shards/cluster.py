"""Shards on a Dask cluster. When a worker dies, Dask repeats its tasks on another."""

import warnings
import weakref
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from functools import partial
from itertools import cycle
from typing import Any, TypeVar

from distributed import Client, Future, KilledWorker

from nnsembed.errors import NnsembedError, NnsembedWarning, UsageError
from nnsembed.index import Index
from nnsembed.shards.manifest import Shard

Result = TypeVar("Result")

CONNECT_SECONDS = 10
_PATIENCE_SECONDS = 2  # between checks that there is still a worker to wait for


class Cluster:
    """A connection to a scheduler, closed once nothing refers to it."""

    def __init__(self, address: str) -> None:
        if not isinstance(address, str) or not address.strip():  # Dask would start a cluster
            raise UsageError("--scheduler takes an address, such as tcp://HOST:8786")
        self._address = address
        try:
            self._client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
        except ValueError as error:
            raise UsageError(
                f"--scheduler takes an address, such as tcp://HOST:8786, not {address!r} ({error})"
            ) from None
        except OSError:
            raise NnsembedError(
                f"no Dask scheduler answers at {address}: check the address, and that it is running"
            ) from None
        weakref.finalize(self, self._client.close)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._address,)

    def run(self, tasks: Sequence[Callable[[], Result]]) -> Iterator[Result]:
        with self._explaining_failures():
            futures = [self._client.submit(task, pure=False) for task in tasks]
            yield from map(self._result, futures)

    def hold(self, shards: list[Shard]) -> list[Future]:
        """Deal the shards out evenly. Dask sends a task to the worker that holds its input."""
        with self._explaining_failures():
            homes = cycle(sorted(self._client.nthreads()) or [None])
            submit = partial(self._client.submit, pure=False, allow_other_workers=True)
            return [submit(_OpenShard, shard, workers=next(homes)) for shard in shards]

    def ask(self, ask: Callable[[Index], Result], held: list[Future]) -> list[Result]:
        with self._explaining_failures():
            futures = [self._client.submit(_OpenShard.ask, one, ask, pure=False) for one in held]
            return [self._result(future) for future in futures]

    def _result(self, future: Future) -> Any:
        while True:
            try:
                return future.result(timeout=_PATIENCE_SECONDS)
            except TimeoutError:
                if future.status == "error":
                    return future.result()
                if not self._client.nthreads():
                    message = f"the scheduler at {self._address} has no workers: waiting for one"
                    warnings.warn(message, NnsembedWarning, stacklevel=1)

    @contextmanager
    def _explaining_failures(self) -> Iterator[None]:
        try:
            yield
        except KilledWorker:
            raise NnsembedError(
                "every worker that took up one of the shards died: "
                "give the workers more memory, or build more shards"
            ) from None
        except (NnsembedError, NnsembedWarning, MemoryError):
            raise
        except Exception as error:
            if isinstance(error, CancelledError) or self._client.status != "running":
                raise NnsembedError(
                    f"lost the Dask scheduler at {self._address}: start it, and run this again"
                ) from None
            if isinstance(error, OSError) and error.filename:
                raise
            raise NnsembedError(
                f"the cluster at {self._address} failed ({' '.join(repr(error).split())[:200]}): "
                "its scheduler and workers need the same nnsembed and Dask as this machine"
            ) from error


class _OpenShard:
    """What a worker holds. Should Dask move it, only its path travels."""

    def __init__(self, shard: Shard) -> None:
        self._shard = shard
        self._index = shard.open()
        self._bytes = shard.path.stat().st_size

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._shard,)

    def __sizeof__(self) -> int:
        """Dask leaves large values where they are."""
        return self._bytes

    def ask(self, ask: Callable[[Index], Result]) -> Result:
        return ask(self._index)
