"""Files with one entry a line: labels, ids and weights."""

import numpy as np

from nnsembed.formats.columns import spell_numbers
from nnsembed.formats.points import gathered, recognise, tables
from nnsembed.formats.source import Source, open_source
from nnsembed.formats.stacks import spell_shape
from nnsembed.formats.table import ReadOptions


def read_lines(source: str, encoding: str | None = None) -> list[str]:
    """Labels or ids: a line of text each, or a one-dimensional array in any binary format."""
    from nnsembed.formats.text.entries import read_entries

    options = ReadOptions(encoding=encoding)
    with open_source(source) as opened:
        name = recognise(opened, options)
        if name == "text":
            return read_entries(opened, encoding)
        entries = _vector(opened, options, name)
        return entries.tolist() if entries.dtype.kind == "U" else spell_numbers(entries)


def read_weights(source: str) -> np.ndarray:
    """One row or one column of numbers, in any format that points can have."""
    options = ReadOptions()
    with open_source(source) as opened:
        return _vector(opened, options, recognise(opened, options))


def _vector(source: Source, options: ReadOptions, name: str) -> np.ndarray:
    values = gathered(source, tables(source, options, name)).values
    if values.size != max(values.shape):
        raise source.error(f"it holds {spell_shape(values.shape)} values: give one row or column")
    return values.ravel()
