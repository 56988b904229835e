"""The two families of hash functions on embedded points, and how often they collide."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from nnsembed.arrays import aligned_empty, padded
from nnsembed.model.components import product
from nnsembed.parallel import blocks
from nnsembed.storage.container import array_field

_LARGEST_COORDINATE = 1e20  # keeps projections finite in float32; clipping only shortens distances


def in_units(embedded: np.ndarray, unit: float) -> np.ndarray:
    """`embedded` / `unit` as bounded float32, which is what hash functions read."""
    scaled = np.empty(embedded.shape, np.float32)
    with np.errstate(all="ignore"):
        np.multiply(embedded, 1 / unit, out=scaled, casting="same_kind")
    if (
        not -_LARGEST_COORDINATE
        < scaled.min(initial=0)
        <= scaled.max(initial=0)
        < _LARGEST_COORDINATE
    ):
        scaled = np.fmax(np.fmin(scaled, _LARGEST_COORDINATE), -_LARGEST_COORDINATE)
    return scaled


@dataclass(frozen=True, eq=False)
class Projections:
    """For l_2: floor((a.g + b) / W), with a Gaussian. The nodes hold b and W."""

    directions: np.ndarray  # (dimension, functions) float32

    @classmethod
    def draw(cls, dimension: int, count: int, rng: "np.random.Generator") -> Self:
        directions = aligned_empty((dimension, padded(count, np.float32)), np.float32)
        return cls(rng.standard_normal(dtype=np.float32, out=directions))

    @staticmethod
    def collision_rate(distance: np.ndarray, width: float) -> np.ndarray:
        """The chance that two points share a key. It falls as their distance grows."""
        ratio = width / np.maximum(distance, 1e-12 * width)
        inside = np.vectorize(math.erf, otypes=[float])(ratio / math.sqrt(2))
        return inside + math.sqrt(2 / math.pi) * np.expm1(-(ratio**2) / 2) / ratio

    def values(self, embedded: np.ndarray) -> np.ndarray:
        """(m, functions) float32."""
        return product(embedded, self.directions)

    def subset(self, functions: slice) -> Self:
        chosen = self.directions[:, functions]
        spare = padded(chosen.shape[1], np.float32) - chosen.shape[1]
        return type(self)(np.pad(chosen, ((0, 0), (0, spare))))

    def to_document(self) -> dict[str, Any]:
        return {"family": "l2", "directions": self.directions}


@dataclass(frozen=True, eq=False)
class Thresholds:
    """For l_1: several tests g_i > t, concatenated. The value is a whole-number digest of them.

    Digests that coincide merge two buckets, which costs time but loses no point.
    """

    coordinates: np.ndarray  # (functions, tests) int32
    levels: np.ndarray  # (functions, tests) float32
    weights: np.ndarray  # (tests,) float32: whole numbers whose sums float32 holds exactly

    @classmethod
    def draw(
        cls, low: np.ndarray, high: np.ndarray, count: int, tests: int, rng: "np.random.Generator"
    ) -> Self:
        """Thresholds spread evenly over the edges of the box from `low` to `high`."""
        edges = high.astype(np.float64) - low
        coordinates = rng.choice(len(edges), (count, tests), p=edges / edges.sum())
        levels = low[coordinates] + edges[coordinates] * rng.random((count, tests))
        weights = rng.integers(1, (1 << 24) // tests, tests)
        return cls(coordinates.astype(np.int32), levels.astype("f4"), weights.astype("f4"))

    @staticmethod
    def collision_rate(distance: np.ndarray, edges: float, tests: int) -> np.ndarray:
        """The least chance that two points pass all tests alike, if the edges sum to `edges`."""
        return np.maximum(1 - distance / edges, 0) ** tests

    def values(self, embedded: np.ndarray) -> np.ndarray:
        """(m, functions) float32."""
        values = np.empty((len(embedded), len(self.levels)), np.float32)
        for block in blocks(len(embedded), max(1, (1 << 20) // self.levels.size)):
            passed = embedded[block].take(self.coordinates, axis=1) > self.levels
            values[block] = passed @ self.weights
        return values

    def subset(self, functions: slice) -> Self:
        return type(self)(self.coordinates[functions], self.levels[functions], self.weights)

    def to_document(self) -> dict[str, Any]:
        return {"family": "l1", **vars(self)}


def unit_from_document(document: dict[str, Any]) -> float:
    if not (unit := float(document["unit"])) > 0:
        raise ValueError("the hash functions have no unit")
    return unit


def projections_from_document(document: dict[str, Any], dimension: int) -> Projections:
    return Projections(array_field(document, "directions", np.float32, (dimension, None)))


def hashes_from_document(document: dict[str, Any], dimension: int) -> Projections | Thresholds:
    if document["family"] == "l2":
        return projections_from_document(document, dimension)
    coordinates = array_field(document, "coordinates", np.int32, (None, None))
    if not 0 <= coordinates.min() <= coordinates.max() < dimension:
        raise ValueError("a threshold's coordinate is out of bounds")
    levels = array_field(document, "levels", np.float32, coordinates.shape)
    weights = array_field(document, "weights", np.float32, coordinates.shape[1:])
    return Thresholds(coordinates, levels, weights)
