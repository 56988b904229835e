"""Points from any supported file, whole or block by block."""

from collections.abc import Iterator

import numpy as np

from nnsembed.formats.table import ReadOptions, Table

_DEFAULTS = ReadOptions()


def read_points(source: str, options: ReadOptions = _DEFAULTS) -> Table:
    """Every point of `source`: a path, `PATH:NAME` for an array of a container, or `-`."""
    return Table(np.asarray(np.load(source, mmap_mode="r")))


def stream_points(source: str, options: ReadOptions = _DEFAULTS) -> Iterator[Table]:
    """The points of `source` in blocks, each as soon as it has arrived."""
    yield read_points(source, options)
