"""Exact search among sparse rows: see _native/postings."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from nnsembed import _native
from nnsembed.arrays import EVERY_ROW, Answers
from nnsembed.methods.protocol import Request, in_blocks
from nnsembed.spaces import Space
from nnsembed.spaces.sparse_rows import SparseRows

_A_ROW = 3  # work, with the postings of common columns
_QUERIES_A_BLOCK = 256


@dataclass(frozen=True, eq=False)
class Postings:
    """They are made on first use, in one pass over the rows, and never stored."""

    name: ClassVar[str] = "postings"

    space: Space
    rows: SparseRows

    def search(self, queries: SparseRows, request: Request, threads: int) -> Answers:
        k = min(request.k or len(self.rows), len(self.rows))
        if not (k and len(queries)):
            return Answers.none(len(queries), 0)
        native, allowed = self._native, EVERY_ROW if request.allowed is None else request.allowed

        def answer(block: slice) -> Answers:
            some = queries[block]
            radii = np.full(len(some), request.radius)
            rows, distances, measured, _ = _native.kernels.search_postings(
                native, some.arrays, k, radii, allowed
            )
            return Answers.of_flat(rows, distances, measured)

        work = 1000 + _A_ROW * len(self.rows)
        return in_blocks(answer, queries.sizes, work, _QUERIES_A_BLOCK, threads)

    @cached_property
    def _native(self) -> "_native.kernels.SparseIndex":
        scales = np.empty(0) if self.space.column_scales is None else self.space.column_scales
        return _native.kernels.sparse_index(
            self.rows.arrays, self.rows.width, float(self.space.p), scales
        )
