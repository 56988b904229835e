"""Filters in the form that a scan of lists reads: a bit for each member."""

import numpy as np

from nnsembed.arrays import NONE
from nnsembed.spaces.collection import Collection

ALL_ALLOWED = np.empty(0, np.uint64)
_MOST_KEPT = 128


class MemberBitmaps:
    """The latest are kept, since masks of removed rows and of large groups come again and again."""

    def __init__(self, members: np.ndarray) -> None:
        self._members, self._kept = members, dict[bytes, np.ndarray]()

    def of(self, collection: Collection, allowed: np.ndarray | None) -> np.ndarray:
        """Turn a flag for each row into a bit for each member, set if any copy is allowed."""
        if allowed is None:
            return ALL_ALLOWED
        if (bitmap := self._kept.get(key := np.packbits(allowed).tobytes())) is not None:
            return bitmap
        if len(collection.next_copy):
            flags = np.zeros(collection.vertices, bool)
            flags[collection.vertex_of_row[allowed]] = True
        else:
            flags = allowed.take(collection.rows)
        bits = flags.take(self._members) & (self._members != NONE)
        bitmap = np.packbits(bits, axis=1, bitorder="little").view(np.uint64).ravel()
        if len(self._kept) >= _MOST_KEPT:
            self._kept.clear()
        self._kept[key] = bitmap
        return bitmap
