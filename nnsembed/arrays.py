"""The array layouts that the native code shares with Python."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import DTypeLike

from nnsembed.limits import require_memory

NONE = -1  # pads a row of ids
LINE_BYTES = 64
EVERY_ROW = np.empty(0, bool)  # in place of a flag for each row
NO_COPIES = np.empty(0, np.int32)  # in place of each row's next copy

# glibc hands freed blocks back to the kernel, to fault them in again for the next block of queries,
# until it has once seen a large one freed.
np.empty(16 << 20, np.uint8)


class Lists(NamedTuple):
    """Lists of ids laid end to end: list i is items[starts[i]:starts[i + 1]]."""

    starts: np.ndarray  # int64
    items: np.ndarray  # int32

    @classmethod
    def of_sizes(cls, sizes: np.ndarray, items: np.ndarray) -> Self:
        starts = np.zeros(len(sizes) + 1, np.int64)
        np.cumsum(sizes, out=starts[1:])
        return cls(starts, np.asarray(items, np.int32))

    @classmethod
    def of_rows(cls, table: np.ndarray) -> Self:
        return cls.of_sizes(np.full(len(table), table.shape[1]), table.ravel())

    @property
    def sizes(self) -> np.ndarray:
        return np.diff(self.starts)

    def owners(self) -> np.ndarray:
        """For each item, the list that holds it."""
        return np.repeat(np.arange(len(self.starts) - 1, dtype=np.int32), self.sizes)

    def keep(self, wanted: np.ndarray) -> Self:
        """The same lists with only the items where `wanted` is true."""
        kept_before = np.concatenate([[0], np.cumsum(wanted)])
        return type(self)(kept_before[self.starts], self.items[wanted])


class Answers(NamedTuple):
    """What a search found: a row for each query, nearest first, padded with NONE and inf."""

    rows: np.ndarray  # (m, k) int32: positions among the stored points
    distances: np.ndarray  # (m, k) float64
    evaluations: np.ndarray  # (m,) int64

    @classmethod
    def none(cls, count: int, k: int) -> Self:
        require_memory(32 * count * k, f"{k} neighbours for each of {count} queries")
        rows = np.full((count, k), NONE, np.int32)
        return cls(rows, np.full((count, k), np.inf), np.zeros(count, np.int64))

    @classmethod
    def of_flat(cls, rows: np.ndarray, distances: np.ndarray, evaluations: np.ndarray) -> Self:
        """As a native search returns them."""
        shape = len(evaluations), len(rows) // max(1, len(evaluations))
        return cls(rows.reshape(shape), distances.reshape(shape), evaluations)

    @classmethod
    def gathered(cls, count: int, parts: Sequence[tuple[slice | np.ndarray, "Answers"]]) -> Self:
        """Each part's answers at its places, in order. Evaluations for one query add up."""
        whole = cls.none(count, max((part.rows.shape[1] for _, part in parts), default=0))
        for places, part in parts:
            width = part.rows.shape[1]
            whole.rows[places, :width], whole.distances[places, :width] = part.rows, part.distances
            whole.rows[places, width:], whole.distances[places, width:] = NONE, np.inf
            whole.evaluations[places] += part.evaluations
        return whole

    def only(self, queries: slice | np.ndarray) -> Self:
        return type(self)(*(part[queries] for part in self))

    def replaced(self, places: np.ndarray, better: "Answers") -> Self:
        return self.gathered(len(self.rows), [(slice(None), self), (places, better)])

    def merged(self, other: "Answers", groups: np.ndarray | None = None) -> Self:
        """Keep as many columns of the nearest in either: each row once, or each of its `groups`."""
        k = self.rows.shape[1]
        merged = type(self)(
            self.rows.copy(), self.distances.copy(), self.evaluations + other.evaluations
        )
        some = np.flatnonzero((other.rows[:, :1] != NONE).any(axis=1))
        rows = np.hstack([self.rows[some], other.rows[some]])
        distances = np.hstack([self.distances[some], other.distances[some]])
        order = np.arange(len(some))[:, None], np.lexsort((rows, rows == NONE, distances))
        both = Answers(rows[order], distances[order], merged.evaluations[some])
        keys = both.rows if groups is None else groups[both.rows]
        best = both.keep(first_in_row(keys, both.rows != NONE), k)
        merged.rows[some], merged.distances[some] = best.rows, best.distances
        return merged

    def padded(self, k: int) -> Self:
        """With k columns, of which it has at most that many."""
        if (width := self.rows.shape[1]) == k:
            return self
        wider = self.none(len(self.rows), k)
        wider.rows[:, :width], wider.distances[:, :width] = self.rows, self.distances
        return wider._replace(evaluations=self.evaluations)

    def keep(self, wanted: np.ndarray, k: int | None = None) -> Self:
        """Only the first `k` wanted neighbours of each query; by default all of them."""
        columns = np.cumsum(wanted, axis=1) - 1
        kept = self.none(len(wanted), int(columns.max(initial=-1)) + 1 if k is None else k)
        source = np.nonzero(wanted & (columns < kept.rows.shape[1]))
        target = source[0], columns[source]
        kept.rows[target], kept.distances[target] = self.rows[source], self.distances[source]
        return kept._replace(evaluations=self.evaluations)


def spans(first: np.ndarray, count: np.ndarray) -> np.ndarray:
    """The ranges [first, first + count), concatenated."""
    ends = np.cumsum(count)
    return np.repeat(first - (ends - count), count) + np.arange(count.sum())


def scattered(count: int, most: int) -> np.ndarray:
    """List distinct places below `count`, such that the first few always lie evenly apart."""
    step = round(count * (math.sqrt(5) - 1) / 2)
    while math.gcd(step, count) > 1:
        step += 1
    return (count // 2 + step * np.arange(min(count, most))) % count


def rowwise_isin(ids: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Tell for each of a table's int32 ids whether the same row of `others` holds it."""
    offsets = np.arange(len(ids))[:, None] << 32
    known = np.append(np.sort(others + offsets, axis=None), np.iinfo(np.int64).max)
    return known[np.searchsorted(known, ids + offsets)] == ids + offsets


def first_in_row(keys: np.ndarray, eligible: np.ndarray) -> np.ndarray:
    """Flag the first eligible place of each key, in each row of a table."""
    order = np.arange(len(keys))[:, None], np.lexsort((~eligible, keys))
    rising, is_first = keys[order], np.empty_like(eligible)
    is_new = np.ones_like(eligible)
    is_new[:, 1:] = rising[:, 1:] != rising[:, :-1]
    is_first[order] = is_new
    return is_first & eligible


def padded(count: int, dtype: DTypeLike) -> int:
    """`count` values rounded up to whole cache lines."""
    per_line = LINE_BYTES // np.dtype(dtype).itemsize
    return -(-count // per_line) * per_line


def aligned_empty(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """An array that starts on a cache line, so that no row straddles more lines than it must."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + LINE_BYTES, np.uint8)
    start = -raw.__array_interface__["data"][0] % LINE_BYTES
    return raw[start : start + size].view(dtype).reshape(shape)


def aligned_join(*parts: np.ndarray) -> np.ndarray:
    """The rows of all `parts`, in a new aligned array."""
    shape = (sum(map(len, parts)), *parts[0].shape[1:])
    return np.concatenate(parts, out=aligned_empty(shape, parts[0].dtype))


def c_ordered(array: np.ndarray) -> np.ndarray:
    """Return the array in the kernels' layout. They call this for any input that lacks it."""
    return np.require(array, array.dtype.newbyteorder("="), ["C", "A"])


def real_rows(points: np.ndarray) -> np.ndarray:
    """Flatten each point to a row of real numbers, in which a complex number becomes a pair."""
    flat = points.reshape(len(points), math.prod(points.shape[1:]))
    return c_ordered(flat).view(flat.real.dtype.str[1:]) if flat.dtype.kind == "c" else flat
