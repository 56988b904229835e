"""Files with one entry a line: labels, ids, groups and weights."""

import math
from collections.abc import Sequence

import numpy as np

from nnsembed.errors import DataError
from nnsembed.formats.joining import gathered
from nnsembed.formats.signatures import recognise, tables
from nnsembed.formats.source import Source, open_source
from nnsembed.formats.stacks import dense, spell_labels, spell_shape
from nnsembed.formats.table import FeatureRows, ReadOptions, Table
from nnsembed.spaces.groups import group_keys
from nnsembed.spaces.tables import first_feature
from nnsembed.storage.mapping import input_name


def read_lines(source: str, encoding: str | None = None) -> list[str]:
    """Labels or ids: a line of text each, or a one-dimensional array in any binary format."""
    entries = _entries(source, encoding)
    return entries if isinstance(entries, list) else spell_labels(entries)


def read_groups(source: str, encoding: str | None = None) -> np.ndarray:
    """The keys of groups that are listed as labels are."""
    entries = _entries(source, encoding)
    try:
        return group_keys(entries)
    except DataError as error:
        raise DataError(f"{input_name(source)}: {error}") from None


def _entries(source: str, encoding: str | None) -> list[str] | np.ndarray:
    from nnsembed.formats.text.entries import read_entries

    options = ReadOptions(encoding=encoding, role="labels")
    with open_source(source) as opened:
        name = recognise(opened, options)
        if name == "text":
            opened.refuse_member()
            return read_entries(opened, encoding)
        return _vector(opened, options, name).values


def read_weights(source: str, column_names: Sequence[str] | None = None) -> np.ndarray:
    """One row or one column of numbers, in any format that points can have.

    If the file names its weights with `column_names`, they come back in that order.
    """
    options = ReadOptions(expected_shape=(len(column_names),) if column_names else None)
    with open_source(source) as opened:
        weights, labels, header, *_ = _vector(opened, options, recognise(opened, options))
        names = labels if labels and len(labels) == len(weights) else header
        if not (names and column_names and len(names) == len(weights) > 1):
            return weights
        if names == list(column_names) or first_feature(column_names) is not None:
            return weights
        places = {name: place for place, name in enumerate(names)}
        if len(places) != len(names) or sorted(names) != sorted(column_names):
            raise opened.error("its names are not the data's columns: rename or remove them")
        return weights[[places[name] for name in column_names]]


def _vector(source: Source, options: ReadOptions, name: str) -> Table:
    found = list(tables(source, options, name))
    if found and isinstance(found[0], FeatureRows):
        raise source.error("libsvm does not say how long its rows are: list every value")
    table = gathered(source, iter(found))
    shape = table.values.shape
    if math.prod(shape) != max(shape):
        raise source.error(f"it holds {spell_shape(shape)} values: give one row or one column")
    return table._replace(values=dense(table.values).ravel())
