""".fvecs, .ivecs and .bvecs: rows that each begin with their width."""

from collections.abc import Iterator

import numpy as np

from nnsembed.formats.binary.raw import arriving_rows
from nnsembed.formats.columns.nameless import array_tables
from nnsembed.formats.source import Source
from nnsembed.formats.stacks import check_limits
from nnsembed.formats.table import ReadOptions, Table

TYPES = {"fvecs": "<f4", "ivecs": "<i4", "bvecs": "u1"}

_MAX_SNIFFED_WIDTH = 1 << 16


def read(source: Source, options: ReadOptions) -> Iterator[Table]:
    return array_tables(source, _rows(source, source.format), options)


def sniff(source: Source) -> str | None:
    """Which of the .fvecs family a nameless input is, if its first rows leave no doubt."""
    width = int.from_bytes(source.peek(4, line_is_enough=True).ljust(4, b"\0"), "little")
    if not 0 < width < _MAX_SNIFFED_WIDTH or b"\0" not in source.peek(4, line_is_enough=True):
        return None
    head = source.peek(4 * (4 + 4 * width))

    def repeats_every(step: int) -> bool:
        starts = range(0, len(head) - 3, step)
        return len(head) >= step and all(head[at : at + 4] == head[:4] for at in starts)

    if repeats_every(4 + width):
        return None if repeats_every(4 + 4 * width) else "bvecs"
    if not repeats_every(4 + 4 * width):
        return None
    # Read as floats, the integers that people store are denormal or, if negative, NaN.
    sizes = np.abs(np.frombuffer(head[: len(head) // 4 * 4], "<i4").astype(np.int64))
    return "ivecs" if sizes.max() < 1 << 23 else "fvecs"


def _rows(source: Source, name: str) -> Iterator[np.ndarray]:
    if not source.peek(1):
        return
    width = int.from_bytes(source.peek(4), "little", signed=True)
    check_limits(source, (0, width))
    row = np.dtype([("width", "<i4"), ("values", TYPES[name], (width,))])
    if source.size and not source.streaming and source.size % row.itemsize == 0:
        blocks = iter([np.frombuffer(source.mapped(), row)])
    else:
        blocks = arriving_rows(source, row, None)
    done = 0
    for block in blocks:
        if len(odd := np.flatnonzero(block["width"] != width)):
            raise source.error(
                f"row {done + odd[0]} claims {block['width'][odd[0]]} values, but row 0 has "
                f"{width}: is it damaged, or not .{name}?"
            )
        done += len(block)
        yield block["values"]
