"""Seven bits a coordinate, whose dot products bound l_2: see _native/scan/dots.hpp."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from nnsembed import _native
from nnsembed.arrays import aligned_empty
from nnsembed.parallel import blocks, for_each
from nnsembed.spaces import LpSpace, Space
from nnsembed.spaces.collection import Collection
from nnsembed.spaces.coordinates import Coordinates

_ROWS = 64  # of a block
_LARGEST, _RUN, _LONGEST = 63, 64, 176  # The codes clip a coordinate, and the length of a run.
_UNCLIPPED = 0.9  # This share of the points keeps clear of both limits.
# Shorter rows gain nothing, and the squared length of a longer one could be rounded in float32.
_WIDTHS = range(32, 4097)


@dataclass(frozen=True, eq=False)
class DotCodes:
    """They take twice the memory of a VA-file, and serve one-step jobs only."""

    coordinates: Coordinates
    centre: np.ndarray
    scale: float
    codes: np.ndarray  # (blocks, bytes) uint8

    @staticmethod
    def suit(space: Space) -> bool:
        is_euclidean = isinstance(space, LpSpace) and space.p == 2
        return is_euclidean and space.shape[0] in _WIDTHS and _native.kernels.HAS_SHUFFLE

    @classmethod
    def fit(cls, coordinates: Coordinates, sample: np.ndarray) -> Self | None:
        """Return them with no points yet, or None if the values have no usable range."""
        centre, scales = coordinates.standardising(sample)
        widest = coordinates.scales.argmax()
        with np.errstate(all="ignore"):
            squares = np.square((coordinates.of(sample) - centre) * scales)
            runs = np.add.reduceat(squares, np.arange(0, len(centre), _RUN), axis=1)
            sizes = np.maximum(squares.max(axis=1) / _LARGEST**2, runs.max(axis=1) / _LONGEST**2)
            size = np.sqrt(np.sort(sizes)[int(_UNCLIPPED * len(sizes))])
            scale = float(scales[widest] / coordinates.scales[widest] / size)
            is_usable = 1e-290 < scale < 1e290 and scale * coordinates.scales[widest] < 1e290
        return cls(coordinates, centre, scale, np.empty((0, 0), np.uint8)) if is_usable else None

    def filled(self, collection: Collection, threads: int) -> Self:
        """Return them with the codes of a collection's vertices."""
        size = _native.kernels.dot_block_bytes(len(self.centre))
        codes = aligned_empty((-(-collection.vertices // _ROWS), size), np.uint8)

        def encode(part: slice) -> None:
            rows = collection.rows[part.start * _ROWS : part.stop * _ROWS]
            _native.kernels.encode_dots(collection.points, rows, *self._grid, codes[part])

        for_each(encode, blocks(len(codes), 1 + (1 << 21) // size), threads)
        return replace(self, codes=codes)

    def aimed_at(
        self, _queries: np.ndarray, _lines_per_point: int, c: float = 1.0
    ) -> tuple[Any, ...]:
        """Return the kernel for any queries, and its arguments."""
        return _native.kernels.scan_dots, self.codes, *self._grid, self.scale, c

    @property
    def nbytes(self) -> int:
        return self.codes.nbytes

    @property
    def _grid(self) -> tuple[np.ndarray, np.ndarray]:
        return self.centre, self.coordinates.scales * self.scale
