"""NumPy's archives, SciPy's sparse kind included."""

import pickletools
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import BinaryIO
from zipfile import ZipFile

import numpy as np

from nnsembed.formats.binary import npy
from nnsembed.formats.binary.raw import Header
from nnsembed.formats.containers.members import (
    SPARSE_PARTS,
    Member,
    compressed_member,
    member_tables,
    sparse_member,
)
from nnsembed.formats.source import Source
from nnsembed.formats.table import ReadOptions, Table

_PLACES = {"indices", "row", "coords", "offsets"}  # Each of SciPy's layouts has one.
_SAMPLED_PICKLE_BYTES = 1 << 16
_NUMBERS_IN_ANY_PICKLE = 8  # NumPy's own: versions, flags and the shape


def read_npz(
    source: Source, file: BinaryIO, archive: ZipFile, options: ReadOptions
) -> Iterator[Table]:
    def read_array(name: str) -> Iterator[Table]:
        with archive.open(f"{name}.npy") as entry:
            inner = Source(f"{source.name}:{name}", entry, source.streaming)
            whole = options._replace(columns=None, label_column=None, group_column=None)
            yield from npy.read(inner, whole)

    members, headers = {}, {}
    for entry in archive.infolist():
        if (name := entry.filename.removesuffix(".npy")) != entry.filename:
            with archive.open(entry) as stream:
                inner = Source(f"{source.name}:{name}", stream, False)
                header = headers[name] = npy.npy_header(inner)
                members[name] = _unread(inner, header, entry.file_size) or Member(
                    header.shape, partial(read_array, name), None, header.dtype.kind not in "buifc"
                )
    is_scipy = {"format", "shape", "data"} <= headers.keys() and bool(_PLACES & headers.keys())
    if source.member is None and (is_scipy or headers.keys() >= set(SPARSE_PARTS)):
        source.require_memory(sum(header.nbytes for header in headers.values()))
        file.seek(0)
        if is_scipy:
            from scipy.sparse import load_npz

            members = {"matrix": sparse_member(source, options, (), partial(load_npz, file))}
        else:
            arrays = np.load(file)
            members = {name: members[name] for name in members if name not in SPARSE_PARTS}
            members["data"] = compressed_member(source, options, arrays, arrays.get("shape"), None)
    return member_tables(source, members, options)


def _unread(source: Source, header: Header, entry_bytes: int) -> Member | None:
    if header.dtype.names and not header.dtype.hasobject:
        size = header.nbytes // 8
        return Member((size,), problem="holds records: save a plain array of numbers")
    if not header.dtype.hasobject:
        return None
    size = _pickled_numbers(source.read(_SAMPLED_PICKLE_BYTES)) * entry_bytes // source.position
    problem = "holds pickled Python objects, which are never loaded: save a plain array"
    return Member((size,), problem=problem)


def _pickled_numbers(sample: bytes) -> int:
    """About how many numbers the start of a pickle holds. Its opcodes are listed, never run."""
    count, has_arrays = 0, False
    with suppress(ValueError):
        for opcode, argument, _ in pickletools.genops(sample):
            has_arrays = has_arrays or argument in ("f2", "f4", "f8", "i1", "u1", "i4", "i8", "c16")
            if isinstance(argument, bytes):
                count += has_arrays * len(argument) // 4
            else:
                count += opcode.name.startswith(("BINFLOAT", "BININT"))
    return max(0, count - _NUMBERS_IN_ANY_PICKLE)
