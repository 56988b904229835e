"""Compact codes of the points, in bytes or in float32."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from nnsembed import _native
from nnsembed.arrays import aligned_empty, padded
from nnsembed.parallel import for_each, row_blocks
from nnsembed.search.coordinates import Coordinates
from nnsembed.spaces import Space
from nnsembed.spaces.base import spectrum_norms
from nnsembed.storage.container import array_field

_NUMBERS = ("scale", "resolution", "dominant_share", "typical_distance")


@dataclass(frozen=True, eq=False)
class Coder:
    """code = (coordinate - offset) * scale, rounded and clipped.

    One scale serves all columns, so distances between codes need no weights.
    """

    coordinates: Coordinates
    dtype: np.dtype
    offsets: np.ndarray
    scale: float
    resolution: float  # the least distance between codes that rounding does not blur
    dominant_share: float  # the size of the gaps that count most, over the distance they make
    typical_distance: float  # between the codes of neighbours
    nibbles: bool = False  # whether walks read only the upper half of each byte

    @property
    def width(self) -> int:
        return padded(len(self.offsets), self.dtype)

    @property
    def reach(self) -> float:
        """Up to rounding, two codes are at most this many times the true distance apart."""
        return self.scale * self.coordinates.reach

    @property
    def norm(self) -> tuple[float, float]:
        """What the native scorers need: p, and the gaps at which they should be most accurate."""
        return self.coordinates.p, self.dominant_share * self.typical_distance

    @property
    def box(self) -> tuple[float, float]:
        """The scan's half-width and allowance for each unit of distance: see _native/scan.hpp."""
        p, share = self.coordinates.p, self.dominant_share
        return self.reach * share * (1 - 1 / p), self.reach * share ** (1 - p) / p

    def encode(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The codes of checked points, and how far each is from saying all about its point."""
        codes, clipped = aligned_empty((len(points), self.width), self.dtype), np.empty(len(points))
        scales = self.coordinates.scales * self.scale
        _native.kernels.encode(codes, self.coordinates.of(points), self.offsets, scales, clipped)
        # What a matrix leaves out upsets its order more than clipping does, under any p but 2.
        with np.errstate(all="ignore"):
            return codes, clipped + 4 * self.scale * self.coordinates.left_out(points)

    def encode_rows(self, points: np.ndarray, rows: np.ndarray, threads: int) -> np.ndarray:
        codes = aligned_empty((len(rows), self.width), self.dtype)

        def encode(block: slice) -> None:
            codes[block] = self.encode(points[rows[block]])[0]

        for_each(encode, row_blocks((len(rows), *points.shape[1:])), threads)
        return codes

    def for_walks(self, codes: np.ndarray) -> np.ndarray:
        """The codes that the graph compares. Nibbles halve the memory traffic of long codes."""
        if not self.nibbles:
            return codes
        half = self.width // 2
        packed = aligned_empty((len(codes), padded(half, np.uint8)), np.uint8)
        packed[:, half:] = 0
        for block in row_blocks(codes.shape):
            packed[block, :half] = codes[block, :half] >> 4 | codes[block, half:] & 0xF0
        return packed.view(np.uint16)

    def blurs(self, codes: np.ndarray) -> np.ndarray:
        """For each code, the distance within which rounding hides the order of its neighbours."""
        if self.scale and self.dtype == np.float32:
            return 1e-5 * np.abs(codes).max(axis=1) + 1e-18  # below that, squares vanish
        return np.full(len(codes), self.resolution / 2 if self.scale else np.inf)

    def separations(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The distances between matching codes, in plain NumPy."""
        return spectrum_norms(left.astype(np.float64) - right, self.coordinates.p)

    def to_document(self) -> dict[str, Any]:
        return {
            "complex": self.coordinates.is_complex,
            "hermitian": self.coordinates.is_hermitian,
            "offsets": self.offsets,
            **{name: getattr(self, name) for name in _NUMBERS},
        }

    @classmethod
    def from_document(cls, space: Space, document: dict[str, Any], dtype: np.dtype) -> Self:
        coordinates = Coordinates(space, bool(document["complex"]), bool(document["hermitian"]))
        if coordinates.is_hermitian and space.shape != (space.shape[0],) * 2:
            raise ValueError("only square matrices can be Hermitian")
        offsets = array_field(document, "offsets", np.float64, coordinates.scales.shape)
        numbers = {name: float(document[name]) for name in _NUMBERS}
        if not all(0 <= number < np.inf for number in numbers.values()):
            raise ValueError("the codes' parameters are out of range")
        coder = cls(coordinates, dtype, offsets, nibbles=document["nibbles"] is not None, **numbers)
        if not coder.box[1] >= 0:
            raise ValueError("the codes give the scan no bound")
        return coder
