"""Progress on stderr, for those who ask: bars for a terminal, and plain lines for a log."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any

_FIRST_PAUSE, _LONGEST_PAUSE, _PAUSE_GROWTH = 5.0, 60.0, 1.5  # The first two are in seconds.
_MOST_SHOWN = 0.99  # A stage is done only when it says so.


class Progress:
    """One bar at a time. If not `shown` it has none, and does not import tqdm.

    Its stages reach the log in either case.
    """

    def __init__(self, shown: bool = False) -> None:
        self._shown = shown
        self._bar: Any = None
        self._stage = _Stage("", None)

    @contextmanager
    def stage(self, name: str, total: int | None = None, unit: str | None = None) -> Iterator[None]:
        """A bar with a `unit` counts those, and appears only once the stage has taken a while."""
        total = None if total == 1 else total  # A lone step would stand at 0% until its end.
        with ExitStack() as stack:
            if _log and _log.is_watching():
                self._stage = stack.enter_context(_log.watching(_Stage(name, total)))
            if self._shown:
                from tqdm import tqdm

                layout = "{l_bar}{bar}| {elapsed}<{remaining}" if total else "{desc}"
                style = {"unit": f" {unit}", "delay": 0.5} if unit else {"bar_format": layout}
                self._bar = stack.enter_context(tqdm(desc=name, total=total, leave=False, **style))
            yield

    def begin(self, queries: int) -> None:
        """Say that so many queries are searched next, so that `searched` can count among them."""
        self._stage.begun = queries

    def advance(self, steps: int = 1) -> None:
        stage = self._stage
        stage.done, stage.begun, stage.partly = stage.done + steps, 0, 0
        if self._bar is not None:
            self._bar.update(steps)


def searched(done: int, count: int) -> None:
    """Tell the log how far a search has come, unless it is only that of a pilot or a sample."""
    if _log and _log.is_watching():
        for stage in _log.stages:
            if stage.begun and 2 * count >= stage.begun:
                stage.partly = max(stage.partly, stage.begun * done / count)


@contextmanager
def logged(write: Callable[[str], None]) -> Iterator[None]:
    """Write a line at the start of each main stage of this thread, and then now and then."""
    global _log
    _log = log = _Log(write)
    ticker = threading.Thread(target=log.tick, daemon=True)
    ticker.start()
    try:
        yield
    finally:
        _log = None
        log.stopped.set()
        ticker.join()
    write(f"finished, 100% done, in {_duration(time.monotonic() - log.started)}")


@dataclass(eq=False)
class _Stage:
    name: str
    total: int | None
    started: float = field(default_factory=time.monotonic)
    done: int = 0
    begun: int = 0
    partly: float = 0  # So many of those begun are done.

    def describe(self) -> str:
        seconds, done = time.monotonic() - self.started, self.done + self.partly
        if not self.total:
            counted = f"{done:,.0f} done, " if done else ""
            return f"{self.name}, {counted}{_duration(seconds)} so far"
        share = min(done / self.total, _MOST_SHOWN)
        left = f"about {_duration(seconds / share - seconds)} left" if done else "time left unknown"
        return f"{self.name}, {share:.0%} done, {left}"


class _Log:
    def __init__(self, write: Callable[[str], None]) -> None:
        self._write, self._thread = write, threading.get_ident()
        self.started, self.stopped, self.stages = (
            time.monotonic(),
            threading.Event(),
            list[_Stage](),
        )

    def is_watching(self) -> bool:
        return threading.get_ident() == self._thread

    @contextmanager
    def watching(self, stage: _Stage) -> Iterator[_Stage]:
        if not self.stages:
            self._write(stage.describe() if stage.total else stage.name)
        self.stages.append(stage)
        try:
            yield stage
        finally:
            self.stages.remove(stage)

    def tick(self) -> None:
        pause = _FIRST_PAUSE
        while not self.stopped.wait(pause):
            stages = self.stages[:] or [_Stage("working", None, self.started)]
            self._write("; ".join(stage.describe() for stage in stages))
            pause = min(_LONGEST_PAUSE, _PAUSE_GROWTH * pause)


def _duration(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    if minutes >= 60:
        return "{} h {} min".format(*divmod(minutes, 60))
    return f"{minutes} min {rest} s" if minutes else f"{rest} s"


_log: _Log | None = None
