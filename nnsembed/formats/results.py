"""Neighbours out, block by block, as TSV, CSV, JSON Lines, .npz or .ivecs."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import IO, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from nnsembed.errors import UsageError
from nnsembed.formats.escaping import csv_cells, json_cells, tsv_cells
from nnsembed.formats.npz_results import NpzWriter
from nnsembed.formats.output import KNOWN_SUFFIXES, open_output, scratch_file, vecs_rows
from nnsembed.formats.source import format_suffix
from nnsembed.neighbours import Neighbours
from nnsembed.parallel import blocks

FORMATS = ("tsv", "csv", "jsonl", "npz", "ivecs")

_DISTANCE = "%.9g"  # enough to tell float32 values apart
_LINES_AT_ONCE = 1 << 13


class ResultWriter(Protocol):
    """Takes the answers to one block of queries after another."""

    def write(self, found: Neighbours, query_numbers: ArrayLike) -> None:
        """Append `found`, whose rows answer the queries numbered `query_numbers`."""


@contextmanager
def open_results(
    destination: str, format: str | None = None, header: bool = True, ragged: bool = False
) -> Iterator[ResultWriter]:
    """A writer to a path or `-`. The format defaults to the path's suffix, else to TSV.

    `ragged` says that blocks have no common width, as in a range search, so that .ivecs rows
    are written without padding.
    """
    if format is None:
        format = _format_named_by(destination)
    if format not in FORMATS:
        raise UsageError(f"the format must be one of {', '.join(FORMATS)}, not {format!r}")
    with open_output(destination) as stream:
        if format == "ivecs":
            yield _IvecsWriter(stream, ragged)
        elif format == "npz":
            with scratch_file(destination) as scratch:
                archive = NpzWriter(scratch)
                yield archive
                archive.finish(stream)
        else:
            text = _TextWriter(stream, _STYLES[format], header)
            yield text
            text.write_header(labelled=False)


def _format_named_by(destination: str) -> str:
    suffix = format_suffix(destination).replace("ndjson", "jsonl")
    if suffix in FORMATS:
        return suffix
    if suffix in KNOWN_SUFFIXES:
        raise UsageError(
            f"{destination}: results cannot be written as .{suffix}: "
            f"use one of .{', .'.join(FORMATS)}, or pass --format"
        )
    return "tsv"


class _Style(NamedTuple):
    header: str
    label_header: str
    query: str
    rank: str
    neighbour: str
    label: str
    end: str
    escape: Callable[[list[str]], list[str]]


def _delimited(mark: str, escape: Callable[[list[str]], list[str]]) -> _Style:
    header = mark.join(("query", "rank", "id", "distance"))
    pieces = f"%d{mark}", f"%d{mark}", f"%d{mark}{_DISTANCE}", f"{mark}%s", "\n"
    return _Style(header, f"{mark}label", *pieces, escape)


_JSON_PIECES = '{"query":%d,', '"rank":%d,', f'"id":%d,"distance":{_DISTANCE}', ',"label":%s', "}\n"
_STYLES = {
    "tsv": _delimited("\t", tsv_cells),
    "csv": _delimited(",", csv_cells),
    "jsonl": _Style("", "", *_JSON_PIECES, json_cells),
}


class _TextWriter:
    """A line for each neighbour."""

    def __init__(self, stream: IO[bytes], style: _Style, header: bool) -> None:
        self._stream = stream
        self._style = style
        self._header_due = header

    def write_header(self, labelled: bool) -> None:
        if self._header_due and self._style.header:
            header = self._style.header + self._style.label_header * labelled
            self._stream.write(f"{header}\n".encode())
        self._header_due = False

    def write(self, found: Neighbours, query_numbers: ArrayLike) -> None:
        self.write_header(labelled=found.labels is not None)
        queries = _spelt(self._style.query, np.asarray(query_numbers).tolist())
        rows, ranks = np.nonzero(found.ids >= 0)
        places = _spelt(self._style.rank, range(1, ranks.max(initial=0) + 2))
        for part in blocks(len(rows), _LINES_AT_ONCE):
            cells = rows[part], ranks[part]
            columns = [
                queries[cells[0]],
                places[cells[1]],
                found.ids[cells],
                found.distances[cells],
            ]
            labels = None if found.labels is None else found.labels[cells].tolist()
            text = self._lines([column.tolist() for column in columns], labels)
            self._stream.write(text.encode(errors="backslashreplace"))
        self._stream.flush()

    def _lines(self, columns: list[list], labels: list[str] | None) -> str:
        """One % over many lines keeps the whole loop in C."""
        line = "%s%s" + self._style.neighbour
        if labels is not None:
            columns.append(self._style.escape(labels))
            line += self._style.label
        count = len(columns[0])
        cells: list[object] = [None] * (count * len(columns))
        for place, column in enumerate(columns):
            cells[place :: len(columns)] = column
        return (line + self._style.end) * count % tuple(cells)


def _spelt(template: str, numbers: Iterable[int]) -> np.ndarray:
    """Numbers that recur on many lines, formatted once."""
    return np.array([template % number for number in numbers], object)


class _IvecsWriter:
    """A row of ids for each query."""

    def __init__(self, stream: IO[bytes], ragged: bool) -> None:
        self._stream = stream
        self._ragged = ragged

    def write(self, found: Neighbours, query_numbers: ArrayLike) -> None:
        words = vecs_rows(found.ids, "<i4")
        if self._ragged:
            words[:, 0] = (found.ids >= 0).sum(axis=1)
            words = words[words >= 0]
        self._stream.write(words.tobytes())
        self._stream.flush()
