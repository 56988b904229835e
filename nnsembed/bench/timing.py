"""Wall-clock times that can be compared with each other."""

import statistics
import time
from collections.abc import Callable, Sequence
from typing import TypeVar

Result = TypeVar("Result")


def timed(task: Callable[[], Result]) -> tuple[Result, float]:
    """What `task` returns, and the seconds that it took."""
    start = time.perf_counter()
    result = task()
    return result, time.perf_counter() - start


def interleaved(tasks: Sequence[Callable[[], object]], rounds: int) -> list[float]:
    """Each task's median seconds. They take turns, so a slow spell of the machine hits them all."""
    times = [[timed(task)[1] for task in tasks] for _ in range(rounds)]
    return [statistics.median(column) for column in zip(*times, strict=True)]
