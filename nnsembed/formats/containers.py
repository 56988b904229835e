"""Files that hold several named arrays: .npz, SciPy's sparse kind included, and HDF5."""

import importlib
import math
import zipfile
from collections.abc import Iterator
from types import ModuleType
from typing import Any

import numpy as np

from nnsembed.errors import how_to_install
from nnsembed.formats.binary import Header, npy_header, read_npy
from nnsembed.formats.source import Source
from nnsembed.formats.stacks import check_limits, counts_last, rows_per_block, sliced, spell_shape
from nnsembed.formats.table import ReadOptions
from nnsembed.parallel import blocks

Shapes = dict[str, tuple[int, ...]]

_BENCHMARK_NAMES = {"data": "train", "queries": "test"}
_MAX_LISTED = 12


def import_extra(source: Source, module: str, extra: str) -> ModuleType:
    """An optional dependency, or an error that says how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise source.error(
            f"reading it needs {module.partition('.')[0]}, from the {extra} extra: "
            f"{how_to_install(extra)}"
        ) from None


def read_npz(source: Source, options: ReadOptions) -> Iterator[np.ndarray]:
    """One array of a NumPy archive, or the matrix that `scipy.sparse.save_npz` wrote."""
    file = source.random_access()
    with source.parsing("a .npz file"), zipfile.ZipFile(file) as archive:
        headers = _npz_headers(source, archive)
        if not headers:
            raise source.error("this zip file holds no .npy arrays: unpack it, or export CSV")
        if {"format", "shape", "data"} <= headers.keys() and source.member is None:
            from scipy.sparse import load_npz

            source.require_memory(sum(header.nbytes for header in headers.values()))
            file.seek(0)
            yield from densified(source, load_npz(file), options)
            return
        shapes = {
            name: header.shape
            for name, header in headers.items()
            if header.dtype.kind in "buifc" or name == source.member or len(headers) == 1
        }
        name = choose_array(source, shapes, options)
        with archive.open(f"{name}.npy") as member:
            yield from read_npy(Source(f"{source.name}:{name}", member, source.streaming), options)


def read_hdf5(source: Source, options: ReadOptions) -> Iterator[np.ndarray]:
    """One dataset, from any depth."""
    with source.parsing("HDF5"), open_hdf5(source) as file:
        datasets = numeric_datasets(file)
        shapes = {name: dataset.shape for name, dataset in datasets.items()}
        dataset = datasets[choose_array(source, shapes, options)]
        last = counts_last(source, dataset.shape, options)
        yield from map(joined_complex, sliced(source, dataset, last))


def choose_array(source: Source, shapes: Shapes, options: ReadOptions) -> str:
    """The array that was asked for, or the only one that could be the points."""
    if not shapes:
        raise source.error("it holds no array of numbers: save the points as a plain array")
    if source.member is not None:
        if (name := source.member.lstrip("/")) not in shapes:
            raise source.error(f"it has no array of numbers named {name!r}, only {_list(shapes)}")
        return name
    if shapes.keys() >= set(_BENCHMARK_NAMES.values()):
        plausible = [_BENCHMARK_NAMES[options.role]]
    else:
        # Tables and stacks outrank vectors, such as class labels, and those outrank scalars.
        ranks = {name: min(2, sum(n > 1 for n in shape)) for name, shape in shapes.items()}
        best = max(ranks.values())
        plausible = [name for name, rank in ranks.items() if rank == best]
    if len(plausible) > 1:
        raise source.error(
            f"it holds several arrays, {_list(shapes)}: "
            f"pick one, as in {source.name}:{plausible[0]}"
        )
    if len(shapes) > 1:
        source.note(f"took the array {_list({plausible[0]: shapes[plausible[0]]})}")
    return plausible[0]


def _list(shapes: Shapes) -> str:
    entries = [f"{name!r} ({spell_shape(shape)})" for name, shape in shapes.items()]
    return ", ".join(entries[:_MAX_LISTED]) + ", ..." * (len(entries) > _MAX_LISTED)


def _npz_headers(source: Source, archive: zipfile.ZipFile) -> dict[str, Header]:
    headers = {}
    for entry in archive.namelist():
        if entry.endswith(".npy"):
            name = entry.removesuffix(".npy")
            with archive.open(entry) as member:
                headers[name] = npy_header(Source(f"{source.name}:{name}", member, False))
    return headers


def densified(source: Source, matrix: Any, options: ReadOptions) -> Iterator[np.ndarray]:
    """The rows of a SciPy sparse matrix as dense blocks."""
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)  # SciPy's loops trust the indices
    if options.stack_axis == "last":
        matrix = matrix.T
    check_limits(source, matrix.shape)
    row_bytes = math.prod(matrix.shape[1:]) * matrix.dtype.itemsize
    if source.streaming and matrix.ndim == 2:
        source.require_memory(8 * matrix.shape[0])
        rows = matrix.tocsr()
        yield from (
            rows[part].toarray() for part in blocks(rows.shape[0], rows_per_block(row_bytes))
        )
    else:
        source.require_memory(matrix.shape[0] * row_bytes)
        yield matrix.toarray(order="C")


def open_hdf5(source: Source) -> Any:
    """The source as an `h5py.File`."""
    return import_extra(source, "h5py", "hdf5").File(source.random_access(), "r")


def numeric_datasets(file: Any) -> dict[str, Any]:
    """Every dataset of numbers, by its path."""
    found = {}

    def collect(name: str, item: Any) -> None:
        is_array = getattr(item, "shape", None) is not None
        if is_array and (item.dtype.kind in "buifc" or item.dtype.names == ("real", "imag")):
            found[name] = item

    file.visititems(collect)
    return found


def joined_complex(block: np.ndarray) -> np.ndarray:
    """MATLAB keeps complex numbers in HDF5 as records of two fields."""
    return block["real"] + 1j * block["imag"] if block.dtype.names else block
