"""Shards on a Dask cluster. When a worker dies, Dask repeats its tasks on another."""

import warnings
import weakref
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cached_property
from itertools import accumulate, cycle
from typing import Any, NamedTuple, TypeVar

from distributed import Client, Future, KilledWorker

from nnsembed.errors import (
    NnsembedError,
    NnsembedWarning,
    UsageError,
    names_flags,
    naming_flags,
    option,
)
from nnsembed.index.snapshot import Snapshot
from nnsembed.parallel import blocks
from nnsembed.shards.manifest import Manifest

Result = TypeVar("Result")

CONNECT_SECONDS = 10
ANSWER_SECONDS = 30  # for a scheduler that has connected
_PATIENCE_SECONDS = 2  # between checks that there is still a worker to wait for


class _Held(NamedTuple):
    tenant: Future
    home: str | None  # a worker's address


class Cluster:
    """A connection to a scheduler, closed once nothing refers to it."""

    def __init__(self, address: str) -> None:
        if not isinstance(address, str) or not address.strip():  # Dask would start a cluster
            raise UsageError(f"{option('scheduler')} {_TAKES}")
        self._address = address
        try:
            self._client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
        except ValueError as error:
            raise UsageError(f"{option('scheduler')} {_TAKES}, not {address!r} ({error})") from None
        except OSError:
            raise NnsembedError(
                f"no Dask scheduler answers at {address}: check the address, and that it is running"
            ) from None
        weakref.finalize(self, _close, self._client)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._address,)

    def run(
        self, task: Callable[[Any, Any], Result], common: Any, items: Sequence[Any]
    ) -> Iterator[Result]:
        """Yield the results in order, up to the first error.

        Each worker gets its own copy of what is `common`, or Dask would keep the tasks near one.
        """
        with self._explaining_failures():
            homes: Sequence[str | None] = self._workers()[: len(items)] or [None]
            copies = cycle([(home, self._submit(home, _same, common)) for home in homes])
            pairs = zip(copies, items, strict=False)
            futures = [self._submit(home, task, copy, item) for (home, copy), item in pairs]
            yield from self._results(futures)

    def hold(self, manifest: Manifest) -> list[list[_Held]]:
        """Open the parts of an index, each on one worker or more, for as long as these are kept.

        Shards that share a model are one part, which every worker opens. Others are dealt out.
        """
        with self._explaining_failures():
            homes: Sequence[str | None] = self._workers() or [None]
            if manifest.shared:
                return [[_Held(self._submit(home, _Tenant, manifest, 0), home) for home in homes]]
            parts = [replace(manifest, shards=[shard]) for shard in manifest.shards]
            starts = accumulate(map(len, manifest.shards), initial=0)
            return [
                [_Held(self._submit(home, _Tenant, part, start), home)]
                for part, start, home in zip(parts, starts, cycle(homes), strict=False)
            ]

    def ask(
        self, questions: Sequence[Callable[[Snapshot], Result]], held: list[list[_Held]]
    ) -> list[list[Result]]:
        """Put each question to every part. The copies of a part take the questions in turn."""
        with self._explaining_failures():
            futures = [
                self._submit(home, _Tenant.ask, tenant, question)
                for number, question in enumerate(questions)
                for tenant, home in (copies[number % len(copies)] for copies in held)
            ]
            answers = list(self._results(futures))
            return [answers[part] for part in blocks(len(answers), len(held))]

    def _workers(self) -> list[str]:
        try:
            return sorted(self._client.nthreads(callback_timeout=ANSWER_SECONDS))
        except TimeoutError:
            raise NnsembedError(
                f"the Dask scheduler at {self._address} has not answered for {ANSWER_SECONDS:g} "
                "seconds: restart it, and run this again"
            ) from None

    def _submit(self, home: str | None, *call: Any) -> Future:
        """Left to itself, Dask may give a task to any idle worker. If `home` is gone, it does."""
        call = (naming_flags, *call) if names_flags() else call
        with warnings.catch_warnings():
            # Its advice is to scatter the data, which would then be lost with a worker.
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._client.submit(
                *call, pure=False, workers=home, allow_other_workers=bool(home)
            )

    def _results(self, futures: list[Future]) -> Iterator[Any]:
        try:
            for future in futures:
                yield self._result(future)
                future.release()  # Dask would repeat it if its worker died.
        finally:
            for future in futures:  # or a traceback would keep them, and the rest would still run
                future.release()

    def _result(self, future: Future) -> Any:
        while True:
            try:
                return future.result(timeout=_PATIENCE_SECONDS)
            except TimeoutError:
                if future.status == "error":
                    return future.result()
                if not self._workers():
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


def _close(client: Client) -> None:
    with suppress(TimeoutError):
        client.close(timeout=CONNECT_SECONDS)


def _same(value: Result) -> Result:
    return value


_TAKES = "takes an address, such as tcp://HOST:8786"


class _Tenant:
    """Some shards on a worker. Should Dask move them, only their manifest travels."""

    def __init__(self, manifest: Manifest, start: int) -> None:
        self._manifest, self._start = manifest, start

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._manifest, self._start)

    def __sizeof__(self) -> int:
        """Dask leaves large values where they are."""
        paths = (shard.path for shard in self._manifest.shards)
        return sum(path.stat().st_size for path in paths if path.is_file())

    @cached_property
    def _snapshot(self) -> Snapshot:
        """It opens within a task, because Dask waits for ever on a value that fails to unpickle."""
        return self._manifest.open(self._start)

    def ask(self, question: Callable[[Snapshot], Result]) -> Result:
        return question(self._snapshot)
