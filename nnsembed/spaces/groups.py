"""The groups of points, such as their users or documents, as 64-bit keys."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from nnsembed.errors import DataError
from nnsembed.spaces.tables import is_null

_WHOLE = re.compile(r"(0|-?[1-9][0-9]{0,19})(\.0*)?")
_WORD = 1 << 64


def group_keys(groups: Iterable[object], count: int | None = None) -> np.ndarray:
    """A whole number is its own key, also as a float or as text. Other names are hashed."""
    if isinstance(groups, str | bytes) or not isinstance(groups, Iterable):
        raise DataError("groups must be a list with one group for each point")
    array = np.asarray(groups) if hasattr(groups, "__array__") else None
    if array is not None and array.ndim != 1:
        raise DataError(f"groups must have one axis, but their shape is {array.shape}")
    if array is not None and array.dtype.kind in "iu":
        keys = array.astype(np.int64)
    else:
        names = list(groups if array is None else array.tolist())
        try:
            known = {name: _key(name) for name in set(names)}
        except TypeError:
            raise DataError("each group must be one name or number") from None
        keys = np.fromiter(map(known.__getitem__, names), np.uint64, len(names)).view(np.int64)
    if count is not None and len(keys) != count:
        raise DataError(f"there are {len(keys)} groups for {count} points: give one each")
    return keys


def _key(name: object) -> int:
    import xxhash

    text = name.decode(errors="surrogateescape") if isinstance(name, bytes) else str(name)
    if is_null(name) or not text:
        raise DataError("a point's group is missing: give each point one")
    if (whole := _WHOLE.fullmatch(text)) and -_WORD // 2 <= int(whole[1]) < _WORD:
        return int(whole[1]) % _WORD
    return xxhash.xxh3_64_intdigest(text.encode(errors="surrogateescape"))


@dataclass(frozen=True, eq=False)
class Groups:
    """The key of each row's group, and the rows of each group."""

    keys: np.ndarray  # (n,) int64
    _parts: dict[tuple[int, int], "Groups"] = field(default_factory=dict, init=False)

    def part(self, rows: slice) -> "Groups":
        """Cut out some rows. The part is remembered, so that it is sorted only once."""
        return self._parts.setdefault((rows.start, rows.stop), Groups(self.keys[rows]))

    def spans_of(self, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Tell where each of some groups begins in `order`, and how many rows it has."""
        first = np.searchsorted(self._rising, keys)
        return first, np.searchsorted(self._rising, keys, side="right") - first

    def shares_of(self, keys: np.ndarray) -> np.ndarray:
        return self.spans_of(keys)[1] / len(self.keys)

    @cached_property
    def order(self) -> np.ndarray:
        """The rows, group by group."""
        return self.keys.argsort().astype(np.int32)

    @cached_property
    def _rising(self) -> np.ndarray:
        return self.keys[self.order]
