"""NumPy's .npy."""

import io
import struct
import warnings
from collections.abc import Iterator

import numpy as np

from nnsembed.formats.binary.raw import Header, read_array, unpack
from nnsembed.formats.columns.nameless import array_tables
from nnsembed.formats.source import Source
from nnsembed.formats.table import ReadOptions, Table

_MAX_HEADER = 10_000  # NumPy's own limit


def read(source: Source, options: ReadOptions) -> Iterator[Table]:
    """A plain file read whole is mapped, not copied."""
    header = npy_header(source)
    if header.dtype.hasobject:
        raise source.error(
            "it holds pickled Python objects, which are never loaded: save an array of numbers"
        )
    if header.dtype.kind not in "buifcUS" or not header.dtype.itemsize:
        raise source.error(f"its dtype is {header.dtype}: save a plain array of numbers")
    return array_tables(source, read_array(source, header, options), options)


def npy_header(source: Source) -> Header:
    """Read the header of a .npy file of any version."""
    signature, version = unpack(source, "6sBx")
    if signature != b"\x93NUMPY" or version not in (1, 2, 3):
        raise source.error("this is no .npy file that NumPy wrote: save it with numpy.save")
    (length,) = unpack(source, "<H" if version == 1 else "<I")
    text = source.read(min(length, _MAX_HEADER))
    if length > _MAX_HEADER and text.startswith(b"{'descr': ["):
        raise source.error("it holds records of many fields: save a plain array of numbers")
    with source.parsing("a .npy file"), warnings.catch_warnings(action="ignore"):
        header = io.BytesIO(struct.pack("<I", length) + text)
        shape, fortran_order, dtype = np.lib.format.read_array_header_2_0(header)
    return Header(tuple(map(int, shape)), dtype, fortran_order)
