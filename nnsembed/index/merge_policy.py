"""Which segments to build anew after an update, so that they stay few and fresh.

Each segment is kept at least ten times as large as the next. A million points then lie in at most
four segments, and a point is rebuilt only a few dozen times on its way into the largest.
Segments that share a model are searched as one, so they are merged only to keep their files few.
"""

import math
from collections.abc import Sequence
from itertools import groupby

SMALLEST = 1024  # A smaller segment is rebuilt so quickly that it takes in whatever follows it.
_SIZE_RATIO, _ENCODED_SIZE_RATIO = 10, 2
_ENCODED_SHARE = 1 / 80  # No merge of encoded segments rewrites more of the index.
_STALE_SHARE = 0.1
# A shared model is fitted again once so much of its points has left, or so much has come.
_MOST_GONE, _MOST_NEW = 0.4, 0.5
_MOST_UNSUITED_SHARE, _MOST_UNSUITED = 0.1, 4  # That much may lie in so many other segments.


def runs_to_merge(
    sizes: Sequence[int], are_encoded: Sequence[bool], largest: float = math.inf
) -> list[slice]:
    """Cut the segments into runs, each of which is to become one segment.

    Only neighbours are merged, so ids go on rising from each segment to the next.

    Args:
        largest: no merge may make a larger segment.
    """
    starts = []
    for is_encoded, places in groupby(range(len(sizes)), are_encoded.__getitem__):
        ratio = _ENCODED_SIZE_RATIO if is_encoded else _SIZE_RATIO
        most = min(largest, _ENCODED_SHARE * sum(sizes)) if is_encoded else largest
        runs: list[tuple[int, int]] = []  # Each is a first segment and a number of points.
        for first in places:
            size = sizes[first]
            while runs and runs[-1][1] < max(SMALLEST, ratio * size) and runs[-1][1] + size <= most:
                first, earlier = runs.pop()
                size += earlier
            runs.append((first, size))
        starts += [first for first, _ in runs]
    return list(map(slice, starts, [*starts[1:], len(sizes)]))


def is_stale(built_for: int, removed: int) -> bool:
    """Whether a segment has lost so many points that its calibration no longer speaks for it."""
    return removed > _STALE_SHARE * built_for


def has_drifted(fitted_on: int, remaining: int, new: int, unsuited: Sequence[int]) -> bool:
    """Whether a shared model no longer speaks for the index.

    Args:
        remaining: so many of the points that it was fitted on are still there.
        unsuited: the sizes of the segments that it has not encoded.
    """
    sizes = [size for size in unsuited if size >= SMALLEST]
    return (
        remaining < (1 - _MOST_GONE) * fitted_on
        or new > _MOST_NEW * fitted_on
        or sum(sizes) > _MOST_UNSUITED_SHARE * (remaining + new)
        or len(sizes) > _MOST_UNSUITED
    )
