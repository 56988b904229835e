"""Which segments to build anew after an update, so that they stay few and fresh.

Each segment is kept at least ten times as large as the next. A million points then lie in at most
four segments, and a point is rebuilt only a few dozen times on its way into the largest.
"""

from collections.abc import Sequence

_SIZE_RATIO = 10
_SMALLEST = 1024  # A smaller segment is rebuilt so quickly that it takes in whatever follows it.
_STALE_SHARE = 0.1


def runs_to_merge(sizes: Sequence[int]) -> list[slice]:
    """Cut the segments into runs, each of which is to become one segment.

    Only neighbours are merged, so ids go on rising from each segment to the next.
    """
    runs: list[tuple[int, int]] = []  # Each is a first segment and a number of points.
    for first, size in enumerate(sizes):
        while runs and runs[-1][1] < max(_SMALLEST, _SIZE_RATIO * size):
            first, earlier = runs.pop()
            size += earlier
        runs.append((first, size))
    starts = [first for first, _ in runs]
    return list(map(slice, starts, [*starts[1:], len(sizes)]))


def is_stale(built_for: int, removed: int) -> bool:
    """Whether a segment has lost so many points that its calibration no longer speaks for it."""
    return removed > _STALE_SHARE * built_for
