"""MATLAB files: up to version 7 through SciPy, and 7.3 through h5py."""

import math
import os
import struct
from collections.abc import Iterator
from typing import BinaryIO

import numpy as np

from nnsembed.formats.containers import (
    choose_array,
    densified,
    joined_complex,
    numeric_datasets,
    open_hdf5,
)
from nnsembed.formats.source import Source
from nnsembed.formats.stacks import counts_last, sliced
from nnsembed.formats.table import ReadOptions

_NUMBER_CLASSES = ("double", "single", "int", "uint", "logical", "sparse")

# Codes of the version 5 format.
_BYTE_ORDERS = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}
_MATRIX_TYPE = 14
_PLAIN_TYPES = (1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16)
_SPARSE_CLASS, _LAST_NUMBER_CLASS = 5, 15
_COMPLEX_FLAG = 0x800


def read_mat(source: Source, options: ReadOptions) -> Iterator[np.ndarray]:
    """One variable, with the axes that MATLAB shows."""
    is_hdf5 = source.peek(128)[124:] in (b"\x00\x02IM", b"\x02\x00MI")
    with source.parsing("a MATLAB file"):
        if is_hdf5:
            yield from _read_mat_73(source, options)
        else:
            yield from _read_mat_5(source, source.random_access(), options)


def _read_mat_5(source: Source, file: BinaryIO, options: ReadOptions) -> Iterator[np.ndarray]:
    from scipy.io import loadmat, whosmat

    variables = [entry for entry in whosmat(file) if entry[2].startswith(_NUMBER_CLASSES)]
    shapes = {name: shape for name, shape, _ in variables}
    name = choose_array(source, shapes, options)
    last = counts_last(source, shapes[name], options, matlab=True)
    kind = next(kind for variable, _, kind in variables if variable == name)
    if kind not in ("sparse", "logical"):
        source.require_memory(math.prod(shapes[name]) * np.dtype(kind).itemsize)
    _check_tags(file)
    array = loadmat(file, variable_names=[name])[name]
    if isinstance(array, np.ndarray):
        yield from sliced(source, array, last)
    else:
        yield from densified(source, array, options)


def _read_mat_73(source: Source, options: ReadOptions) -> Iterator[np.ndarray]:
    """MATLAB 7.3 is HDF5 with the axes in reverse order."""
    with open_hdf5(source) as file:
        datasets = {
            name: dataset
            for name, dataset in numeric_datasets(file).items()
            if np.bytes_(dataset.attrs.get("MATLAB_class", "")).decode().startswith(_NUMBER_CLASSES)
            and not (name.startswith("#") or "MATLAB_empty" in dataset.attrs)
        }
        shapes = {name: dataset.shape[::-1] for name, dataset in datasets.items()}
        name = choose_array(source, shapes, options)
        last = counts_last(source, shapes[name], options, matlab=True)
        for block in sliced(source, datasets[name], not last):
            yield joined_complex(block).transpose(0, *range(block.ndim - 1, 0, -1))


def _check_tags(file: BinaryIO) -> None:
    """SciPy crashes on a wrong type code, and no checksum guards an uncompressed variable."""
    file.seek(124)
    order = _BYTE_ORDERS.get(file.read(4))
    while order and len(tag := file.read(8)) == 8:
        kind, size = struct.unpack(f"{order}II", tag)
        end = file.tell() + size
        if kind == _MATRIX_TYPE:
            _check_parts(file, order)
        file.seek(end)


def _check_parts(file: BinaryIO, order: str) -> None:
    (flags,) = struct.unpack(f"{order}8xI4x", file.read(16))
    if not _SPARSE_CLASS <= flags & 0xFF <= _LAST_NUMBER_CLASS:
        return
    # The shape, the name and the values; then two index arrays, and the imaginary parts.
    for _ in range(3 + 2 * (flags & 0xFF == _SPARSE_CLASS) + bool(flags & _COMPLEX_FLAG)):
        kind, size = struct.unpack(f"{order}II", file.read(8))
        if kind & 0xFFFF not in _PLAIN_TYPES:
            raise ValueError(f"unknown type code {kind & 0xFFFF}")
        is_inside_tag = kind >> 16
        file.seek(0 if is_inside_tag else size + -size % 8, os.SEEK_CUR)
