"""The distances: validation of points, their transforms, and true distances."""

import math
from collections.abc import Mapping
from typing import Any

from numpy.typing import ArrayLike

from nnsembed.errors import DataError, StackAxisWarning, UsageError, option, warn_caller
from nnsembed.spaces.base import Space, check_exponent
from nnsembed.spaces.lp import LpSpace, SparseSpace
from nnsembed.spaces.metrics import (
    checked_parameters,
    exponent_of,
    map_kind,
    metric_from_document,
)
from nnsembed.spaces.riemann import RiemannSpace
from nnsembed.spaces.schatten import SchattenSpace, matrix_shape
from nnsembed.spaces.sparse_rows import SparseRows, is_thin
from nnsembed.spaces.transforms import Transform
from nnsembed.spaces.values import as_numbers

__all__ = [
    "NORMS",
    "LpSpace",
    "SchattenSpace",
    "Space",
    "SparseSpace",
    "as_points",
    "space_for",
    "space_from_document",
]


NORMS: dict[str, Any] = {"lp": LpSpace, "schatten": SchattenSpace, "riemann": RiemannSpace}


def as_points(data: ArrayLike, norm: str) -> Any:
    """An array of numbers, or `SparseRows` for vectors that are mostly zeros."""
    if isinstance(data, SparseRows):
        return data
    return SparseRows.of_scipy(data) if norm == "lp" and is_thin(data) else as_numbers(data)


def space_for(
    data: Any,
    *,
    norm: str = "lp",
    p: float | str = 2,
    shape: tuple[int, int] | str | None = None,
    weights: ArrayLike | None = None,
    transform: str | None = None,
    metric: str | None = None,
    metric_params: Mapping[str, Any] | None = None,
) -> tuple[Space, Any]:
    """The space that the options describe, and `data` as validated points of it: (n, *shape).

    `SparseRows` stay so. A tangent transform or a metric has yet to be `centred_on` the data.
    """
    if norm not in list(NORMS):
        raise UsageError(f"norm must be 'lp', 'schatten' or 'riemann', not {norm!r}")
    if norm != "lp" and (metric is not None or metric_params):
        raise UsageError(
            f"{option('metric')} compares vectors, so it cannot go with {option('norm', norm)}"
        )
    mapping, parameters = map_kind(metric), checked_parameters(metric, metric_params)
    if "w" in parameters and weights is not None:
        raise UsageError("give the weights once: as weights, or as 'w' in metric_params")
    exponent, weights = check_exponent(parameters.get("p", p)), parameters.get("w", weights)
    exponent = exponent_of(metric, None if exponent == 2 else exponent)  # 2 is only the default.
    if mapping and (weights is not None or transform is not None):
        other = option("weights" if transform is None else "transform")
        raise UsageError(
            f"{other} does not apply to {option('metric', mapping.name)}: leave it out"
        )
    if norm == "riemann" and transform is not None:
        raise UsageError(
            f"{option('transform')} does not apply to {option('norm', norm)}: "
            f"pass {option('norm', 'schatten')}"
        )
    array: Any = data if isinstance(data, SparseRows) else as_numbers(data)
    if 0 in array.shape:
        raise DataError(f"there are no points: the array's shape is {array.shape}")
    if array.ndim < 2:
        raise DataError(
            f"points need a row each, but the array's shape is {array.shape}: "
            "reshape it to (n, 1) for n numbers, or to (1, d) for one point"
        )
    space: Space
    if norm != "lp":
        if weights is not None:
            raise UsageError(f"{option('weights')} applies to {option('norm', 'lp')} only")
        space = NORMS[norm](exponent, matrix_shape(array.shape, shape))
    else:
        if shape is not None:
            raise UsageError(f"{option('shape')} applies to {option('norm', 'schatten')} only")
        kind, sides = SparseSpace if isinstance(array, SparseRows) else LpSpace, array.shape[1:]
        space = kind(exponent, math.prod(sides), weights, sides if len(sides) > 1 else None)
    if mapping:
        space.metric = mapping.of(space.shape[0], parameters)
    if norm == "riemann" or transform is not None:
        space.transform = Transform.of("tangent" if transform is None else transform, space.shape)
    points = space.check(array)
    if norm == "lp" and sum(side > 1 for side in array.shape[1:]) > 1:
        warn_caller(
            f"each {' x '.join(map(str, array.shape[1:]))} array was flattened to a vector; "
            f"pass {option('norm', 'schatten')} to compare matrices by their singular values"
        )
    return space, points


def doubt_stack_axis(stack_shape: tuple[int, ...], norm: str) -> None:
    """MATLAB and R count matrices along the last axis, and arrays from there may still do so."""
    if norm != "lp" and len(stack_shape) == 3:
        count, rows, columns = stack_shape
        if 1 < count == rows < columns:
            warn_caller(
                f"read as {count} matrices of {rows} x {columns}: pass np.moveaxis(data, -1, 0) "
                f"if it holds {columns} of {count} x {rows}",
                StackAxisWarning,
            )


def space_from_document(document: dict[str, Any]) -> Space:
    """The inverse of `Space.to_document`."""
    space = _plain_space(document)
    if "transform" in document or isinstance(space, RiemannSpace):
        space.transform = Transform.from_document(document["transform"], space.shape)
    if "metric" in document:
        if space.name != "lp" or space.p != 2 or space.transform:
            raise ValueError("a metric needs a plain l_2 space")
        space.metric = metric_from_document(document["metric"], space.shape[0])
    return space


def _plain_space(document: dict[str, Any]) -> Space:
    exponent = check_exponent(document["p"])
    if document["name"] in ("schatten", "riemann"):
        rows, columns = document["shape"]
        return NORMS[document["name"]](exponent, (int(rows), int(columns)))
    if document["name"] != "lp":
        raise DataError(f"the norm {document['name']!r} is unknown")
    (dimension,) = document["shape"]
    given = tuple(map(int, document.get("given_shape", ()))) or None
    if given and (math.prod(given) != dimension or min(given) < 1):
        raise DataError("the points cannot have been flattened from that shape")
    kind = SparseSpace if document.get("sparse") else LpSpace
    return kind(exponent, int(dimension), document["weights"], given)
