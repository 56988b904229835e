"""libsvm and SVMlight: on each line a target, then `feature:value` for what is not zero."""

import re
from collections.abc import Iterable, Iterator
from itertools import islice

import numpy as np

from nnsembed.errors import UsageError
from nnsembed.formats.source import Source
from nnsembed.formats.stacks import check_limits
from nnsembed.formats.table import FeatureRows, ReadOptions, RowFault, Table, Values
from nnsembed.formats.text.lines import Lines
from nnsembed.formats.vectors.floats import parse_runs
from nnsembed.formats.vectors.printed import NUMBER
from nnsembed.limits import MAX_DIMENSION
from nnsembed.spaces.tables import first_feature

SUFFIXES = ("svm", "libsvm", "svmlight")

_TARGET = rf"{NUMBER}(?:,{NUMBER})*+|[^\s:,;|]+"
_ROW = re.compile(rf"\s*(?:({_TARGET})(?:\s+|$))?(?:qid:\S+\s*)?((?:[0-9]++:[^\s:,]+\s*)*+)")
_PAIR = re.compile(rf"(?:^|\s)(?:0|[1-9][0-9]*):{NUMBER}(?:\s|$)")
_FROM_ZERO = "# Column indices are zero-based"  # as scikit-learn says it
_FROM_ONE = "# Column indices are one-based"
_SNIFFED_LINES = 200


def sniff(lines: list[str]) -> bool:
    """Whether the first row has this form, and most of those with any value in them."""
    rows = list(islice(filter(None, map(_content, lines)), _SNIFFED_LINES))
    if not rows or not _ROW.fullmatch(rows[0]):
        return False
    filled = [row for row in rows if ":" in row or len(row.split(None, 1)) > 1]
    return 2 * sum(bool(_PAIR.search(row) and _ROW.fullmatch(row)) for row in filled) > len(filled)


def read(source: Source, blocks: Iterable[Lines], options: ReadOptions) -> Iterator[Table]:
    """Rows as wide as any could be. `aligned` cuts them down once all parts are known."""
    if options.insists_on("group_column"):
        raise UsageError(f"{source.name}: libsvm has no column of groups: pass --groups FILE")
    if options.insists_on("label_column"):
        raise UsageError(f"{source.name}: its targets are the labels: drop --label-column")
    first_name = None
    for block in blocks:
        numbers, rows = [], []
        for number, line in block.numbered():
            first_name = {_FROM_ZERO: ["0:"], _FROM_ONE: ["1:"]}.get(line, first_name)
            if content := _content(line):
                if not (row := _ROW.fullmatch(content)):
                    raise source.error(
                        f"line {number} is not a target and then feature:value pairs, as libsvm has"
                    )
                numbers.append(number)
                rows.append(row)
        if not rows:
            continue
        try:
            values = _sparse_rows([row[2].replace(":", " ").split() for row in rows])
        except RowFault as fault:
            raise source.error(f"line {numbers[fault.row]} {fault}") from None
        labels = None if options.labelled is False else [row[1] or "" for row in rows]
        yield FeatureRows(values, labels, first_name)


def aligned(source: Source, tables: Iterator[Table], options: ReadOptions) -> Iterator[Table]:
    """The rows from the first feature to the last.

    A file states neither, so the columns are named after their features, for queries to follow.
    """
    if (span := _known_span(source, options)) is None:
        held = []
        for table in tables:
            held.append(table)
            source.require_memory(len(held) * table.values.data.nbytes // 2)
        span, tables = _span_in_use(source, held, options), iter(held)
    check_limits(source, (0, len(span)))
    source.require_memory(64 * len(span))
    names = [f"{feature}:" for feature in span]
    source.choice = f"features {span[0]} to {span[-1]}"
    for values, labels, *_ in tables:
        outside = values.indices[(values.indices < span.start) | (values.indices >= span.stop)]
        if len(outside) and options.columns is None:
            raise source.error(
                f"it has feature {outside[0]}, but the data's features are {span[0]} to "
                f"{span[-1]}: build again with --columns FIRST-LAST, to make room for all"
            )
        if labels and options.role == "data":
            source.note("took the targets as labels")
        yield Table(values[:, span.start : span.stop], labels, names)


def _content(line: str) -> str:
    return line.partition("#")[0].strip()


def _sparse_rows(pairs: list[list[str]]) -> Values:
    from nnsembed.formats.sparse import listed_rows

    counts = [len(row) // 2 for row in pairs]
    features = np.array([feature for row in pairs for feature in row[::2]], float)
    if len(beyond := np.flatnonzero(features > MAX_DIMENSION)):
        raise RowFault(
            np.searchsorted(np.cumsum(counts), beyond[0], "right"),
            f"has a feature beyond the limit of {MAX_DIMENSION:,}: renumber the features in use",
        )
    values = parse_runs([",".join(row[1::2]) for row in pairs], sum(counts))
    return listed_rows(counts, features.astype(np.int64), values, MAX_DIMENSION + 1)


def _known_span(source: Source, options: ReadOptions) -> range | None:
    ends = re.fullmatch(r"([0-9]{1,9})-([0-9]{1,9})", options.columns or "")
    if ends or options.insists_on("columns"):
        if not ends or not int(ends[1]) <= int(ends[2]) <= MAX_DIMENSION:
            raise UsageError(f"{source.name}: --columns takes its features as FIRST-LAST: 1-123")
        return range(int(ends[1]), int(ends[2]) + 1)
    if (first := first_feature(options.expected_names)) is None:
        return None
    return range(first, first + len(options.expected_names or ()))


def _span_in_use(source: Source, tables: list[Table], options: ReadOptions) -> range:
    used = np.unique(np.concatenate([np.unique(table.values.indices) for table in tables]))
    stated = {name for table in tables for name in table.column_names or ()}
    first = 0 if 0 in used or "0:" in stated else 1
    if options.expected_shape is None or options.packed:
        if not len(used):
            raise source.error("its rows have no features: is it the right file?")
        return range(first, used[-1] + 1)
    width = int(np.prod(options.expected_shape))
    if first and len(used) and not stated and used[-1] < width:
        raise source.error(
            f"its features could count from 1 or from 0: pass --columns 1-{width} or 0-{width - 1}"
        )
    return range(first, first + width)
