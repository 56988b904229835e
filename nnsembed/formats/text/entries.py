"""Text with one entry a line."""

from nnsembed.formats.source import Source
from nnsembed.formats.text.cells import join_quoted, unquote
from nnsembed.formats.text.lines import read_line_blocks

_BYTES_PER_ENTRY = 64


def read_entries(source: Source, encoding: str | None) -> list[str]:
    """Each line without its padding. Only in a .csv file do quotes enclose an entry.

    A blank line is an entry too, since dropping it would shift all that follow. Those at the
    end are not.
    """
    blocks = read_line_blocks(source, encoding)
    is_csv = source.suffix == "csv"
    entries: list[str] = []
    for block in join_quoted(source, blocks, ",") if is_csv else blocks:
        source.require_memory(len(entries) * _BYTES_PER_ENTRY // 4)
        entries += map(unquote if is_csv else _unpadded, block.lines)
    while entries and not entries[-1]:
        entries.pop()
    return entries


def _unpadded(line: str) -> str:
    return line.strip(" ")
