"""Matrix Market, through SciPy."""

import io
import warnings
from collections.abc import Iterable, Iterator

import numpy as np

from nnsembed.formats.columns.nameless import array_tables
from nnsembed.formats.source import Source
from nnsembed.formats.stacks import check_limits, counts_last, sliced
from nnsembed.formats.table import ReadOptions, Table
from nnsembed.formats.text.lines import Lines

_SNIFFED_LINES = 20
_VALUE_TYPES = {"pattern": [], "integer": ["i8"], "unsigned-integer": ["u8"], "complex": ["f8"] * 2}


def sniff(lines: list[str]) -> bool:
    """Whether there is a banner. One out of place is refused, or the triplets would be points."""
    return any("%matrixmarket" in line[:40].lower() for line in lines[:_SNIFFED_LINES])


def read(source: Source, blocks: Iterable[Lines], options: ReadOptions) -> Iterator[Table]:
    """Each row is a point."""
    from scipy.io import mminfo

    from nnsembed.formats.sparse import read_matrix_market, sparse_points

    text, entries = _checked_text(source, blocks, options)
    with source.parsing("Matrix Market", "correct it"), warnings.catch_warnings(action="ignore"):
        rows, columns, claimed, layout, _, symmetry = mminfo(io.BytesIO(text[:4096]))
        last = counts_last(source, (rows, columns), options)
        check_limits(source, (columns, rows) if last else (rows, columns))
        if symmetry != "general" and rows != columns:
            raise ValueError(f"it is {symmetry}, but not square")
        if layout == "array" and symmetry != "general":
            claimed = rows * (rows + (-1 if symmetry == "skew-symmetric" else 1)) // 2
        if claimed != entries:
            raise source.error(f"it claims {claimed:,} entries, but {entries:,} follow: is it cut?")
        if not rows:
            return
        matrix = read_matrix_market(text)
        is_dense = isinstance(matrix, np.ndarray)
        arrays = (
            sliced(source, matrix, last) if is_dense else [sparse_points(source, matrix, options)]
        )
    source.choice = "its columns" if last else "its rows"
    yield from array_tables(source, arrays, options)


def _checked_text(
    source: Source, blocks: Iterable[Lines], options: ReadOptions
) -> tuple[bytes, int]:
    """The file without comments, and its number of entries.

    SciPy ignores whatever follows a number, as in 1,5, so NumPy reads each line first. It also
    refuses a leading plus sign.
    """
    text, entries = bytearray(), 0
    entry: np.dtype | None = None
    has_sizes = False
    for block in blocks:
        numbers, lines = [], []
        for number, padded in block.numbered():
            line = padded.strip()
            if not line:
                continue
            if entry is None:
                entry = _entry_type(source, words := line.lower().split())
                text += f"%%MatrixMarket {' '.join(words[1:])}\n".encode()
            elif line.startswith("%"):
                if line.startswith("%metadata_json") and options.stack_axis is None:
                    raise source.error(
                        "10x Genomics wrote it, with a row for each gene: pass --stack-axis last "
                        "to index the cells, or --stack-axis first for the genes"
                    )
            elif has_sizes:
                numbers.append(number)
                lines.append(line)
            else:
                text += f"{line}\n".replace("+", "").encode()
                has_sizes = True
        if lines and entry is not None:
            _check_entries(source, Lines(numbers, lines), entry)
            source.require_memory(3 * len(text))
            text += "\n".join([*lines, ""]).replace("+", "").encode()
            entries += len(lines)
    return bytes(text), entries


def _entry_type(source: Source, banner: list[str]) -> np.dtype:
    if len(banner) != 5 or banner[1] != "matrix":
        raise source.error("its first line is not `%%MatrixMarket matrix LAYOUT FIELD SYMMETRY`")
    types = ["i8"] * 2 * (banner[2] == "coordinate") + _VALUE_TYPES.get(banner[3], ["f8"])
    return np.dtype([("", kind) for kind in types])


def _check_entries(source: Source, block: Lines, entry: np.dtype) -> None:
    try:
        with warnings.catch_warnings(action="error"):  # NumPy only warns of 1.5 as a whole number
            np.loadtxt(block.lines, entry, comments=None)
        if all(map(str.isascii, block.lines)):
            return
    except (ValueError, TypeError, Warning):
        pass
    if half := len(block.lines) // 2:
        _check_entries(source, block.part(0, half), entry)
        _check_entries(source, block.part(half), entry)
    raise source.error(
        f"line {block.numbers[0]} holds {block.lines[0][:40]!r}, which is not the "
        f"{len(entry.names or ())} numbers of the kind that its banner promises"
    )
