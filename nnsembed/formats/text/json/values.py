"""JSON text as records: one on each line, several spread over lines, or one whole document."""

import json
import math
import re
from collections.abc import Iterator
from itertools import chain
from typing import Any

from nnsembed.formats.signatures import refuse_last_axis
from nnsembed.formats.source import Source
from nnsembed.formats.table import ReadOptions, Table
from nnsembed.formats.text.json.document import document_records, is_empty, size_as_one_point
from nnsembed.formats.text.json.fields import is_items
from nnsembed.formats.text.json.lists import Records
from nnsembed.formats.text.json.records import record_tables
from nnsembed.formats.text.lines import Lines
from nnsembed.limits import MAX_NESTING

_OBJECT = re.compile(r'[\s\[]*\{\s*("[^"]*"\s*:.*)?')
_LIST = re.compile(r'\s*\[[\[\s]*([-0-9"].*)?')
_EMPTY = re.compile(r"\s*(\[\s*\]|\{\s*\})\s*")
_PRINTED = re.compile(r"[0-9]\.(?![0-9])|[0-9.\[][ \t]*\t[-.0-9]|[0-9.] +[-.0-9]|\.\.\.|\)")
_GAP = re.compile(r"\s*")
_LONG_TEXT = 1 << 20
_DECODER = json.JSONDecoder()
_BYTES_PER_VALUE = 40  # as a Python object in a list


def begins(line: str) -> bool:
    """Whether JSON could begin so. NumPy prints [1. 2.] and [1 2], which are no JSON."""
    if _OBJECT.fullmatch(line) or _EMPTY.fullmatch(line):
        return True
    if not _LIST.fullmatch(line):
        return False
    is_unfinished = line.count("[") > line.count("]")
    return _is_json(line) or (is_unfinished and not _PRINTED.search(line))


def read(source: Source, blocks: Iterator[Lines], options: ReadOptions) -> Iterator[Table]:
    block = next(blocks)
    first_line = next(filter(str.strip, block.lines))
    blocks = chain([block], blocks)
    is_lines = options.input_format == "jsonl" or (
        options.input_format is None and source.suffix in ("jsonl", "ndjson")
    )
    parsed: Iterator[Records]
    if _is_json(first_line) or (is_lines and first_line.strip() not in ("[", "{")):
        parsed = filter(None, (_line_records(source, block) for block in blocks))
    else:
        parsed, is_lines = iter([_spread_records(source, blocks)]), False
    first = next(parsed)
    may_be_document = len(first) == 1 and not is_lines
    if may_be_document and (source.member or _is_document(source, first[0][1], options)):
        if (second := next(parsed, None)) is None:
            items = document_records(source, first[0][1], options)
            yield from record_tables(source, iter([list(enumerate(items))]), "item", options)
            return
        parsed = chain([second], parsed)
    source.refuse_member()
    refuse_last_axis(source, options)
    yield from record_tables(source, chain([first], parsed), "line", options)


def holds_all_points(source: Source, size: int, options: ReadOptions) -> bool:
    """Whether a lone array of `size` values, with lists inside, is more than one point."""
    if options.expected_shape is not None and options.packed is None:
        is_vectors = source.is_part and len(options.expected_shape) == 1
        return is_vectors or size != math.prod(options.expected_shape)
    return options.role == "data" or source.suffix == "json"


def _is_document(source: Source, value: Any, options: ReadOptions) -> bool:
    """Whether the first value holds all the points, if no other follows it."""
    if options.input_format == "json":
        return True
    if isinstance(value, dict) and source.live and options.role == "queries":
        return False  # its writer may be waiting for the answer
    if is_empty(value):
        return True
    if not (isinstance(value, dict) or is_items(value)):
        return False
    picked = value.get(options.columns) if isinstance(value, dict) else None
    if isinstance(picked, list) and not is_items(picked):
        return False
    size = size_as_one_point(value)
    return size is None or holds_all_points(source, size, options)


def _is_json(line: str) -> bool:
    try:
        json.loads(line)
    except (ValueError, RecursionError):
        return False
    return True


def _line_records(source: Source, block: Lines) -> Records:
    records = []
    for number, line in block.numbered():
        if line.strip():
            value, end = _decode(source, line, _after_gap(line, 0), number)
            if _after_gap(line, end) < len(line):
                raise source.error(
                    f"line {number}, column {end + 1} is not JSON (more follows a whole value): "
                    "put one list or object on each line"
                )
            records.append((number, value))
    return records


def _spread_records(source: Source, blocks: Iterator[Lines]) -> Records:
    """Values that may each take several lines, as a pretty-printer leaves them."""
    pieces, length, top = [], 0, 0
    for block in blocks:
        top = top or block.numbers[0]
        pieces.append("\n".join(block.lines))
        length += len(pieces[-1])
        source.require_memory(2 * length)
    text, records = "\n".join(pieces), []
    counted, number, at = 0, top, _after_gap(text, 0)
    while at < len(text):
        counted, number = at, number + text.count("\n", counted, at)
        value, end = _decode(source, text, at, top)
        records.append((number, value))
        at = _after_gap(text, end)
    return records


def _decode(source: Source, text: str, at: int, top: int) -> tuple[Any, int]:
    """The value at `at` and where it ends. `text` begins in line `top`."""
    if not at and len(text) > _LONG_TEXT:
        source.require_memory(len(text) + _BYTES_PER_VALUE * text.count(","))
    try:
        return _DECODER.raw_decode(text, at)
    except json.JSONDecodeError as error:
        raise source.error(
            f"line {top + error.lineno - 1}, column {error.colno} is not JSON ({error.msg}): "
            "is it cut, or in another format?"
        ) from None
    except (RecursionError, ValueError):
        raise source.error(
            f"line {top + text.count(chr(10), 0, at)} nests more than {MAX_NESTING} deep, "
            "or has an endless number"
        ) from None


def _after_gap(text: str, at: int) -> int:
    gap = _GAP.match(text, at)
    return gap.end() if gap else at
