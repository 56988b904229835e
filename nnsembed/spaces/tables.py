"""Tables from pandas, Polars or Arrow, whose columns are matched by name."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from numbers import Number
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
    """A table or a pandas Series with its columns in the `expected` order. Others are left.

    A table that lacks them may have a column of vectors instead.
    """
    is_series = hasattr(points, "iloc") and points.ndim == 1  # one point, or the weights
    columns = list(points.index) if is_series else _columns_of(points)
    if columns is None:
        return points
    given, numberings = list(map(str, columns)), _numberings(columns)
    has_names = expected is not None and set(expected) <= set(given)
    if not (is_series or has_names) and (at := _vector_place(points, _first_row(points))) >= 0:
        return np.asarray(_column(points, at))
    if first_feature(expected) is not None:
        return points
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


def unframed(data: Any, labels: Iterable[object] | None) -> tuple[Any, Iterable[object] | None]:
    """Split a table that has one column of vectors into those and their labels.

    Unless labels are given, they are its one column of text, or else its ids.
    """
    if not (names := _names(data)) or (at := _vector_place(data, row := _first_row(data))) < 0:
        return data, labels
    ids = [place for place, name in enumerate(names) if place != at and is_named_like_id(name)]
    ids.sort(key=lambda place: names[place].lower().strip("_") != "id")
    texts = [place for place, cell in enumerate(row) if isinstance(cell, str)]
    numbers = {place for place, cell in enumerate(row) if isinstance(cell, Number)}
    if skipped := sorted(numbers.difference(ids)):
        warn_caller(f"the points are the column {names[at]!r}, without {names[skipped[0]]!r}")
    if labels is None and (found := texts if len(texts) == 1 else ids):
        column = _column(data, found[0])
        cells = column.to_pylist() if hasattr(column, "to_pylist") else column.to_list()
        labels = ["" if is_null(cell) else cell for cell in cells]
    return np.asarray(_column(data, at)), labels


def is_null(cell: object) -> bool:
    """NumPy, pandas and Python each have their own."""
    return not isinstance(cell, str | bytes) and str(cell) in ("None", "nan", "<NA>", "NaT")


def _vector_place(table: object, row: Sequence[object]) -> int:
    """Which column holds the vectors, or -1. A table of nothing else is an array as it stands."""
    places = [place for place, cell in enumerate(row) if _is_vector(cell)]
    if len(places) in (0, len(row)):
        return -1
    if len(places) > 1:
        names = " and ".join(repr(_names(table)[place]) for place in places)
        raise DataError(f"the columns {names} hold vectors: pass only one of them")
    return places[0]


def _is_vector(cell: Any) -> bool:
    if not isinstance(cell, list | tuple) and not getattr(cell, "ndim", 0):
        return False
    return len(cell) > 0 and (isinstance(cell[0], Number) or _is_vector(cell[0]))


def _first_row(table: Any) -> Sequence[object]:
    if hasattr(table, "iloc"):
        rows = table.head(1).to_numpy()
    elif hasattr(table, "to_pylist"):
        rows = [list(row.values()) for row in table.slice(0, 1).to_pylist()]
    else:
        rows = table.head(1).rows() if hasattr(table, "rows") else []
    return next(iter(rows), ())


def _column(table: Any, place: int) -> Any:
    return table.iloc[:, place] if hasattr(table, "iloc") else table[_names(table)[place]]


def _names(table: object) -> list[str]:
    return list(map(str, _columns_of(table) or ()))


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
