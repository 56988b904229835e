"""Where output goes: stdout, or a file that appears whole or not at all."""

import importlib
import io
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import IO, Any

import numpy as np

from nnsembed.errors import UsageError, how_to_install
from nnsembed.formats import compression
from nnsembed.formats.source import format_suffix
from nnsembed.storage.atomic import atomic_write

ARROW_FORMATS = "parquet", "arrow"

_ALIASES = {"ndjson": "jsonl", "pq": "parquet", "feather": "arrow", "ipc": "arrow"}
# These promise a format, so no writer puts its default format under them.
_PROMISING = """
    npy npz csv tsv jsonl json mat h5 hdf5 hdf he5 nc parquet arrow arrows orc avro xlsx xlsm xls
    fvecs ivecs bvecs fbin ibin u8bin i8bin mtx svm libsvm safetensors pt pth pkl pickle msgpack
    ods zarr rds rdata dta sav db sqlite sqlite3 duckdb xml html yaml yml toml pdf png
    zip tar tgz 7z rar lz4 lz lzma lzo br z sz snappy gzip bzip2
"""


def choose_format(
    destination: str, chosen: str | None, written: Sequence[str], what: str, cure: str = ""
) -> str:
    """Take the format that is `chosen`, or that the suffix names, or else the first `written` one.

    It refuses all that would fail later for the output's name, so call it before any work.
    """
    suffix = format_suffix(destination, compression.SUFFIXES)
    named = _ALIASES.get(suffix, suffix)
    if not chosen and named not in written and named in _PROMISING.split():
        raise UsageError(
            f"{destination}: {what} cannot be written as .{suffix}: "
            f"use one of .{', .'.join(written)}{cure}"
        )
    format = chosen or (named if named in written else written[0])
    if format in ARROW_FORMATS:
        _library("pyarrow", "parquet", format)
    if _compression_of(destination).startswith("zst"):
        _library("zstandard", "zstd", destination)
    return format


@contextmanager
def open_output(destination: str) -> Iterator[IO[bytes]]:
    """A binary stream to `destination`, compressed as its suffix says, at a quick level."""
    with atomic_write(destination) as file:
        if not (kind := _compression_of(destination)):
            yield file
            return
        with _compressor(kind, file) as stream:
            yield stream


def _compression_of(destination: str) -> str:
    suffix = Path(destination.lower()).suffix
    return suffix[1:] if suffix in compression.SUFFIXES else ""


def _compressor(kind: str, file: IO[bytes]) -> Any:
    if kind == "gz":
        import gzip

        return gzip.GzipFile("", "wb", compresslevel=1, fileobj=file, mtime=0)
    if kind == "bz2":
        return importlib.import_module("bz2").BZ2File(file, "wb", compresslevel=1)
    if kind == "xz":
        return importlib.import_module("lzma").LZMAFile(file, "wb", preset=0)
    codec = _library("zstandard", "zstd", f".{kind}").ZstdCompressor(write_checksum=True)
    return codec.stream_writer(file, closefd=False)


def _library(module: str, extra: str, what: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError:
        cure = how_to_install(extra)
        raise UsageError(f"writing {what} needs {module}, from the {extra} extra: {cure}") from None


class Unseekable(io.RawIOBase):
    """Hides `seek` from a library: compressors, and stdout under `>>`, offer one that misleads."""

    def __init__(self, stream: IO[bytes]) -> None:
        self._stream, self._position = stream, 0

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        self._stream.write(data)
        self._position += (size := memoryview(data).nbytes)
        return size

    def tell(self) -> int:
        return self._position


def scratch_folder(destination: str) -> Path:
    """It is beside the output if that is a file, since /tmp is often small, or is memory."""
    import tempfile

    is_file = destination != "-" and not destination.startswith("/dev/")
    return Path(destination).parent if is_file else Path(tempfile.gettempdir())


def scratch_file(destination: str) -> IO[bytes]:
    import tempfile

    return tempfile.TemporaryFile(dir=scratch_folder(destination))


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
