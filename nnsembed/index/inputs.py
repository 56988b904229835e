"""A user's data and options, checked into the recipe and the points of a build."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nnsembed.errors import DataError, UsageError, option
from nnsembed.index.options import one_within, whole_number
from nnsembed.index.recipe import Recipe
from nnsembed.methods import choosable
from nnsembed.planning.choice import refusal
from nnsembed.planning.job import DEFAULT_EXPECT, Guarantee
from nnsembed.planning.probes import MOST_PROBES
from nnsembed.spaces import Space, as_points, doubt_stack_axis, space_for
from nnsembed.spaces.base import require_norm
from nnsembed.spaces.metrics import map_kind
from nnsembed.spaces.sparse_rows import SparseRows, is_thin
from nnsembed.spaces.tables import column_names_of, matched
from nnsembed.spaces.values import as_numbers, storable

AUTO = "auto"


def check_input(
    data: ArrayLike,
    *,
    norm: str,
    p: float | str,
    shape: tuple[int, int] | str | None,
    transform: str | None,
    metric: str | None = None,
    metric_params: Mapping[str, Any] | None = None,
    weights: ArrayLike | None = None,
    column_names: Sequence[str] | None = None,
    method: str = AUTO,
    expect: int = DEFAULT_EXPECT,
    guarantee: Guarantee | None = None,
    calibrate: ArrayLike | None = None,
    seed: int = 0,
    group_column: str | None = None,
) -> tuple[Recipe, Any]:
    """Return the recipe and the points, of which only the first has been checked."""
    seed, expect = whole_number("seed", seed, least=0), whole_number("expect", expect)
    if method not in (AUTO, *choosable()):
        raise UsageError(f"method must be one of {', '.join([AUTO, *choosable()])}, not {method!r}")
    if guarantee:
        _check_guarantee(guarantee, norm, method, metric)
    given = points_for(data, norm, method, guarantee is not None, metric)
    columns = column_names_of(data, given) if column_names is None else column_names
    weights, calibrate = matched(weights, columns), matched(calibrate, columns)
    doubt_stack_axis(given.shape, norm)
    first = given if given.ndim < 2 or 0 in given.shape else given[:1]
    named: dict[str, Any] = {"metric": metric, "metric_params": metric_params}
    space, _ = space_for(
        first, norm=norm, p=p, shape=shape, weights=weights, transform=transform, **named
    )
    if guarantee:
        require_norm(space.p, option("radius"))
    if method != AUTO and (reason := refusal(choosable()[method], space.image_space)):
        raise UsageError(
            f"{option('method', method)} {reason}: leave it out, and one will be chosen"
        )
    space = space.centred_on(given)
    recipe = Recipe(
        space,
        _check_columns(columns, math.prod(space.shape)),
        seed,
        None if method == AUTO else method,
        expect,
        guarantee,
        None if calibrate is None else _sample(space, calibrate, seed),
        group_column,
    )
    return recipe, given


def may_stay_sparse(norm: str, method: str, has_radius: bool) -> bool:
    """Whether a sparse matrix is kept so, if it is thin enough."""
    suits = method == AUTO or choosable()[method].takes_sparse_rows
    return norm == "lp" and suits and not has_radius


def points_for(
    data: Any, norm: str, method: str = AUTO, has_radius: bool = False, metric: str | None = None
) -> Any:
    """Make the data dense or sparse, as the options need it."""
    kind = map_kind(metric)
    if not may_stay_sparse(norm, method, has_radius) or (kind and not kind.takes_sparse_rows):
        return as_numbers(data.to_scipy() if isinstance(data, SparseRows) else data)
    if method == AUTO or isinstance(data, SparseRows) or is_thin(data):
        return as_points(data, norm)
    dense = as_numbers(data)
    is_table = dense.ndim == 2 and dense.size and dense.dtype.kind != "c"
    return SparseRows.of_dense(storable(dense)) if is_table else dense


def _check_guarantee(guarantee: Guarantee, norm: str, method: str, metric: str | None) -> None:
    if norm == "schatten" and guarantee.hash == "l1":
        raise UsageError(
            f"{option('hash', 'l1')} applies to {option('norm', 'lp')} only: "
            "matrices embed into l_2"
        )
    if (kind := map_kind(metric)) and not kind.is_norm:
        raise UsageError(
            f"{option('radius')} needs a norm, which {option('metric', kind.name)} is not: "
            f"query with {one_within()} instead"
        )
    if norm == "riemann":
        raise UsageError(
            f"{option('radius')} does not apply to {option('norm', norm)}, whose answers are exact"
        )
    if method != AUTO and choosable()[method].takes_sparse_rows:
        raise UsageError(
            f"{option('radius')} needs dense points, so it cannot go with "
            f"{option('method', method)}"
        )


def _check_columns(columns: Sequence[str] | None, width: int) -> list[str] | None:
    names = None if columns is None else [str(name) for name in columns]
    if names is not None and len(names) != width:
        raise DataError(f"there are {len(names)} column names for {width} columns")
    return names


def _sample(space: Space, queries: ArrayLike, seed: int) -> np.ndarray | None:
    checked = space.check(queries.to_scipy() if isinstance(queries, SparseRows) else queries)
    if space.is_sparse:  # Every answer is exact, so there is nothing to calibrate.
        return None
    if not len(checked):
        raise DataError("there are no queries to calibrate on")
    return checked[np.random.default_rng(seed).permutation(len(checked))[:MOST_PROBES]]
