"""The sample queries that a build calibrates on."""

from typing import NamedTuple, Self

import numpy as np

from nnsembed.arrays import NONE
from nnsembed.search.engine import Engine
from nnsembed.search.plans import make_plan

MOST_PROBES = 1000
_MOST_COPIES = 31
_COPY_GAP = 3  # neighbours this many times nearer than the next are near copies


class Probes(NamedTuple):
    points: np.ndarray
    hidden: np.ndarray  # (m, any) int32, padded: the vertices that each probe must not see

    @classmethod
    def given(cls, queries: np.ndarray) -> Self:
        return cls(queries, np.empty((len(queries), 0), np.int32))

    @classmethod
    def from_index(cls, engine: Engine, rng: "np.random.Generator") -> Self:
        """Random points, hidden from themselves and their near copies, which flatter recall."""
        own = rng.choice(engine.vertices, min(MOST_PROBES, engine.vertices), replace=False)
        points, hidden = engine.ruler.points[engine.first_rows[own]], own[:, None].astype(np.int32)
        if engine.vertices < 32 * _MOST_COPIES:
            return cls(points, hidden)
        plan = make_plan("graph", _MOST_COPIES + 1, 1, 0, 0)
        near = engine.shortlists(points, plan, hidden).vertices
        codes = engine.codes[own].astype(np.float32)
        apart = np.column_stack([np.linalg.norm(engine.codes[v] - codes, axis=1) for v in near.T])
        jumps = (apart[:, 1:] > _COPY_GAP * apart[:, :-1]) & (near[:, 1:] != NONE)
        copies = (jumps * np.arange(1, _MOST_COPIES + 1)).max(axis=1, keepdims=True)
        listed = np.where(np.arange(_MOST_COPIES + 1) < copies, near, NONE)[:, : copies.max()]
        return cls(points, np.column_stack([hidden, listed]))

    def part(self, block: slice) -> Self:
        return type(self)(self.points[block], self.hidden[block])
