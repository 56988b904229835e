"""The metrics that SciPy and scikit-learn name. Each is an l_p norm, or maps onto l_2."""

import math
from collections.abc import Mapping
from typing import Any

from nnsembed.errors import DataError, UsageError, option
from nnsembed.spaces.metrics.base import MetricMap, SquaredEuclidean
from nnsembed.spaces.metrics.inner_product import InnerProduct
from nnsembed.spaces.metrics.spherical import Correlation, Cosine, Haversine
from nnsembed.spaces.metrics.whitened import Mahalanobis, StandardisedEuclidean

MINKOWSKI = "minkowski"
_EXPONENTS = {"euclidean": 2.0, "manhattan": 1.0, "chebyshev": math.inf}
_MAPS: dict[str, type[MetricMap]] = {
    kind.name: kind
    for kind in (
        Cosine,
        Correlation,
        Mahalanobis,
        Haversine,
        InnerProduct,
        SquaredEuclidean,
        StandardisedEuclidean,
    )
}
METRICS = *_EXPONENTS, MINKOWSKI, *_MAPS
_ALIASES = {
    "euclidean": "l2 euclid eu e",
    "manhattan": "l1 cityblock cblock cb c",
    "chebyshev": "infinity linf chebychev cheby cheb ch",
    MINKOWSKI: "p pnorm mi m",
    "cosine": "cos",
    "correlation": "co",
    "mahalanobis": "mahal mah",
    "inner-product": "inner_product ip dot",
    "sqeuclidean": "sqeuclid sqe",
    "seuclidean": "se s",
}
_NAMES = {alias: name for name in METRICS for alias in (name, *_ALIASES.get(name, "").split())}


def metric_name(metric: object) -> str:
    """Resolve any alias. None leaves the choice to p."""
    if metric is None:
        return MINKOWSKI
    if not isinstance(metric, str) or metric.lower() not in _NAMES:
        raise UsageError(f"metric must be one of {', '.join(METRICS)}, not {metric!r:.80}")
    return _NAMES[metric.lower()]


def map_kind(metric: str | None) -> type[MetricMap] | None:
    """Return None for the metrics that are l_p norms as they stand."""
    return _MAPS.get(metric_name(metric))


def name_of_norm(p: float) -> str:
    return next((name for name, own in _EXPONENTS.items() if own == p), MINKOWSKI)


def exponent_of(metric: str | None, p: float | None) -> float:
    """Give the exponent that a metric is searched under, or refuse a `p` that contradicts it."""
    if (name := metric_name(metric)) == MINKOWSKI:
        return 2.0 if p is None else p
    if p not in (None, _EXPONENTS.get(name)):
        raise UsageError(
            f"{option('p')} does not apply to {option('metric', name)}: leave out one of them"
        )
    return _EXPONENTS.get(name, 2.0)


def checked_parameters(metric: str | None, given: Mapping[str, Any] | None) -> dict[str, Any]:
    """Refuse the entries of `metric_params` that the metric has no use for."""
    if not isinstance(given, Mapping | None):
        raise UsageError(f"metric_params must be a dict, not {type(given).__name__}")
    name, kind = metric_name(metric), map_kind(metric)
    known = kind.parameters if kind else ("p", "w")
    parameters = {key: value for key, value in (given or {}).items() if value is not None}
    if unknown := [key for key in parameters if key not in known]:
        takes = " or ".join(map(repr, known)) or "none"
        raise UsageError(f"metric_params holds {unknown[0]!r}, but {name} takes {takes}")
    return parameters


def metric_from_document(document: dict[str, Any], width: int) -> MetricMap:
    if document["name"] not in _MAPS:
        raise DataError(f"the metric {document['name']!r} is unknown")
    return _MAPS[document["name"]].from_document(document, width)
