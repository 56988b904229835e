"""Lines to cells: separators, quotes and comments."""

import re
from collections.abc import Iterable, Iterator
from functools import cache

from nnsembed.formats.source import Source
from nnsembed.formats.text.lines import Lines
from nnsembed.formats.text.numbers import is_number

SPACES = " "
"""As a separator: any run of spaces and tabs."""

_SEPARATORS = ("\t", ";", ",", "|")
_QUOTED = r'"(?:[^"]|"")*+"'
_QUOTED_CELL = re.compile(_QUOTED)
_SPACED_CELL = re.compile(rf"{_QUOTED}(?![^ \t])|[^ \t]+")
_COMMENT = re.compile(r'\s*"?(#(?!N/A|[A-Z/0]+[!?])|%|//)')  # #N/A and #REF! are values
_BLANK = re.compile(r'(?:[\s,;|]|"")*+')
_MAX_LINES_IN_CELL = 1000


def is_comment(line: str) -> bool:
    """Whether the line begins as a comment does. So may a label, such as #tag."""
    return _COMMENT.match(line) is not None


def is_blank(line: str) -> bool:
    """Whether the line is empty but for separators."""
    return _BLANK.fullmatch(line) is not None


def unquote(cell: str) -> str:
    """A cell without padding or quotes. Quotes that do not enclose it are part of it."""
    bare = cell.strip()
    if bare[:1] == '"' and _QUOTED_CELL.fullmatch(bare):
        return bare[1:-1].replace('""', '"').strip()
    return bare or cell.strip(" \t")  # GloVe has words made of other kinds of space


def split(line: str, separator: str) -> list[str]:
    """The unquoted cells of a line."""
    if separator == SPACES:
        cells = _SPACED_CELL.findall(line)
    elif '"' in line:
        cells = _separated_cell(separator).findall(separator + line)
    else:
        cells = line.split(separator)
    return list(map(unquote, cells))


def filled_width(cells: list[str]) -> int:
    """The number of cells, not counting those that trailing separators leave."""
    width = len(cells)
    while width and not cells[width - 1]:
        width -= 1
    return width


def choose_separator(lines: list[str], decimal_comma: bool) -> str | None:
    """The separator that makes the most numbers of `lines`, or None if none finds any."""
    rows, numbers, texts = {}, {}, {}
    text = "".join(lines)
    present = [separator for separator in _SEPARATORS if separator in text]
    if decimal_comma and "," in present and '"' not in text:
        present.remove(",")
    for separator in (*present, SPACES):
        flags = [[is_number(cell) for cell in split(line, separator) if cell] for line in lines]
        rows[separator] = sum(map(any, flags))
        numbers[separator] = sum(map(sum, flags))
        texts[separator] = sum(map(len, flags)) - numbers[separator]
    enough = max(1, max(rows.values()) / 2)
    marks = [separator for separator in present if rows[separator] >= enough]
    if not marks:
        return SPACES if rows[SPACES] else None
    best = max(marks, key=lambda separator: numbers[separator] - texts[separator])
    # Spaces also find numbers inside labels, as in "Room 101", so they must explain more.
    return SPACES if texts[SPACES] < texts[best] and numbers[SPACES] >= numbers[best] else best


def join_quoted(source: Source, blocks: Iterable[Lines], separator: str) -> Iterator[Lines]:
    """The same blocks, with lines joined where a quoted cell runs over several."""
    start, held = 0, list[str]()
    for block in blocks:
        if not held and '"' not in "".join(block.lines):
            yield block
            continue
        numbers, records = [], []
        for number, line in block.numbered():
            if not held:
                start = number
            held.append(line)
            if len(held) > _MAX_LINES_IN_CELL:
                raise _unclosed(source, start)
            if not ends_inside_quotes(record := "\n".join(held), separator):
                numbers.append(start)
                records.append(record)
                held = []
        yield Lines(numbers, records)
    if held:
        raise _unclosed(source, start)


def ends_inside_quotes(record: str, separator: str) -> bool:
    """Whether a quoted cell goes on in the next line."""
    if separator == SPACES or record.count('"') % 2 == 0 or is_comment(record):
        return False
    return _open_record(separator).fullmatch(record) is not None


def _unclosed(source: Source, line: int) -> ValueError:
    return source.error(f'line {line} opens a quote that is never closed: write a lone " as """"')


@cache
def _separated_cell(separator: str) -> re.Pattern[str]:
    mark = re.escape(separator)
    return re.compile(rf"{mark}( *{_QUOTED} *(?![^{mark}])|[^{mark}]*)")


@cache
def _open_record(separator: str) -> re.Pattern[str]:
    mark = re.escape(separator)
    # Much TSV has no quoting. There a quote is a plain character if a tab follows on its line.
    plain = r'|"[^\t\n]*+' if separator == "\t" else ""
    closed = rf'(?: *{_QUOTED} *| *+(?!")[^{mark}]*+{plain}){mark}'
    return re.compile(rf'(?:{closed})*+ *"(?:[^"]|"")*+')
