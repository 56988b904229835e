"""Arrays as tables whose columns have numbers but no names."""

from collections.abc import Iterable, Iterator

import numpy as np

from nnsembed.errors import UsageError
from nnsembed.formats.source import Source
from nnsembed.formats.stacks import dense, spell_labels, spell_shape
from nnsembed.formats.table import COLUMN_OPTIONS, ReadOptions, Table, Values


def array_tables(source: Source, arrays: Iterable[Values], options: ReadOptions) -> Iterator[Table]:
    """Blocks of a bare array as tables."""
    return picked_columns(source, map(Table, arrays), options)


def picked_columns(
    source: Source, tables: Iterable[Table], options: ReadOptions
) -> Iterator[Table]:
    """Tables whose columns have no names, cut down to those that the options pick."""
    if all(getattr(options, name) is None for name in COLUMN_OPTIONS):
        yield from tables
        return
    # These load the text readers, which a plain array has no use for.
    from nnsembed.formats.columns.kinds import Column, Kind
    from nnsembed.formats.columns.lookup import Columns
    from nnsembed.formats.columns.selection import select

    selection = None
    for table in tables:
        if table.values.shape == (0,):
            continue
        array = table.values if table.values.ndim > 1 else table.values[None]
        is_bare = array.shape[1:] == options.expected_shape and options.columns is None
        if (is_bare or array.ndim > 2) and not options.insists_on(*COLUMN_OPTIONS):
            yield table
            continue
        if array.ndim > 2:
            raise UsageError(
                f"{source.name}: its points are {spell_shape(array.shape[1:])} and have no "
                "columns to pick: drop --columns, --label-column and --group-column"
            )
        if selection is None:
            nameless = Columns(source, [Column(None, Kind.NUMBER)] * array.shape[1])
            selection = select(nameless, options)
        source.require_memory(array.size * array.dtype.itemsize)
        cells = {at: spell_labels(dense(array[:, [at]]).ravel()) for at in selection.tags}
        is_dense, chosen = isinstance(array, np.ndarray), selection.coordinates
        values = array.take(chosen, axis=1) if is_dense else array[:, chosen]
        picked = selection.table(nameless, values, cells)
        yield picked._replace(labels=picked.labels or table.labels)
