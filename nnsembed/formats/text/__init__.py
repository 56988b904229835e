"""Text as people save it: delimited tables, GloVe and word2vec vectors, and JSON Lines."""

import re
from collections.abc import Iterator
from itertools import chain

from nnsembed.formats.source import Source
from nnsembed.formats.table import ReadOptions, Table
from nnsembed.formats.text.delimited import read_delimited
from nnsembed.formats.text.lines import read_line_blocks

_JSON_LINE = re.compile(r'\s*(\[[\[\s]*[-0-9].*\]|\[?\s*\{\s*".*[\]}]|[\[{]),?\s*')
_JSON_SUFFIXES = ("jsonl", "ndjson", "json")


def read_text(source: Source, options: ReadOptions) -> Iterator[Table]:
    """Blocks of float64 points. The first line that is not blank tells JSON from a table."""
    blocks = read_line_blocks(source, options.encoding)
    for block in blocks:
        if first_line := next(filter(str.strip, block.lines), None):
            break
    else:
        return
    looks_json = source.suffix in _JSON_SUFFIXES or _JSON_LINE.fullmatch(first_line)
    if options.input_format == "jsonl" or (options.input_format is None and looks_json):
        from nnsembed.formats.text.json_lines import read_json_lines

        yield from read_json_lines(source, chain([block], blocks), options)
    else:
        yield from read_delimited(source, chain([block], blocks), options)
