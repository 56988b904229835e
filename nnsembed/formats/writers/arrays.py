"""Points out, block by block, as .npy or the format that the suffix names."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import IO

import numpy as np

from nnsembed.errors import DataError
from nnsembed.formats.writers.output import (
    ARROW_FORMATS,
    choose_format,
    npy_preamble,
    open_output,
    scratch_file,
    vecs_rows,
)
from nnsembed.labels import Labels

_SEPARATORS = {"csv": ",", "tsv": "\t", "txt": " "}
_WRITTEN_SUFFIXES = ("npy", *_SEPARATORS, "fvecs", *ARROW_FORMATS)

# It takes the next points, and their labels if they have any.
WritePoints = Callable[[np.ndarray, Labels | None], None]


def points_format(destination: str) -> str:
    return choose_format(destination, None, _WRITTEN_SUFFIXES, "points")


class ArrayWriter:
    """Takes one block of points after another. The first fixes their shape and dtype."""

    def __init__(self, stream: IO[bytes], suffix: str, rows: int | None) -> None:
        self._stream = stream
        self._suffix = suffix
        self._promised_rows = rows
        self._rows = 0
        self._template: np.ndarray | None = None

    def write(self, block: np.ndarray, _labels: Labels | None = None) -> None:
        """Append the rows of `block`. A bare array has no place for labels."""
        flat = block.reshape(len(block), math.prod(block.shape[1:]))
        if self._suffix in _SEPARATORS:
            lines = (_SEPARATORS[self._suffix].join(map(repr, row.tolist())) for row in flat)
            self._stream.writelines(f"{line}\n".encode() for line in lines)
        elif self._suffix == "fvecs":
            self._stream.write(vecs_rows(_as_float32(flat), "<f4").tobytes())
        else:
            if self._template is None:
                self._template = block[:0].copy()
                self._write_header(self._promised_rows or 0)
            self._stream.write(flat.astype(self._template.dtype, copy=False).tobytes())
        self._rows += len(block)
        self._stream.flush()

    def _write_header(self, rows: int) -> None:
        template = np.empty((0, 0)) if self._template is None else self._template
        self._stream.write(npy_preamble((rows, *template.shape[1:]), template.dtype))

    def _finish(self) -> None:
        if self._promised_rows not in (None, self._rows):
            raise ValueError(f"{self._promised_rows} rows were promised, {self._rows} written")
        if self._suffix != "npy":
            return
        if self._template is None:
            self._write_header(0)
        elif self._promised_rows is None:
            self._stream.seek(0)
            self._write_header(self._rows)


@contextmanager
def open_array_writer(destination: str, rows: int | None = None) -> Iterator[WritePoints]:
    """A writer to a path or `-`, for `rows` points in all if that is known.

    .npy states its row count first. Without `rows`, output to a pipe or a compressor therefore
    waits in a scratch file until the last block.
    """
    suffix = points_format(destination)
    with open_output(destination) as stream:
        if suffix in ARROW_FORMATS:
            from nnsembed.formats.writers.arrow import open_arrow

            with open_arrow(stream, destination, suffix) as table:
                yield lambda points, labels: table.write(
                    ({} if labels is None else {"label": labels}) | {"embedding": points}
                )
            return
        can_rewind = destination.lower().endswith(".npy") and stream.seekable()
        if suffix != "npy" or rows is not None or can_rewind:
            yield from _writing(stream, suffix, rows)
            return
        import shutil

        with scratch_file(destination) as scratch:
            yield from _writing(scratch, suffix, rows)
            scratch.seek(0)
            shutil.copyfileobj(scratch, stream)


def _writing(stream: IO[bytes], suffix: str, rows: int | None) -> Iterator[WritePoints]:
    writer = ArrayWriter(stream, suffix, rows)
    yield writer.write
    writer._finish()


def _as_float32(points: np.ndarray) -> np.ndarray:
    largest = np.abs(points).max(axis=1, initial=0)
    limits = np.finfo(np.float32)
    if ((largest > limits.max) | ((largest > 0) & (largest < limits.tiny))).any():
        raise DataError("the values are beyond the float32 range of .fvecs: write .npy instead")
    return points.astype(np.float32)
