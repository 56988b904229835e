"""Progress bars on stderr, for those who ask."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class Progress:
    """One bar at a time. If not `shown` it does nothing, and does not import tqdm."""

    def __init__(self, shown: bool = False) -> None:
        self._shown = shown
        self._bar: Any = None

    @contextmanager
    def stage(self, name: str, total: int | None = None) -> Iterator[None]:
        if not self._shown:
            yield
            return
        from tqdm import tqdm

        layout = "{l_bar}{bar}| {elapsed}<{remaining}" if total else "{desc}"
        with tqdm(desc=name, total=total, leave=False, bar_format=layout) as self._bar:
            yield

    def advance(self, steps: int = 1) -> None:
        if self._bar is not None:
            self._bar.update(steps)
