"""Neighbours out, block by block, as TSV, CSV, JSON Lines, .npz or .ivecs."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import IO, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from nnsembed.errors import UsageError
from nnsembed.formats.escaping import csv_cell, json_cell, tsv_cell
from nnsembed.formats.output import npy_preamble, open_output, scratch_file, vecs_rows
from nnsembed.formats.source import format_suffix
from nnsembed.neighbours import Neighbours

FORMATS = ("tsv", "csv", "jsonl", "npz", "ivecs")

_LINES_AT_ONCE = 1 << 14
_CELLS_AT_ONCE = 1 << 20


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
        suffix = format_suffix(destination).replace("ndjson", "jsonl")
        format = suffix if suffix in FORMATS else "tsv"
    if format not in FORMATS:
        raise UsageError(f"the format must be one of {', '.join(FORMATS)}, not {format!r}")
    with open_output(destination) as stream:
        if format == "ivecs":
            yield _IvecsWriter(stream, ragged)
        elif format == "npz":
            with scratch_file(destination) as scratch:
                archive = _NpzWriter(scratch)
                yield archive
                archive.finish(stream)
        else:
            text = _TextWriter(stream, _STYLES[format], header)
            yield text
            text.write_header(labelled=False)


class _Style(NamedTuple):
    separator: str | None  # of the header, if the format has one
    line: str
    labelled_line: str
    escape: Callable[[str], str]


_JSON_FIELDS = '"query":%d,"rank":%d,"id":%d,"distance":%.9g'
_STYLES = {
    "tsv": _Style("\t", "%d\t%d\t%d\t%.9g\n", "%d\t%d\t%d\t%.9g\t%s\n", tsv_cell),
    "csv": _Style(",", "%d,%d,%d,%.9g\n", "%d,%d,%d,%.9g,%s\n", csv_cell),
    "jsonl": _Style(None, f"{{{_JSON_FIELDS}}}\n", f'{{{_JSON_FIELDS},"label":%s}}\n', json_cell),
}


class _TextWriter:
    """A line for each neighbour."""

    def __init__(self, stream: IO[bytes], style: _Style, header: bool) -> None:
        self._stream = stream
        self._style = style
        self._header_due = header

    def write_header(self, labelled: bool) -> None:
        if self._header_due and self._style.separator:
            names = ["query", "rank", "id", "distance"] + ["label"] * labelled
            self._stream.write(f"{self._style.separator.join(names)}\n".encode())
        self._header_due = False

    def write(self, found: Neighbours, query_numbers: ArrayLike) -> None:
        self.write_header(labelled=found.labels is not None)
        numbers = np.asarray(query_numbers)
        all_rows, all_ranks = np.nonzero(found.ids >= 0)
        for start in range(0, len(all_rows), _LINES_AT_ONCE):
            part = slice(start, start + _LINES_AT_ONCE)
            text = self._lines(found, numbers, all_rows[part], all_ranks[part])
            self._stream.write(text.encode(errors="backslashreplace"))
        self._stream.flush()

    def _lines(
        self, found: Neighbours, numbers: np.ndarray, rows: np.ndarray, ranks: np.ndarray
    ) -> str:
        arrays = numbers[rows], ranks + 1, found.ids[rows, ranks], found.distances[rows, ranks]
        columns = [array.tolist() for array in arrays]
        line = self._style.line
        if found.labels is not None:
            columns.append(list(map(self._style.escape, found.labels[rows, ranks].tolist())))
            line = self._style.labelled_line
        # One % over many lines keeps the whole loop in C.
        cells: list[object] = [None] * (len(rows) * len(columns))
        for place, column in enumerate(columns):
            cells[place :: len(columns)] = column
        return line * len(rows) % tuple(cells)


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


class _NpzWriter:
    """Keeps blocks on disk until the last has fixed the arrays' shape."""

    def __init__(self, scratch: IO[bytes]) -> None:
        self._scratch = scratch
        self._offsets: dict[str, list[int]] = {"ids": [], "distances": []}
        self._dtypes = {"ids": np.dtype("<i8"), "distances": np.dtype("<f8")}
        self._rows = 0
        self._width = 0

    def write(self, found: Neighbours, query_numbers: ArrayLike) -> None:
        self._keep("ids", found.ids)
        self._keep("distances", found.distances)
        if found.labels is not None:
            self._keep("labels", np.where(found.ids >= 0, found.labels, "").astype(str))
        self._rows += len(found.ids)
        self._width = max(self._width, found.ids.shape[1])

    def _keep(self, name: str, block: np.ndarray) -> None:
        self._offsets.setdefault(name, []).append(self._scratch.tell())
        self._dtypes[name] = np.promote_types(self._dtypes.get(name, block.dtype), block.dtype)
        np.save(self._scratch, block)

    def finish(self, stream: IO[bytes]) -> None:
        import zipfile

        with zipfile.ZipFile(_Unseekable(stream), "w") as archive:
            for name, dtype in self._dtypes.items():
                with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                    member.write(npy_preamble((self._rows, self._width), dtype))
                    for block in self._padded_blocks(name):
                        member.write(block.tobytes())

    def _padded_blocks(self, name: str) -> Iterator[np.ndarray]:
        padding = {"ids": -1, "distances": np.inf, "labels": ""}[name]
        step = max(1, _CELLS_AT_ONCE // max(1, self._width))
        for offset in self._offsets[name]:
            self._scratch.seek(offset)
            block = np.load(self._scratch)
            for start in range(0, len(block), step):
                part = block[start : start + step]
                padded = np.full((len(part), self._width), padding, self._dtypes[name])
                padded[:, : part.shape[1]] = part
                yield padded


class _Unseekable:
    """Hides `seek` from zipfile: gzip streams and stdout under `>>` offer one that misleads."""

    def __init__(self, stream: IO[bytes]) -> None:
        self.write = stream.write
        self.flush = stream.flush
        self.close = stream.flush
