"""Tables from pandas, Polars or Arrow, whose columns are matched by name."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nnsembed.errors import DataError, warn_caller

_ID_NAME = re.compile(
    r"(?i:(.*[\W_])?(ids?|idx|uid|uuid|guid|pk|identifier)|id[\W_].*|.*[\W_]key"
    r"|(row|user|item|doc|product|customer|sample|record|object|movie|image|pm|[ocgfp])id"
    r"|_*(row[\W_]?)?(index|label|class|target|name)|row[\W_]?(num(ber)?|nr|no|names?)|level_\d+"
    r"|unnamed: 0(\.[0-9]+)*)"
    r"|.*[a-z0-9]I[dD]"
)


def is_named_like_id(name: str | None) -> bool:
    return _ID_NAME.fullmatch(name or "") is not None


def column_names_of(table: object, numbers: np.ndarray) -> list[str] | None:
    """None for an array, and for a table whose columns are only numbered or hold vectors.

    Args:
        numbers: the table as an array.
    """
    columns = _columns_of(table)
    if columns is None or columns in _numberings(columns) or numbers.ndim != 2:
        return None
    names = list(map(str, columns))
    for name, values in zip(names, numbers.T, strict=True):
        if is_named_like_id(name) and (values == np.round(values)).all():
            message = f"the column {name!r} counts as a coordinate: drop it if it names the points"
            warn_caller(message)
    return names


def first_feature(names: Sequence[str] | None) -> int | None:
    """Where libsvm's numbering began in the data. Its columns are named "1:", "2:" and on."""
    for first in (0, 1):
        if names and (names[0], names[-1]) == (f"{first}:", f"{first + len(names) - 1}:"):
            return first
    return None


def matched(points: Any, expected: Sequence[str] | None) -> ArrayLike:
    """A table or a pandas Series with its columns in the `expected` order. Others are left."""
    is_series = hasattr(points, "iloc") and points.ndim == 1  # one point, or the weights
    columns = list(points.index) if is_series else _columns_of(points)
    if columns is None or first_feature(expected) is not None:
        return points
    given, numberings = list(map(str, columns)), _numberings(columns)
    if expected is None:
        if not is_series and columns not in numberings and set(columns) in map(set, numberings):
            message = "the table's columns are numbered out of order, but matched by position"
            warn_caller(message)
        return points
    if columns in numberings and set(given) != set(expected):
        return points
    if (places := _places(given, expected, "series" if is_series else "table")) is None:
        return points
    if hasattr(points, "iloc"):
        return points.iloc[places] if is_series else points.iloc[:, places]
    return points.select(list(expected))


def _columns_of(table: object) -> list[object] | None:
    columns = getattr(table, "column_names", None)
    columns = getattr(table, "columns", None) if not isinstance(columns, list) else columns
    return None if columns is None else list(columns)


def _numberings(columns: list[object]) -> list[list[object]]:
    """What pandas and Polars call as many columns of a bare array."""
    return [list(range(len(columns))), [f"column_{place}" for place in range(len(columns))]]


def _places(given: list[str], expected: Sequence[str], kind: str) -> list[int] | None:
    """None to take the columns as they stand."""
    counts = Counter(given)
    if given == list(expected):
        return None
    if len(given) == len(expected) and counts.keys().isdisjoint(expected):
        message = f"the {kind} has none of the data's column names, so they are matched by position"
        warn_caller(message)
        return None
    for name in expected:
        if counts[name] != 1:
            raise DataError(
                f"the data has a column {name!r}, and this {kind} has {counts[name] or 'none'} of "
                "that name: rename its columns, or pass an array to match them by position"
            )
    places = {name: place for place, name in enumerate(given)}
    return [places[name] for name in expected]
