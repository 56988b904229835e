"""Neighbours out, block by block: as a table with a row for each, or as padded arrays."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from nnsembed.flat import Flat
from nnsembed.formats import compression
from nnsembed.formats.writers.columns import Columns, Repeated, TableWriter, as_array
from nnsembed.formats.writers.npz import PADDING, NpzWriter
from nnsembed.formats.writers.output import (
    ARROW_FORMATS,
    choose_format,
    open_output,
    scratch_file,
    scratch_folder,
    vecs_rows,
)
from nnsembed.formats.writers.text import TEXT_FORMATS, TextWriter
from nnsembed.labels import Labels
from nnsembed.limits import require_disk
from nnsembed.parallel import blocks
from nnsembed.storage.atomic import is_stream

FORMATS = (*TEXT_FORMATS, *ARROW_FORMATS, "npz", "ivecs")
PADDED_FORMATS = "npz", "ivecs"

_PADDED_CELLS = 1 << 21
# No neighbour takes fewer bytes in a file, unless distances recur or it is compressed.
_LEAST_BYTES = {"tsv": 10, "csv": 10, "jsonl": 40, "parquet": 4, "arrow": 32, "npz": 16, "ivecs": 4}


class Results(NamedTuple):
    """The neighbours of one block of queries."""

    found: Flat
    queries: np.ndarray  # Each query has this number.
    labels: Labels | None = None  # Each neighbour has one,
    query_labels: Labels | None = None  # and each query.

    def columns(self) -> Columns:
        found, owners = self.found, self.found.owners()
        columns: Columns = {
            "query": Repeated(self.queries, owners),
            "rank": Repeated(np.arange(1, found.counts.max(initial=0) + 1), found.places()),
            "id": found.ids,
            "distance": found.distances,
        }
        if self.labels is not None:
            columns["label"] = self.labels
        if self.query_labels is not None:
            columns["query_label"] = Repeated(self.query_labels, owners)
        return columns


class Destination(NamedTuple):
    """A path or `-`, with the format that it is written in."""

    path: str
    format: str
    header: bool = True

    @classmethod
    def of(cls, path: str, format: str | None = None, header: bool = True) -> "Destination":
        return cls(
            path, choose_format(path, format, FORMATS, "results", ", or pass --format"), header
        )

    def require_room(self, queries: int, k: int) -> None:
        """Refuse results that are sure to fill the disk."""
        size, what = (
            queries * k * _LEAST_BYTES[self.format],
            f"{k:,} neighbours for each of {queries:,} queries",
        )
        if self.format == "npz":  # Its blocks wait in a scratch file.
            require_disk(size * (2 if self._folder else 1), scratch_folder(self.path), what)
        elif self._folder:
            require_disk(size, self._folder, what)

    @property
    def _folder(self) -> Path | None:
        """That of a plain file, whose size can be foreseen."""
        is_plain = not (is_stream(self.path) or self.path.lower().endswith(compression.SUFFIXES))
        return Path(self.path).parent if is_plain else None

    @contextmanager
    def table(self) -> Iterator[TableWriter]:
        with open_output(self.path) as stream:
            if self.format in TEXT_FORMATS:
                yield TextWriter(stream, self.format, self.header)
            elif self.format in ARROW_FORMATS:
                from nnsembed.formats.writers.arrow import open_arrow

                with open_arrow(stream, self.path, self.format) as writer:
                    yield writer
            else:
                with scratch_file(self.path) as scratch:
                    yield (archive := NpzWriter(scratch, self._folder))
                    archive.finish(stream)

    @contextmanager
    def results(
        self, k: int | None, are_pairs: bool = False
    ) -> Iterator[Callable[[Results], None]]:
        """Give a function that takes each block, of which there must be at least one.

        Args:
            k: arrays are padded to it. Without, .npz pads to the longest row and .ivecs not at all.
            are_pairs: .npz then holds flat arrays.
        """
        if self.format == "ivecs":
            with open_output(self.path) as stream:
                yield partial(_write_ivecs, stream, k)
            return
        with self.table() as table:
            if isinstance(table, NpzWriter) and not are_pairs:
                yield (padded := _PaddedArrays(table, k)).write
                if padded.are_in_order:
                    table.drop("queries")
            else:
                yield lambda block: table.write(block.columns())


class _PaddedArrays:
    """They have `queries` only if the rows' positions do not number them."""

    def __init__(self, archive: NpzWriter, k: int | None) -> None:
        self._archive, self._k, self._rows = archive, k, 0
        self.are_in_order = True

    def write(self, block: Results) -> None:
        found, count, starts = block.found, len(block.queries), block.found.starts
        flat = {"id": found.ids, "distance": found.distances}
        flat |= {} if block.labels is None else {"label": as_array(block.labels)}
        widest = self._k or int(found.counts.max(initial=0))
        for part in blocks(count, 1 + _PADDED_CELLS // (1 + widest)) or [slice(0, 0)]:
            some, cells = (
                found._replace(counts=found.counts[part]),
                slice(*starts[[part.start, part.stop]]),
            )
            width = self._k or int(some.counts.max(initial=0))
            self._archive.write(
                {name: some.padded(flat[name][cells], width, PADDING[f"{name}s"]) for name in flat}
            )
        named = {} if block.query_labels is None else {"query_label": block.query_labels}
        self._archive.write({"query": block.queries, **named})
        self.are_in_order &= np.array_equal(block.queries, self._rows + np.arange(count))
        self._rows += count


def _write_ivecs(stream: IO[bytes], k: int | None, block: Results) -> None:
    """Each query gets a row of ids, led by its length."""
    found = block.found
    if k is None:
        words = np.insert(found.ids, found.starts[:-1], found.counts).astype("<i4")
    else:
        words = vecs_rows(found.padded(found.ids, k, PADDING["ids"]), "<i4")
    stream.write(words.tobytes())
    stream.flush()
