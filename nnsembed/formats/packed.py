"""Symmetric matrices given as one triangle, row after row."""

import math

import numpy as np

from nnsembed.errors import DataError, UsageError
from nnsembed.formats.source import Source
from nnsembed.formats.stacks import check_limits, dense, spell_shape
from nnsembed.formats.table import ReadOptions, Table

PACKINGS = ("upper", "lower", "upper-strict", "lower-strict")


def unpacked(source: Source, table: Table, options: ReadOptions) -> Table:
    """Each row as a whole matrix: Hermitian if complex, with a zero diagonal if strict."""
    if options.packed not in PACKINGS:
        raise UsageError(f"--packed must be one of {', '.join(PACKINGS)}")
    if table.values.ndim > 2:
        if options.role == "queries":  # the flag may be there for the data beside them
            return table
        shape = spell_shape(table.values.shape[1:])
        raise UsageError(f"{source.name}: its points are already {shape}: drop --packed")
    packed = np.atleast_2d(dense(table.values))
    count, width = packed.shape
    if (side := _side(width)) is None:
        raise source.error(
            f"its rows have {width} values, which is no triangle of a matrix (1, 3, 6, 10, ...): "
            "is a column missing, or one too many?"
        )
    is_strict = options.packed.endswith("strict")
    side += is_strict
    check_limits(source, (count, side, side))
    source.require_memory((count * packed.itemsize + 16) * side * side)
    if options.packed.startswith("upper"):
        rows, columns = np.triu_indices(side, int(is_strict))
    else:
        rows, columns = np.tril_indices(side, -int(is_strict))
    matrices = np.zeros((count, side, side), packed.dtype)
    matrices[:, columns, rows] = packed.conj() if packed.dtype.kind == "c" else packed
    matrices[:, rows, columns] = packed
    return table._replace(values=matrices, column_names=None)


def refuse_triangles(name: str, given: tuple[int, ...], wanted: tuple[int, ...] | None) -> None:
    """Point to --packed if flat rows are not the matrices wanted, but could be their triangles."""
    if len(given) > 2 or (side := _side(given[-1])) is None:
        return
    if wanted is not None and (given == wanted or given[-1] == math.prod(wanted)):
        return
    cure = "pass --shape RxC to say which matrices they hold"
    if wanted is not None:
        cure = f"they do not hold {spell_shape(wanted)} matrices"
    raise DataError(
        f"{name}: these are flat rows of {given[-1]} columns: {cure}. If each is a triangle of a "
        f"symmetric matrix, pass --packed upper or lower for {side} x {side}, or upper-strict or "
        f"lower-strict for {side + 1} x {side + 1} without the diagonal"
    )


def _side(width: int) -> int | None:
    side = math.isqrt(2 * width)
    return side if width and side * (side + 1) == 2 * width else None
