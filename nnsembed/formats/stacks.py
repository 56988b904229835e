"""Arrays as stacks of points: which axis counts them, and how they are cut into blocks."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from nnsembed.formats.source import Source
from nnsembed.formats.table import ReadOptions, Values
from nnsembed.limits import MAX_DIMENSION, MAX_NESTING, MAX_POINTS
from nnsembed.parallel import blocks
from nnsembed.spaces.values import as_numbers

BLOCK_ROWS = 4096
_BLOCK_BYTES = 1 << 24


def spell_shape(shape: tuple[int, ...]) -> str:
    """Such as "30 x 23 x 23"."""
    return " x ".join(map(str, shape)) or "a scalar"


def check_limits(source: Source, shape: tuple[int, ...]) -> None:
    """Refuse a stack of this shape, points first, if no real one could have it."""
    if len(shape) > MAX_NESTING:
        raise source.error(f"the array has {len(shape)} axes, and the limit is {MAX_NESTING}")
    if shape and not 0 <= shape[0] <= MAX_POINTS:
        raise source.error(f"it claims {shape[0]:,} points, and the limit is {MAX_POINTS:,}")
    if len(shape) > 1 and (min(shape[1:]) < 1 or math.prod(shape[1:]) > MAX_DIMENSION):
        raise source.error(
            f"it claims {spell_shape(shape[1:])} values a point, "
            f"but a point holds from 1 to {MAX_DIMENSION:,}"
        )


def rows_per_block(row_bytes: int) -> int:
    """Enough rows to keep the threads busy, and few enough to keep memory flat."""
    return max(1, min(BLOCK_ROWS, _BLOCK_BYTES // max(1, row_bytes)))


def counts_last(
    source: Source, shape: tuple[int, ...], options: ReadOptions, matlab: bool = False
) -> bool:
    """Whether the last axis counts the points.

    NumPy's custom is the first. MATLAB has no custom, so only square matrices give it away.
    """
    if options.stack_axis or len(shape) < 3:
        return options.stack_axis == "last" and len(shape) > 1
    square_first = len(shape) == 3 and shape[0] == shape[1] != shape[2]
    square_last = len(shape) == 3 and shape[0] != shape[1] == shape[2]
    if matlab and not (square_first or square_last):
        raise source.error(
            f"the array is {spell_shape(shape)}, and either end could count the points: pass "
            f"--stack-axis first for {shape[0]} of {spell_shape(shape[1:])}, or "
            f"--stack-axis last for {shape[-1]} of {spell_shape(shape[:-1])}"
        )
    if square_first and matlab:
        source.note(f"read as {shape[2]} matrices of {spell_shape(shape[:2])}, stacked last")
    elif square_first and shape[2] > shape[0] and options.role == "data":
        source.note(
            f"read as {shape[0]} matrices of {spell_shape(shape[1:])}: "
            f"pass --stack-axis last if it holds {shape[2]} of {spell_shape(shape[:2])}"
        )
    return matlab and square_first


def sliced(source: Source, array: Any, last: bool) -> Iterator[np.ndarray]:
    """The points of an array or an HDF5 dataset, in blocks if the source is streaming."""
    shape = (array.shape[-1], *array.shape[:-1]) if last else array.shape
    check_limits(source, shape)
    parts = [slice(None)]
    if source.streaming and len(shape) > 1:
        parts = blocks(shape[0], rows_per_block(math.prod(shape[1:]) * array.dtype.itemsize))
    elif not isinstance(array, np.ndarray):
        source.require_memory(math.prod(shape) * array.dtype.itemsize)
    if not shape:
        yield np.reshape(array[()], 1)
        return
    for part in parts:
        yield np.moveaxis(array[..., part], -1, 0) if last else array[part]


def dense(values: Values) -> np.ndarray:
    """A block of either kind as an array."""
    return values if isinstance(values, np.ndarray) else as_numbers(values)


def spell_labels(entries: np.ndarray) -> list[str]:
    """Text, byte strings or numbers as labels: an id stored as 17.0 is "17"."""
    if entries.dtype.kind in "buifc":
        return [text.removesuffix(".0") for text in entries.astype(str).tolist()]
    return list(map(spell_label, entries.tolist()))


def spell_label(value: object) -> str:
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    return "" if value is None else str(value)
