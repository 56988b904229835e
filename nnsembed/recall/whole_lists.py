"""Ranges from an inverted file, with whole lists measured: see _native/scan/outward.hpp.

Codes cannot rank the points of a crowded spot, and a ranking would save nothing there.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nnsembed import _native
from nnsembed.arrays import NONE, Answers, Lists
from nnsembed.parallel import even_blocks, ordered_map
from nnsembed.planning.plans import Batch, Request
from nnsembed.recall.top_k import Tentative
from nnsembed.spaces import rough
from nnsembed.spaces.collection import Collection

_FIRST_ROUND = 4
# The last round may bring this multiple of the misses that a request allows. Each round brings
# several times as much as all the later ones.
_YIELD_PER_MISS = 2
_MOST_SQUARES, _MOST_VALUES = 1 << 24, 1 << 22  # The more queries share a list, the better.


@dataclass(frozen=True, eq=False)
class WholeLists:
    collection: Collection
    sizes: np.ndarray
    members: np.ndarray  # They are each list's vertices, with any padding.
    squares: Callable[[np.ndarray], np.ndarray]  # It measures from queries to the lists' centroids.

    @property
    def is_usable(self) -> bool:
        return rough.rough_cost(self.collection, 1) < math.inf

    def search(self, request: Request, batch: Batch, factor: float) -> Tentative:
        """Find the points in range, with this times the usual effort."""
        collection, count = self.collection, len(batch.queries)
        rounds = math.ceil(factor * _FIRST_ROUND), _YIELD_PER_MISS * (1 - request.recall) / factor
        k, doubtful = request.width_among(len(collection.points)), np.zeros(count, bool)

        def answer(block: slice) -> Answers:
            queries, radii = batch.queries[block], batch.only(block).radii_within(request.radius)
            squares = self.squares(queries)
            doubtful[block] = ~np.isfinite(squares.sum(axis=1))  # They lie beyond float32.
            squares[doubtful[block]] = -np.inf
            arguments = self._rows, squares, *rounds, *rough.scaling_for(collection, queries)
            kernel = _native.kernels.scan_outward
            return collection.search(kernel, queries, k, radii, batch.allowed, *arguments)[0]

        most = min(_MOST_SQUARES // len(self.sizes), _MOST_VALUES // batch.queries[0].size)
        parts = even_blocks(count, min(most, -(-count // batch.threads)))
        found = zip(parts, ordered_map(answer, parts, batch.threads), strict=True)
        return Tentative(Answers.gathered(count, list(found)), doubtful)

    @cached_property
    def _rows(self) -> Lists:
        return Lists.of_sizes(self.sizes, self.collection.rows[self.members[self.members != NONE]])
