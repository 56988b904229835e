"""A scalar quantiser of 256 equal steps, whose gaps bound l_1: see _native/scan/steps.hpp."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from nnsembed import _native
from nnsembed.arrays import aligned_empty
from nnsembed.parallel import blocks, for_each
from nnsembed.spaces.collection import Collection
from nnsembed.spaces.coordinates import Coordinates
from nnsembed.storage.container import array_field, number_field

_ROWS, _COLUMNS = 32, 8  # of a block, and of one sum
_WIDTHS = range(32, 1 << 16)  # shorter rows gain nothing, and longer ones leave the cache
_OUTLIER_SHARE = 0.002  # at either end of a column, which is clipped


@dataclass(frozen=True, eq=False)
class ScalarCodes:
    """code = (coordinate - offset) * scale, rounded and clipped, which only shortens gaps."""

    kind: ClassVar[str] = "steps"

    coordinates: Coordinates
    offsets: np.ndarray
    scale: float
    codes: np.ndarray  # (blocks, 32 * padded columns) uint8

    @classmethod
    def fit(cls, coordinates: Coordinates, sample: np.ndarray) -> Self | None:
        """With no points in them yet. None unless the norm is l_1 and the values have a range."""
        if coordinates.p != 1 or len(coordinates.scales) not in _WIDTHS:
            return None
        trimmed = int(_OUTLIER_SHARE * len(sample))
        low, high = np.sort(coordinates.of(sample), axis=0)[[trimmed, -1 - trimmed]]
        with np.errstate(all="ignore"):
            scale = float(255 / ((high - low) * coordinates.scales).max())
            is_usable = scale > 1e-290 and scale * coordinates.scales.max() < 1e290
        return cls(coordinates, low, scale, np.empty((0, 0), np.uint8)) if is_usable else None

    def filled(self, collection: Collection, threads: int) -> Self:
        """With the codes of its vertices."""
        codes = aligned_empty(_shape_of_codes(collection, self.offsets), np.uint8)

        def encode(part: slice) -> None:
            places = np.arange(part.start * _ROWS, part.stop * _ROWS)
            rows = self._encode(collection.points[collection.rows.take(places, mode="clip")])
            words = rows.view(np.uint64).reshape(len(places) // _ROWS, _ROWS, -1).swapaxes(1, 2)
            codes[part].view(np.uint64).reshape(words.shape)[:] = words

        for_each(encode, blocks(len(codes), 1 + (1 << 16) // codes.shape[1]), threads)
        return replace(self, codes=codes)

    def aimed_at(
        self, queries: np.ndarray, _lines_per_point: int, c: float = 1.0
    ) -> tuple[Any, ...]:
        """The kernel for these queries, and its arguments."""
        return _native.kernels.scan_steps, self.codes, self._encode(queries), self.scale, c

    @property
    def nbytes(self) -> int:
        return self.codes.nbytes

    def _encode(self, points: np.ndarray) -> np.ndarray:
        codes = np.empty((len(points), _padded(self.offsets)), np.uint8)
        values, scales = self.coordinates.table_of(points), self.coordinates.scales * self.scale
        _native.kernels.encode(codes, values, self.offsets, scales, np.empty(len(points)))
        return codes

    def to_document(self) -> dict[str, Any]:
        return {
            "kind": self.kind,
            "offsets": self.offsets,
            "scale": self.scale,
            "codes": self.codes,
        }

    @classmethod
    def from_document(cls, collection: Collection, document: dict[str, Any]) -> Self:
        coordinates = Coordinates(collection.space, is_complex=False, is_hermitian=False)
        offsets = array_field(document, "offsets", np.float64, coordinates.scales.shape)
        codes = array_field(document, "codes", np.uint8, _shape_of_codes(collection, offsets))
        return cls(coordinates, offsets, number_field(document, "scale"), codes)


def _padded(offsets: np.ndarray) -> int:
    return -(-len(offsets) // _COLUMNS) * _COLUMNS


def _shape_of_codes(collection: Collection, offsets: np.ndarray) -> tuple[int, int]:
    return -(-collection.vertices // _ROWS), _ROWS * _padded(offsets)
