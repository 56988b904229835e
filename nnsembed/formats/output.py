"""Where output goes: stdout, or a file that appears whole or not at all."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import numpy as np

from nnsembed.storage.atomic import atomic_write

KNOWN_SUFFIXES = (
    "npy", "npz", "csv", "tsv", "jsonl", "json", "mat", "h5", "hdf5", "parquet",
    "fvecs", "ivecs", "bvecs", "fbin", "u8bin", "i8bin",
)  # fmt: skip
"""Names that promise a format, so that no writer puts its default format under them."""


@contextmanager
def open_output(destination: str) -> Iterator[IO[bytes]]:
    """A binary stream to `destination`, gzipped if its name ends in `.gz`."""
    with atomic_write(destination) as file:
        if not destination.lower().endswith(".gz"):
            yield file
            return
        import gzip

        with gzip.GzipFile("", "wb", compresslevel=1, fileobj=file, mtime=0) as zipped:
            yield zipped  # type: ignore[misc]


def scratch_file(destination: str) -> IO[bytes]:
    """A nameless file, beside the output if that is a file: /tmp is often small, or is memory."""
    import tempfile

    is_file = destination != "-" and not destination.startswith("/dev/")
    return tempfile.TemporaryFile(dir=Path(destination).parent if is_file else None)


def npy_preamble(shape: tuple[int, ...], dtype: np.dtype) -> bytes:
    """The header of a C-ordered .npy file. NumPy pads it so that the row count can grow."""
    header = io.BytesIO()
    fields = {"descr": dtype.str, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(header, fields)
    return header.getvalue()


def vecs_rows(rows: np.ndarray, dtype: str) -> np.ndarray:
    """`rows` as the int32 words of .fvecs or .ivecs: each row led by its length."""
    words = np.empty((len(rows), 1 + rows.shape[1]), "<i4")
    words[:, 0] = rows.shape[1]
    words[:, 1:].view(dtype)[:] = rows
    return words
