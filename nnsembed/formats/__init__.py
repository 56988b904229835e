"""Users' files in, results out. `docs/formats.md` describes the formats."""

from nnsembed.formats.lists import read_groups, read_lines, read_weights
from nnsembed.formats.packed import PACKINGS
from nnsembed.formats.points import read_points, stream_points
from nnsembed.formats.signatures import INPUT_FORMATS
from nnsembed.formats.table import ReadOptions, Table

__all__ = [
    "INPUT_FORMATS",
    "PACKINGS",
    "ReadOptions",
    "Table",
    "read_groups",
    "read_lines",
    "read_points",
    "read_weights",
    "stream_points",
]
