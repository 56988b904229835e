"""Which format a text is in, by its first lines."""

import re
from collections.abc import Iterator
from itertools import chain

from nnsembed.formats.signatures import refuse_last_axis
from nnsembed.formats.source import Source
from nnsembed.formats.table import ReadOptions, Table
from nnsembed.formats.text import libsvm, matrix_market
from nnsembed.formats.text.delimited import read_delimited
from nnsembed.formats.text.json import values as json_values
from nnsembed.formats.text.lines import Lines, read_line_blocks
from nnsembed.formats.text.wrapped import join_wrapped

_JSON_SUFFIXES = ("jsonl", "ndjson", "json")
_PRINTED_ARRAY = re.compile(r"\s*(?:[\w.]+\()?\[\s*\[")


def read(source: Source, options: ReadOptions) -> Iterator[Table]:
    """Blocks of float64 points."""
    blocks = read_line_blocks(source, options.encoding)
    for block in blocks:
        if first_line := next(filter(str.strip, block.lines), None):
            break
    else:
        return
    name = options.input_format or _recognise(source, first_line, block)
    blocks = chain([block], blocks)
    if name in ("json", "jsonl"):
        yield from json_values.read(source, blocks, options)
        return
    source.refuse_member()
    if name == "mtx":
        yield from matrix_market.read(source, blocks, options)
        return
    if name == "libsvm":
        refuse_last_axis(source, options)
        yield from libsvm.read(source, blocks, options)
        return
    tables = read_delimited(source, join_wrapped(source, blocks), options)
    if _PRINTED_ARRAY.match(first_line) and not source.live:
        tables = _rows_of_a_lone_array(source, tables, options)
    yield from tables


def _recognise(source: Source, first_line: str, block: Lines) -> str:
    if source.suffix == "mtx" or matrix_market.sniff(block.lines):
        return "mtx"
    if source.suffix in _JSON_SUFFIXES or json_values.begins(first_line):
        return "json"
    return "libsvm" if source.suffix in libsvm.SUFFIXES or libsvm.sniff(block.lines) else "text"


def _rows_of_a_lone_array(
    source: Source, tables: Iterator[Table], options: ReadOptions
) -> Iterator[Table]:
    """What `print(array)` wrote is all the points, not one."""
    first, second = next(tables, None), next(tables, None)
    is_lone = first and not second and first.values.shape[0] == 1 and first.labels is None
    if first and is_lone and json_values.holds_all_points(source, first.values[0].size, options):
        first = Table(first.values[0])
    yield from filter(None, (first, second))
    yield from tables
