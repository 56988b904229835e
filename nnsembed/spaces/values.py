"""Users' numbers in, arrays that the native code can read out, with nothing lost."""

import math
import mmap
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nnsembed import _native
from nnsembed.errors import DataError
from nnsembed.limits import require_memory
from nnsembed.parallel import row_blocks

_STORED_AS = {
    "b1": "u1", "u1": "u1", "i1": "i1", "u2": "f4", "i2": "f4",
    "f2": "f2", "f4": "f4", "c8": "c8",
}  # fmt: skip
STORED_DTYPES = tuple(map(np.dtype, ("u1", "i1", "f2", "f4", "f8", "c8", "c16")))
_BYTES, _FLOATS = set(STORED_DTYPES[:2]), set(STORED_DTYPES[3:5])


def as_numbers(data: ArrayLike) -> np.ndarray:
    """`data` as an array of numbers, of any dtype and layout."""
    if type(data) is np.ndarray and data.dtype.kind in "buifc":
        return data
    if hasattr(data, "toarray"):
        data = _dense(data)
    if isinstance(data, np.ndarray) and np.any(getattr(data, "mask", False)):
        raise DataError("some values are masked: fill them or drop their rows")
    try:
        array = np.asarray(data)
        if array.dtype == object:
            array = np.array(array.tolist())
    except ValueError:
        raise DataError("the rows differ in length: every point needs the same shape") from None
    if array.dtype.kind not in "buifc":
        raise DataError(f"points must be numbers, but their dtype is {array.dtype}")
    return array


def storable(
    array: np.ndarray, first_row: int = 0, describe: Callable[[int, int], str] | None = None
) -> np.ndarray:
    """The same finite values, C-ordered, in the narrowest native dtype that holds their type.

    An error may `describe` the place of a row and a column in words of its own.
    """
    if _is_stored_as_it_is(array):
        return array
    dtype = _stored_dtype(array.dtype)
    if array.dtype != dtype or not array.flags.c_contiguous:
        require_memory(array.size * dtype.itemsize, f"the points as {dtype}")
    with np.errstate(over="ignore", invalid="ignore"):
        stored = np.require(array, dtype, ["C", "A"])
        may_round = array.dtype.itemsize > dtype.itemsize or array.dtype.str[1:] in ("i8", "u8")
        for block in row_blocks(array.shape):
            if array.dtype.kind in "fc":
                finite = np.isfinite(array[block])
                _refuse_unless(finite, array, block, first_row, describe, "remove or replace it")
            if may_round:
                kept = stored[block].astype(array.dtype) == array[block]
                cure = "float64 cannot hold it exactly, so subtract an offset or round it first"
                _refuse_unless(kept, array, block, first_row, describe, cure)
    return stored


def stored_like(dtype: np.dtype, points: np.ndarray) -> np.ndarray:
    """Copy new points into an index's dtype, or into a wider one if that would change a value."""
    with np.errstate(all="ignore"):
        narrowed = (points if dtype.kind == "c" else points.real).astype(dtype)
    is_whole = (narrowed == points).all()
    return narrowed if is_whole else points.astype(common_dtype([dtype, points.dtype]))


def common_dtype(dtypes: list[np.dtype]) -> np.dtype:
    """Return the narrowest stored dtype that holds the values of all these."""
    return _stored_dtype(np.result_type(*dtypes))


def _stored_dtype(dtype: np.dtype) -> np.dtype:
    return np.dtype(_STORED_AS.get(dtype.str[1:], "c16" if dtype.kind == "c" else "f8"))


def detached(points: np.ndarray, given: np.ndarray) -> np.ndarray:
    """`points`, copied if the caller could still change them through `given`."""
    owner: object = points
    while isinstance(owner, np.ndarray) and owner.base is not None:
        owner = owner.base
    is_frozen = (
        isinstance(getattr(owner, "obj", owner), mmap.mmap | bytes) and not given.flags.writeable
    )
    if is_frozen or not np.may_share_memory(points, given):
        return points
    require_memory(points.nbytes, "a copy of the points")
    return points.copy()


def _is_stored_as_it_is(array: np.ndarray) -> bool:
    """The usual case. The general checks would take as long as a query."""
    dtype, flags = array.dtype, array.flags
    if not (flags.c_contiguous and flags.aligned):
        return False
    return dtype in _BYTES or (dtype in _FLOATS and _native.kernels.are_finite(array))


def _dense(sparse: Any) -> np.ndarray:
    sides = " x ".join(f"{side:,}" for side in sparse.shape)
    nbytes = math.prod(sparse.shape) * sparse.dtype.itemsize
    require_memory(nbytes, f"the sparse {sides} matrix, made dense,")
    return sparse.toarray()


def _refuse_unless(
    good: np.ndarray,
    array: np.ndarray,
    block: slice,
    first_row: int,
    describe: Callable[[int, int], str] | None,
    cure: str,
) -> None:
    if good.all():
        return
    row, column = np.argwhere(~good.reshape(len(good), -1))[0]
    value = str(array[block][row].flat[column]).replace("nan", "NaN")
    number = first_row + block.start + row
    place = describe(number, column) if describe else f"row {number}, column {column}"
    if array.ndim == 3:
        place = f"matrix {number}, entry {divmod(int(column), array.shape[2])}"
    raise DataError(f"{place} holds {value}: {cure}")
