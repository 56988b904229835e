"""Answers with no padding, in which a crowded spot costs only its own neighbours."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from nnsembed.arrays import NONE, spans
from nnsembed.limits import require_memory


class Flat(NamedTuple):
    """The neighbours of consecutive queries, laid end to end and nearest first."""

    counts: np.ndarray  # (m,) int64
    ids: np.ndarray
    distances: np.ndarray
    evaluations: np.ndarray  # (m,) int64

    @classmethod
    def of(cls, ids: np.ndarray, distances: np.ndarray, evaluations: np.ndarray) -> Self:
        """Flatten padded tables."""
        if (ids[:, -1:] != NONE).all():
            return cls(np.full(len(ids), ids.shape[1]), ids.ravel(), distances.ravel(), evaluations)
        is_real = ids != NONE
        return cls(is_real.sum(axis=1), ids[is_real], distances[is_real], evaluations)

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        if len(parts) == 1:
            return parts[0]
        require_memory(sum(2 * part.ids.nbytes for part in parts), "the neighbours")
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    @property
    def starts(self) -> np.ndarray:
        """Each query's first place, and then the end."""
        return np.append(0, np.cumsum(self.counts))

    def owners(self) -> np.ndarray:
        """Give the query of each neighbour, counted from 0."""
        return np.arange(len(self.counts)).repeat(self.counts)

    def places(self) -> np.ndarray:
        """Give the place of each neighbour among those of its query, counted from 0."""
        return spans(np.zeros_like(self.counts), self.counts)

    def keep(self, wanted: np.ndarray) -> Self:
        """Keep the neighbours that are flagged."""
        counts = np.diff(np.append(0, np.cumsum(wanted))[self.starts])
        return self._replace(counts=counts, ids=self.ids[wanted], distances=self.distances[wanted])

    def only(self, queries: np.ndarray | slice) -> Self:
        kept = spans(self.starts[:-1][queries], counts := self.counts[queries])
        return type(self)(counts, self.ids[kept], self.distances[kept], self.evaluations[queries])

    def replaced(self, queries: np.ndarray, better: Self) -> Self:
        order = np.arange(len(self.counts))
        order[queries] = len(order) + np.arange(len(queries))
        better = better._replace(evaluations=better.evaluations + self.evaluations[queries])
        return self.joined([self, better]).only(order)

    def padded(self, values: np.ndarray, width: int, padding: object) -> np.ndarray:
        """Lay out a value for each neighbour in a table, which has a row for each query."""
        shape = len(self.counts), width
        if len(values) == shape[0] * width:
            return values.reshape(shape)
        require_memory(2 * shape[0] * width * values.itemsize, f"{width} neighbours for each query")
        table = np.full(shape, padding, values.dtype)
        table[np.arange(width) < self.counts[:, None]] = values
        return table
