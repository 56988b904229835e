"""Points from any supported input, whole or block by block."""

import math
import re
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

import numpy as np

from nnsembed.formats.checksums import verify_side_checksums
from nnsembed.formats.joining import gathered
from nnsembed.formats.packed import refuse_triangles, unpacked
from nnsembed.formats.parts import Inputs, files_of, name_of
from nnsembed.formats.signatures import recognise, tables
from nnsembed.formats.source import Source, open_source, split_member
from nnsembed.formats.stacks import BLOCK_ROWS, rows_per_block, spell_shape
from nnsembed.formats.table import FeatureRows, ReadOptions, Table
from nnsembed.parallel import blocks

_DEFAULTS = ReadOptions()


def read_points(source: Inputs, options: ReadOptions = _DEFAULTS) -> Table:
    """Every point of a path, `PATH:NAME` for an array of a container, a folder or `-`, or several.

    Binary formats keep their dtype, and a plain .npy file is mapped read-only. Text is float64.
    Sparse formats give a `scipy.sparse.csr_array`.
    """
    whole = _whole(source, streaming=False)
    files = files_of(source, whole.note, options.may_be_empty)
    with whole.holding():
        table = gathered(whole, _points(whole, files, options))
    is_empty = options.may_be_empty and table.values.shape[:1] == (0,)
    if not (is_empty or math.prod(table.values.shape)):
        raise whole.error("it holds no numbers: is it the right file, and is it whole?")
    return table


def stream_points(source: Inputs, options: ReadOptions = _DEFAULTS) -> Iterator[Table]:
    """The points of `source` in blocks, each as soon as it has arrived. None if it is empty."""
    return chain.from_iterable(map(in_blocks, stream_tables(source, options)))


def stream_tables(source: Inputs, options: ReadOptions) -> Iterator[Table]:
    """Like `stream_points`, but what a reader gives in one piece stays so."""
    whole = _whole(source, streaming=True)
    return _points(whole, files_of(source, whole.note), options)


def _whole(inputs: Inputs, streaming: bool) -> Source:
    """All the files as one source, which has no bytes of its own but speaks for them."""
    return Source(name_of(inputs), None, streaming)


def _points(whole: Source, files: list[str], options: ReadOptions) -> Iterator[Table]:
    found = _parts(whole, files, options)
    if (first := next(found, None)) is None:
        return
    if first.labels == []:
        yield first
        return
    found = chain([first], found)
    if isinstance(first, FeatureRows):
        from nnsembed.formats.text.libsvm import aligned

        found = aligned(whole, found, options)
    if whole.streaming and options.packed is not None:
        found = chain.from_iterable(map(in_blocks, found))
    count, shape, wanted = 0, (), options.expected_shape
    for table in found:
        if options.packed is not None:
            table = unpacked(whole, table, options)
        elif wanted is not None and len(wanted) == 2:
            refuse_triangles(whole.name, table.values.shape, wanted)
        shape = table.values.shape[table.values.ndim > 1 :]
        count += table.values.shape[0] if table.values.ndim > 1 else 1
        yield table
    origins = [whole.choice] if whole.choice else []
    if len(files) > 1:
        origins.append(f"{len(files):,} files, {files[0]} to {files[-1]}")
    if len(files) > 1 and (folder := re.search(r"([^/]+=[^/]*)/", files[0])):
        whole.note(f"what the names of folders say, as in {folder[1]!r}, was not read")
    if origins:
        points = f"{count:,} point{'s' * (count != 1)} of {spell_shape(shape)} values"
        whole.note(f"read {points} from {' of '.join(origins)}")


def _parts(whole: Source, files: list[str], options: ReadOptions) -> Iterator[Table]:
    """The tables of each file in turn, held to the form of the first.

    If there are no points at all, an empty table may still tell that they would have had labels.
    """
    model: tuple[Source, Table] | None = None
    empty = list[Table]()
    for file in files:
        with open_source(file, whole.streaming) as source:
            source.is_part, source.said = len(files) > 1, whole.said
            verify_side_checksums(source, Path(split_member(file)[0]))
            if model and model[1].values.ndim > 1:
                options = _like(model[1], options)
            for table in tables(source, options, recognise(source, options)):
                if table.values.dtype.kind not in "buifc":
                    raise source.error(
                        f"its dtype is {table.values.dtype}: save an array of numbers"
                    )
                if not table.values.shape[0] and (source.is_part or table.labels == []):
                    empty = [table] if table.labels == [] else empty
                    continue
                if source.is_part and table.values.ndim == 1:
                    table = table._replace(values=table.values[None])
                if model is None:
                    model, whole.choice = (source, table), source.choice
                elif source is not model[0]:
                    _check_like(source, table, *model)
                yield table
    if model is None:
        yield from empty


def _like(first: Table, options: ReadOptions) -> ReadOptions:
    options = options._replace(labelled=first.labels is not None)
    if isinstance(first, FeatureRows):
        return options
    return options._replace(
        expected_names=first.column_names or options.expected_names,
        expected_shape=first.values.shape[1:],
    )


def _check_like(source: Source, table: Table, first_source: Source, first: Table) -> None:
    other = first_source.name
    if isinstance(table, FeatureRows) != isinstance(first, FeatureRows):
        raise source.error(f"only one of it and {other} is libsvm: give parts of one format")
    if source.schema and first_source.schema and (odd := source.schema ^ first_source.schema):
        raise source.error(
            f"only one of it and {other} has the column {min(odd)!r}: parts need the same columns"
        )
    shape, usual = table.values.shape[1:], first.values.shape[1:]
    if shape != usual and not isinstance(table, FeatureRows):
        raise source.error(
            f"its points have {spell_shape(shape)} values, but those of {other} have "
            f"{spell_shape(usual)}: parts need the same shape"
        )
    for tag in "labels", "groups":
        if (getattr(table, tag) is None) != (getattr(first, tag) is None):
            raise source.error(f"only one of it and {other} has {tag}: parts need the same columns")


def in_blocks(table: Table) -> Iterator[Table]:
    """Sparse rows come few enough at a time to be made dense."""
    values, labels, groups = table.values, table.labels, table.groups
    if values.ndim < 2 or labels == []:
        yield table
        return
    rows = BLOCK_ROWS if isinstance(values, np.ndarray) else rows_per_block(8 * values.shape[1])
    for part in blocks(values.shape[0], rows):
        keys = None if groups is None else groups[part]
        yield table._replace(values=values[part], labels=labels and labels[part], groups=keys)
