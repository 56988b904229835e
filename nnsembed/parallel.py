"""Blocks of rows on a pool of threads.

Native calls release the GIL and start no threads of their own. Blocks are short, so a signal is
handled promptly, and no pool outlives a call, so `fork` is safe.
"""

import math
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from functools import cache
from numbers import Integral
from typing import TypeVar

from nnsembed.errors import UsageError
from nnsembed.limits import cpu_quota

Item = TypeVar("Item")
Result = TypeVar("Result")

_BLOCK_VALUES = 1 << 17
_quota = cache(cpu_quota)  # reading it takes longer than a query


def thread_count(threads: int | None) -> int:
    """The requested number of threads, or one for each CPU that this process may use."""
    if threads is None:
        has_affinity = hasattr(os, "sched_getaffinity")
        cpus = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
        return math.ceil(min(cpus, _quota()))
    if not isinstance(threads, (int, Integral)) or threads < 1:
        raise UsageError(f"threads must be a whole number of at least 1, not {threads!r}")
    return int(threads)


def blocks(count: int, size: int) -> list[slice]:
    """Consecutive slices of at most `size` that cover range(count)."""
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def equal_parts(count: int, parts: int) -> list[slice]:
    """Cut range(count) into so many slices, as equal as can be."""
    return [slice(count * n // parts, count * (n + 1) // parts) for n in range(parts)]


def even_blocks(count: int, size: int) -> list[slice]:
    """Like `blocks`, but with no small remainder."""
    return equal_parts(count, -(-count // size))


def row_blocks(shape: tuple[int, ...]) -> list[slice]:
    """Blocks of an array's rows, each small enough to stay in cache as float64."""
    return blocks(shape[0], max(1, _BLOCK_VALUES // max(1, math.prod(shape[1:]))))


def ordered_map(
    work: Callable[[Item], Result], items: Iterable[Item], threads: int
) -> Iterator[Result]:
    """Like `map`, on `threads` threads, with only a few results computed ahead of the reader."""
    if threads == 1 or (isinstance(items, list) and len(items) < 2):
        yield from map(work, items)
        return
    from concurrent.futures import Future, ThreadPoolExecutor

    pool = ThreadPoolExecutor(threads)
    running: deque[Future[Result]] = deque()
    try:
        for item in items:
            running.append(pool.submit(work, item))
            if len(running) > 2 * threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def for_each(work: Callable[[Item], object], items: Iterable[Item], threads: int) -> None:
    """Run `work` on every item for its effect."""
    for _ in ordered_map(work, items, threads):
        pass
