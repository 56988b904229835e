"""Ordinary uses whose queries do not resemble the indexed points.

An approximate search that was tuned on the points alone falls short on these, with no sign of it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

import nnsembed

_WINDOW, _COLUMNS, _FACTORS = 128, 96, 32


class HardCase(NamedTuple):
    """Points to index, updates to make in this order, and then what to ask."""

    points: np.ndarray
    queries: np.ndarray
    added: tuple[np.ndarray, ...] = ()
    removed: np.ndarray | None = None
    allowed: np.ndarray | None = None  # It holds a bool for each point that is left.

    def build(self, **options: Any) -> nnsembed.Index:
        norm = "schatten" if self.points.ndim == 3 else "lp"
        index = nnsembed.build(self.points, norm=norm, **options)
        for part in self.added:
            index.add(part)
        if self.removed is not None:
            index.remove(self.removed)
        return index

    @property
    def eligible(self) -> np.ndarray:
        """The points that an answer may hold."""
        points = np.concatenate([self.points, *self.added])
        points = points if self.removed is None else np.delete(points, self.removed, axis=0)
        return points if self.allowed is None else points[self.allowed]


# It takes the numbers of points and of queries.
Maker = Callable[[np.random.Generator, int, int], HardCase]


class _Classes:
    """Gaussian classes in a subspace, with a little noise outside it."""

    def __init__(self, rng: np.random.Generator, count: int, apart: float) -> None:
        self._rng, self._centres = rng, apart * rng.normal(size=(count, _FACTORS))
        self._mixing = rng.normal(size=(_FACTORS, _COLUMNS)) / _FACTORS**0.5

    def draw(self, which: np.ndarray, spread: float = 1) -> np.ndarray:
        offsets = self._rng.normal(size=(len(which), _FACTORS))
        noise = 0.1 * self._rng.normal(size=(len(which), _COLUMNS))
        points = self._centres[which] @ self._mixing + spread * (offsets @ self._mixing + noise)
        return points.astype(np.float32)


def _earlier_and_later(series: np.ndarray, count: int, queries: int) -> HardCase:
    later = series[count + 2 * _WINDOW :]
    return HardCase(series[:count], later[:: len(later) // queries][:queries])


def _smoothed_noise(rng: np.random.Generator, length: int, taps: int) -> np.ndarray:
    return np.convolve(rng.normal(size=length), np.hanning(taps), "same").astype(np.float32)


def later_windows(rng: np.random.Generator, count: int, queries: int) -> HardCase:
    """Each indexed window overlaps its nearest ones, and a later window overlaps none."""
    signal = _smoothed_noise(rng, count + 25 * queries + 3 * _WINDOW, 24)
    return _earlier_and_later(sliding_window_view(signal, _WINDOW), count, queries)


def later_slow_windows(rng: np.random.Generator, count: int, queries: int) -> HardCase:
    """A slow swell with a faint tone on it, so that a window overlaps very many."""
    length = count + 25 * queries + 4 * _WINDOW
    tone = np.sin(np.cumsum(0.3 + 0.02 * _smoothed_noise(rng, length, 50)), dtype=np.float32)
    signal = _smoothed_noise(rng, length, 60) + tone
    return _earlier_and_later(sliding_window_view(signal, 2 * _WINDOW)[:, ::2], count, queries)


def later_covariances(rng: np.random.Generator, count: int, queries: int) -> HardCase:
    """The covariances of eight channels over a sliding window."""
    channels = rng.normal(size=(count + 25 * queries + 3 * _WINDOW, 8))
    sums = np.cumsum(channels[:, :, None] * channels[:, None, :], axis=0)
    return _earlier_and_later((sums[64:] - sums[:-64]).astype(np.float32) / 64, count, queries)


def near_copies(rng: np.random.Generator, count: int, queries: int) -> HardCase:
    """Each point has some sixty near copies, and no query has any."""
    classes = _Classes(rng, count // 60 + queries, 1)
    points = classes.draw(rng.integers(count // 60, size=count), 0.15)
    return HardCase(points, classes.draw(count // 60 + np.arange(queries), 0.15))


def blends(rng: np.random.Generator, count: int, queries: int) -> HardCase:
    """Each query lies halfway between two classes."""
    classes = _Classes(rng, 200, 1.5)
    points, first, second = (
        classes.draw(rng.integers(200, size=n)) for n in (count, queries, queries)
    )
    return HardCase(points, (first + second) / 2)


def removed_classes(rng: np.random.Generator, count: int, queries: int) -> HardCase:
    classes, which = _Classes(rng, 60, 1.2), rng.integers(60, size=count)
    points, asked = classes.draw(which), classes.draw(rng.integers(5, size=queries))
    return HardCase(points, asked, removed=np.flatnonzero(which < 5))


def unseen_classes_last(rng: np.random.Generator, count: int, queries: int) -> HardCase:
    """The last fifth of the queries come from classes that were never indexed."""
    classes, odd = _Classes(rng, 70, 1.2), queries // 5
    which = np.append(rng.integers(60, size=queries - odd), 60 + rng.integers(10, size=odd))
    return HardCase(classes.draw(rng.integers(60, size=count)), classes.draw(which))


def new_classes(rng: np.random.Generator, count: int, queries: int) -> HardCase:
    classes = _Classes(rng, 303, 2.5)
    points = classes.draw(rng.integers(300, size=count))
    added = tuple(classes.draw(300 + rng.integers(3, size=count // 170)) for _ in range(15))
    return HardCase(points, classes.draw(300 + rng.integers(3, size=queries)), added)


def filter_by_class(rng: np.random.Generator, count: int, queries: int) -> HardCase:
    classes, which = _Classes(rng, 300, 2.5), rng.integers(300, size=count)
    points, asked = classes.draw(which), classes.draw(rng.integers(300, size=queries))
    return HardCase(points, asked, allowed=which < 45)


def filter_on_tight_additions(rng: np.random.Generator, count: int, queries: int) -> HardCase:
    classes = _Classes(rng, 300, 2.5)
    points = classes.draw(rng.integers(300, size=count))
    added = tuple(classes.draw(rng.integers(2, size=count // 170), 0.03) for _ in range(15))
    allowed = np.arange(count + sum(map(len, added))) >= count
    return HardCase(points, classes.draw(rng.integers(300, size=queries)), added, None, allowed)


def filter_on_tight_classes(rng: np.random.Generator, count: int, queries: int) -> HardCase:
    """The allowed points lie closer together than the codes resolve, and far from the queries."""
    classes, tight = _Classes(rng, 300, 2.5), count // 12
    loose = classes.draw(rng.integers(300, size=count - tight))
    points = np.concatenate([loose, classes.draw(rng.integers(2, size=tight), 0.03)])
    asked = classes.draw(rng.integers(300, size=queries))
    return HardCase(points, asked, allowed=np.arange(count) >= len(loose))


def beside_a_tight_class(rng: np.random.Generator, count: int, queries: int) -> HardCase:
    """Few points would meet such a class, but all the queries do."""
    classes, tight = _Classes(rng, 301, 2.5), count // 30
    loose = classes.draw(rng.integers(300, size=count - tight))
    points = np.concatenate([loose, classes.draw(np.full(tight, 300), 0.03)])
    return HardCase(points, classes.draw(np.full(queries, 300)))


MAKERS: list[Maker] = [
    later_windows,
    later_slow_windows,
    later_covariances,
    near_copies,
    blends,
    removed_classes,
    unseen_classes_last,
    new_classes,
    filter_by_class,
    filter_on_tight_additions,
    filter_on_tight_classes,
    beside_a_tight_class,
]
