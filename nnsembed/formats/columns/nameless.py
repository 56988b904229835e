"""Arrays as tables whose columns have numbers but no names."""

from collections.abc import Iterable, Iterator

import numpy as np

from nnsembed.errors import UsageError
from nnsembed.formats.source import Source
from nnsembed.formats.stacks import dense, spell_labels, spell_shape
from nnsembed.formats.table import ReadOptions, Table, Values


def array_tables(source: Source, arrays: Iterable[Values], options: ReadOptions) -> Iterator[Table]:
    """Blocks of a bare array as tables."""
    return picked_columns(source, map(Table, arrays), options)


def picked_columns(
    source: Source, tables: Iterable[Table], options: ReadOptions
) -> Iterator[Table]:
    """Tables whose columns have no names, cut down to those that the options pick."""
    if options.columns is None and options.label_column is None:
        yield from tables
        return
    # These load the text readers, which a plain array has no use for.
    from nnsembed.formats.columns.kinds import Column, Kind
    from nnsembed.formats.columns.lookup import Columns
    from nnsembed.formats.columns.selection import select

    selection = None
    for values, labels, _ in tables:
        array = values if values.ndim > 1 else values[None]
        if array.ndim > 2:
            raise UsageError(
                f"{source.name}: its points are {spell_shape(array.shape[1:])} and have no "
                "columns to pick: drop --columns and --label-column"
            )
        if selection is None:
            nameless = Columns(source, [Column(None, Kind.NUMBER)] * array.shape[1])
            selection = select(nameless, options)
        source.require_memory(array.size * array.dtype.itemsize)
        if selection.label is not None:
            labels = spell_labels(dense(array[:, [selection.label]]).ravel())
        if isinstance(array, np.ndarray):
            yield Table(array.take(selection.coordinates, axis=1), labels)
        else:
            yield Table(array[:, selection.coordinates], labels)
