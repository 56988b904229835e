"""How unlike the data a query is, which sets its share of the effort.

A query far from the data's principal subspace has neighbours that are not each other's, and a walk
finds them late. That holds among the data's own points, so the rule costs little there. Queries
from elsewhere lie far out more often, and so keep their recall.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from nnsembed import _native
from nnsembed.model.components import principal_axes
from nnsembed.spaces.coordinates import Coordinates
from nnsembed.storage.container import array_field

# Each of these quantiles that a query passes doubles its effort. They were the cheapest way to keep
# the recall of single words among embedded sentences.
_QUANTILES = 0.82, 0.92, 0.97
LEVELS = len(_QUANTILES)
_AXES = 16  # more told queries apart no better
_COLUMNS_AN_AXIS = 4  # at least, so that something is left


@dataclass(frozen=True, eq=False)
class Novelty:
    coordinates: Coordinates
    centre: np.ndarray  # (columns,) float64
    scales: np.ndarray  # (columns,) float64, which bring typical points to order 1
    axes: np.ndarray  # (columns, 16) float32
    thresholds: np.ndarray  # (LEVELS,) float32, on the squared distance from the axes

    @classmethod
    def fit(cls, coordinates: Coordinates, sample: np.ndarray, rng: "np.random.Generator") -> Self:
        """With thresholds for queries like the `sample` of the data."""
        centre, scales = coordinates.standardising(sample)
        with np.errstate(all="ignore"):
            values = np.nan_to_num((coordinates.of(sample) - centre) * scales).clip(-4, 4)
        axes = principal_axes(values.astype(np.float32), _AXES, rng)
        axes[:, len(axes) // _COLUMNS_AN_AXIS :] = 0
        return cls(coordinates, centre, scales, axes, np.empty(0)).for_queries(sample)

    def for_queries(self, queries: np.ndarray) -> Self:
        residuals = np.sort(self._residuals(queries))
        places = (len(queries) * np.array(_QUANTILES)).astype(int)
        return replace(self, thresholds=residuals[places])

    def levels(self, queries: np.ndarray) -> np.ndarray:
        """How many thresholds each passes: uint8."""
        return np.searchsorted(self.thresholds, self._residuals(queries)).astype(np.uint8)

    @property
    def arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.centre, self.scales, self.axes

    def _residuals(self, queries: np.ndarray) -> np.ndarray:
        residuals = np.empty(len(queries), np.float32)
        _native.kernels.residuals(self.coordinates.table_of(queries), self.arrays, residuals)
        return residuals

    def to_document(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in ("centre", "scales", "axes", "thresholds")}

    @classmethod
    def from_document(cls, coordinates: Coordinates, document: dict[str, Any]) -> Self:
        columns = len(coordinates.scales)
        return cls(
            coordinates,
            array_field(document, "centre", np.float64, (columns,)),
            array_field(document, "scales", np.float64, (columns,)),
            array_field(document, "axes", np.float32, (columns, _AXES)),
            array_field(document, "thresholds", np.float32, (LEVELS,)),
        )
