"""Compact codes of the points, in nibbles, bytes, bfloat16 or float32."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from nnsembed import _native
from nnsembed.arrays import aligned_empty, padded
from nnsembed.parallel import for_each, row_blocks
from nnsembed.spaces import Space
from nnsembed.spaces.coordinates import Coordinates
from nnsembed.storage.container import array_field, number_field

_DTYPES = {"4-bit": np.uint16, "uint8": np.uint8, "bfloat16": np.int16, "float32": np.float32}
_NUMBERS = ("scale", "resolution", "dominant_share", "typical_distance")


@dataclass(frozen=True, eq=False)
class Quantizer:
    """code = (coordinate - offset) * scale, rounded and clipped.

    One scale serves all columns, so distances between codes need no weights.
    """

    coordinates: Coordinates
    kind: str  # "4-bit" keeps the upper half of each byte code, four to a uint16
    offsets: np.ndarray
    scale: float
    resolution: float  # the least distance between codes that rounding does not blur
    dominant_share: float  # the size of the gaps that count most, over the distance they make
    typical_distance: float  # between the codes of neighbours

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(_DTYPES[self.kind])

    @property
    def width(self) -> int:
        """Of a row of codes, which is whole cache lines."""
        columns = len(self.offsets)
        return padded(-(-columns // 4) if self.kind == "4-bit" else columns, self.dtype)

    @property
    def scales(self) -> np.ndarray:
        return self.coordinates.scales * self.scale

    @property
    def norm(self) -> tuple[float, float]:
        """What the native scorers need: p, and the gaps at which they should be most accurate."""
        return self.coordinates.p, self.dominant_share * self.typical_distance

    def encode(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The codes of checked points, and how far each is from saying all about its point."""
        codes, clipped = aligned_empty((len(points), self.width), self.dtype), np.empty(len(points))
        values = self.coordinates.table_of(points)
        _native.kernels.encode(codes, values, self.offsets, self.scales, clipped)
        # What a matrix leaves out upsets its order more than clipping does, under any p but 2.
        with np.errstate(all="ignore"):
            return codes, clipped + 4 * self.scale * self.coordinates.left_out(points)

    def encode_rows(self, points: np.ndarray, rows: np.ndarray, threads: int) -> np.ndarray:
        codes = aligned_empty((len(rows), self.width), self.dtype)

        def encode(block: slice) -> None:
            codes[block] = self.encode(points[rows[block]])[0]

        for_each(encode, row_blocks((len(rows), *points.shape[1:])), threads)
        return codes

    def to_document(self) -> dict[str, Any]:
        return {
            "kind": self.kind,
            **self.coordinates.to_document(),
            "offsets": self.offsets,
            **{name: getattr(self, name) for name in _NUMBERS},
        }

    @classmethod
    def from_document(cls, space: Space, document: dict[str, Any]) -> Self:
        coordinates, kind = Coordinates.from_document(space, document), document["kind"]
        if kind not in _DTYPES:
            raise ValueError(f"codes of the kind {kind!r} are unknown")
        offsets = array_field(document, "offsets", np.float64, coordinates.scales.shape)
        numbers = {name: number_field(document, name) for name in _NUMBERS}
        return cls(coordinates, kind, offsets, **numbers)
