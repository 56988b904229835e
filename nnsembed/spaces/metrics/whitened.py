"""The metrics that are Euclidean once the points have been whitened."""

from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from nnsembed.errors import DataError, UsageError
from nnsembed.limits import require_memory
from nnsembed.spaces.metrics.base import ROUNDING, MetricMap, lengths_of
from nnsembed.spaces.values import as_numbers
from nnsembed.storage.container import array_field

_SINGULAR = 1e-13  # A correlation matrix's eigenvalue below this share of the largest is rounding.
_ROWS_PER_MEDIAN = 64
_SKEW = 1e-4  # A given matrix may be this asymmetric, or this indefinite, beside its diagonal.


@dataclass(frozen=True, eq=False)
class _Whitened(MetricMap):
    is_norm: ClassVar[bool] = True
    is_fitted_to_data: ClassVar[bool] = True
    axes: ClassVar[int]  # The whitener has so many.

    centre: np.ndarray  # It changes no distance, but keeps an offset from costing digits.
    whitener: np.ndarray  # It is empty until it has been given or fitted.

    def fitted_to(self, blocks: Iterable[np.ndarray]) -> Self:
        """The centre is a median, since one wild value would carry a mean far from all points."""
        medians, count, total, moments = [], 0, np.zeros_like(self.centre), np.float64(0)
        for block in blocks:
            medians.append(_medians(block[:: len(block) // _ROWS_PER_MEDIAN + 1]))
            shifted = block - medians[0]  # A constant column is then exactly 0.
            count, total = count + len(block), total + shifted.sum(axis=0)
            if not self.whitener.size:
                moments += self._moments(shifted)
        centred = replace(self, centre=_medians(np.array(medians)))
        if self.whitener.size:
            return centred
        spread = (moments - self._moments(total[None]) / count) / max(1, count - 1)
        return replace(centred, whitener=self._whitener_of(spread, "the data's"))

    def images(self, points: Any, threads: int = 1) -> Any:
        return self._in_blocks(lambda some: self._whitened(some - self.centre), points, threads)

    def measure(self, left: Any, right: Any) -> np.ndarray:
        return lengths_of(self._whitened(np.subtract(left, right, dtype=np.float64)))

    def distances_at(self, gaps: np.ndarray) -> np.ndarray:
        return gaps

    def is_unsure(self, gaps: np.ndarray, queries: Any) -> np.ndarray:
        return gaps < 1e7 * self._rounding(queries)[:, None]

    def gaps_within(self, radii: np.ndarray, queries: Any) -> np.ndarray:
        return radii * (1 + 100 * ROUNDING) + self._rounding(queries)

    def gap_factor(self, c: float) -> float:
        return c

    def to_document(self) -> dict[str, Any]:
        return super().to_document() | {"centre": self.centre, "whitener": self.whitener}

    @classmethod
    def from_document(cls, document: dict[str, Any], width: int) -> Self:
        centre = np.array(array_field(document, "centre", np.float64, (width,)))
        whitener = np.array(array_field(document, "whitener", np.float64, (width,) * cls.axes))
        if not (np.isfinite(centre).all() and np.isfinite(whitener).all()):
            raise ValueError("the metric's whitener is not finite")
        return cls(centre, whitener)

    def _whitened(self, points: np.ndarray) -> np.ndarray:
        return points @ self.whitener if self.axes == 2 else points * self.whitener

    def _rounding(self, queries: np.ndarray) -> np.ndarray:
        """Bound the error in each query's image, and so in those of the points near it."""
        return ROUNDING * (np.abs(queries - self.centre) @ self._column_gains)

    @cached_property
    def _column_gains(self) -> np.ndarray:
        return lengths_of(self.whitener.reshape(len(self.whitener), -1))

    @staticmethod
    @abstractmethod
    def _moments(points: np.ndarray) -> Any: ...

    @staticmethod
    @abstractmethod
    def _whitener_of(spread: np.ndarray, whose: str) -> np.ndarray: ...


class StandardisedEuclidean(_Whitened):
    """Each column is divided by the root of its variance V."""

    name, parameters, axes = "seuclidean", ("V",), 1

    @classmethod
    def of(cls, width: int, parameters: dict[str, Any]) -> Self:
        if "V" not in parameters:
            return cls(np.zeros(width), np.empty(0))
        variances = _checked(parameters["V"], (width,), "the variances")
        return cls(np.zeros(width), cls._whitener_of(variances, "the given"))

    @staticmethod
    def _moments(points: np.ndarray) -> Any:
        return np.square(points).sum(axis=0)

    @staticmethod
    def _whitener_of(spread: np.ndarray, whose: str) -> np.ndarray:
        return _inverse_deviations(spread, whose)


class Mahalanobis(_Whitened):
    """It takes a covariance V or its inverse VI. Only the inverse may be singular."""

    name, parameters, axes = "mahalanobis", ("V", "VI"), 2

    @classmethod
    def of(cls, width: int, parameters: dict[str, Any]) -> Self:
        require_memory(40 * width**2, f"the covariance of {width:,} columns")
        shape, whitener = (width, width), np.empty(0)
        if len(parameters) > 1:
            raise UsageError("metric_params holds both 'V' and 'VI': give one of them")
        if "V" in parameters:
            covariance = _checked(parameters["V"], shape, "the covariance")
            whitener = cls._whitener_of(covariance, "the given")
        elif "VI" in parameters:
            whitener = _root_of_inverse(_checked(parameters["VI"], shape, "the inverse covariance"))
        return cls(np.zeros(width), whitener)

    @staticmethod
    def _moments(points: np.ndarray) -> Any:
        return points.T @ points

    @staticmethod
    def _whitener_of(spread: np.ndarray, whose: str) -> np.ndarray:
        """It decomposes the correlations, so that the columns' units do not matter."""
        scales = _inverse_deviations(spread.diagonal(), whose)[:, None]
        correlations = scales * spread * scales.T
        if np.abs(correlations - correlations.T).max() > _SKEW:
            raise DataError(f"{whose} covariance is not symmetric")
        values, vectors = np.linalg.eigh((correlations + correlations.T) / 2)
        if not values[0] > _SINGULAR * values[-1]:
            raise DataError(
                f"{whose} covariance is not positive definite: drop the columns that depend on "
                "others, or give a covariance with a larger diagonal"
            )
        return scales * vectors / np.sqrt(values)


def _medians(rows: np.ndarray) -> np.ndarray:
    return np.sort(rows, axis=0)[len(rows) // 2].astype(np.float64)


def _inverse_deviations(variances: np.ndarray, whose: str) -> np.ndarray:
    if not (variances > 0).all():
        column = (variances <= 0).argmax()
        raise DataError(
            f"{whose} variance in column {column} is {variances[column]:g}, but must be above 0: "
            "drop that column"
        )
    return 1 / np.sqrt(variances)


def _root_of_inverse(inverse: np.ndarray) -> np.ndarray:
    """Only the symmetric part of a quadratic form counts."""
    roots = np.sqrt(np.abs(inverse.diagonal()))
    scales = np.where(roots > 0, roots, 1)[:, None]
    values, vectors = np.linalg.eigh((inverse + inverse.T) / 2 / scales / scales.T)
    if not -_SKEW * values[-1] < values[0]:
        raise DataError("the inverse covariance must be positive semidefinite, and not zero")
    return scales * vectors * np.sqrt(values.clip(0))


def _checked(given: Any, shape: tuple[int, ...], what: str) -> np.ndarray:
    array = as_numbers(given)
    if array.shape != shape and not array.size == shape[0] == 1:
        raise DataError(f"{what} must have the shape {shape} for these points, not {array.shape}")
    if array.dtype.kind == "c" or not np.isfinite(array).all():
        raise DataError(f"{what} must hold finite real numbers")
    return array.astype(np.float64).reshape(shape)
