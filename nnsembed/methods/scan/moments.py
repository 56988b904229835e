"""Symmetric matrices in float32, laid out for bounds from moments: see _native/scan/moments.hpp."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from nnsembed import _native
from nnsembed.arrays import aligned_empty
from nnsembed.parallel import blocks, for_each
from nnsembed.spaces import Space
from nnsembed.spaces.collection import Collection
from nnsembed.spaces.coordinates import Coordinates
from nnsembed.storage.container import array_field, number_field

_ROWS = 16  # of a block
_SIDES = range(3, 33)  # Larger matrices fill the vectors by themselves.
_LARGEST = 1e30  # A point that is clipped to it lies too far out to be given a bound.


@dataclass(frozen=True, eq=False)
class Triangles:
    """entry = (coordinate - centre) * scale / 2, since a coordinate is a sum of mirror images."""

    kind: ClassVar[str] = "triangles"

    coordinates: Coordinates
    centre: np.ndarray
    scale: float
    entries: np.ndarray  # (blocks, 16 * entries of a triangle) float32

    @classmethod
    def fit(cls, coordinates: Coordinates, sample: np.ndarray) -> Self | None:
        """Return them with no points yet, or None where the moments give no better bound."""
        space = coordinates.space
        if not coordinates.is_hermitian or coordinates.is_complex:
            return None
        if space.p == 2 or space.shape[0] not in _SIDES:
            return None
        centre, scales = coordinates.standardising(sample)
        scale = float(scales[0] / coordinates.scales[0])
        is_usable = 1e-290 < scale < 1e290
        return cls(coordinates, centre, scale, np.empty((0, 0), np.float32)) if is_usable else None

    def filled(self, collection: Collection, threads: int) -> Self:
        """Return them with the entries of a collection's vertices."""
        entries = aligned_empty(_shape_of_entries(collection, self.centre), np.float32)

        def encode(part: slice) -> None:
            places = np.arange(part.start * _ROWS, part.stop * _ROWS)
            points = collection.points[collection.rows.take(places, mode="clip")]
            rows = self._encode(self.coordinates.of(points))
            by_block = rows.reshape(-1, _ROWS, len(self.centre)).swapaxes(1, 2)
            entries[part].reshape(by_block.shape)[:] = by_block

        for_each(encode, blocks(len(entries), 1 + (1 << 15) // entries.shape[1]), threads)
        return replace(self, entries=entries)

    def under(self, space: Space) -> Self:
        """Return them for another p, which changes no entry."""
        return replace(self, coordinates=replace(self.coordinates, space=space))

    def aimed_at(
        self, queries: np.ndarray, _lines_per_point: int, c: float = 1.0
    ) -> tuple[Any, ...]:
        """Return the kernel for these queries, and its arguments."""
        values, space = self.coordinates.of(queries), self.coordinates.space
        entries = self._encode(values)
        # No Schatten norm exceeds the sum of the entries, each of which is rounded twice.
        with np.errstate(over="ignore"):
            slack = 2.0**-21 * np.abs(entries).sum(axis=1, dtype=np.float64)
            slack += 2.0**-50 * np.abs(values).sum(axis=1) * self.scale
        kernel = _native.kernels.scan_moments
        return kernel, self.entries, entries, slack, space.shape[0], self.scale, space.p, c

    @property
    def nbytes(self) -> int:
        return self.entries.nbytes

    def _encode(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            entries = (values - self.centre) * (self.scale / 2)
        rows, columns = np.triu_indices(self.coordinates.space.shape[0])
        diagonal_first = np.argsort(rows != columns, kind="stable")
        return entries.clip(-_LARGEST, _LARGEST).astype(np.float32).take(diagonal_first, axis=1)

    def to_document(self) -> dict[str, Any]:
        return {
            "kind": self.kind,
            "centre": self.centre,
            "scale": self.scale,
            "entries": self.entries,
        }

    @classmethod
    def from_document(cls, collection: Collection, document: dict[str, Any]) -> Self:
        kinds = {"complex": False, "hermitian": True}
        coordinates = Coordinates.from_document(collection.space, kinds)
        centre = array_field(document, "centre", np.float64, coordinates.scales.shape)
        shape = _shape_of_entries(collection, centre)
        entries = array_field(document, "entries", np.float32, shape)
        return cls(coordinates, centre, number_field(document, "scale"), entries)


def _shape_of_entries(collection: Collection, centre: np.ndarray) -> tuple[int, int]:
    return -(-collection.vertices // _ROWS), _ROWS * len(centre)
