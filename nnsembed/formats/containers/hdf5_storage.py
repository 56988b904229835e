"""Whether the values of an HDF5 dataset were ever saved, and can be decoded here."""

import math
from pathlib import Path
from typing import Any

from nnsembed.formats.source import Source

_PLUGINS = {
    307: "bzip2", 32001: "Blosc", 32004: "LZ4", 32008: "Bitshuffle", 32013: "ZFP",
    32015: "Zstandard", 32026: "Blosc2",
}  # fmt: skip


def unsaved_values(source: Source, dataset: Any) -> str | None:
    """Why a dataset is not whole. HDF5 makes up what was never written, without a word."""
    h5py = source.library("h5py", "hdf5")
    if dataset.is_virtual or not dataset.size:
        return None
    if dataset.external:
        return _short_raw_file(dataset)
    if dataset.chunks:
        sides = zip(dataset.shape, dataset.chunks, strict=True)
        is_whole = dataset.id.get_num_chunks() >= math.prod(-(-all_ // one) for all_, one in sides)
    else:
        is_whole = dataset.id.get_storage_size() > 0
    fill = dataset.id.get_create_plist().fill_value_defined()
    if is_whole or (fill == h5py.h5d.FILL_VALUE_USER_DEFINED and dataset.fillvalue == 0):
        return None
    return "has values that were never written: write them, or create it with fillvalue=0"


def missing_filter(source: Source, dataset: Any) -> str | None:
    """Why a dataset cannot be decompressed, if a plugin is what it lacks."""
    h5py, settings = source.library("h5py", "hdf5"), dataset.id.get_create_plist()
    for code, _, _, name in map(settings.get_filter, range(settings.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            known = _PLUGINS.get(code) or name.decode(errors="replace")[:40] or code
            return (
                f"needs the HDF5 filter {known}, which is not installed: "
                "run pip install hdf5plugin, or save it with gzip"
            )
    return None


def _short_raw_file(dataset: Any) -> str | None:
    wanted = dataset.size * dataset.dtype.itemsize
    prefix = dataset.id.get_access_plist().get_efile_prefix().decode()
    for name, offset, size in dataset.external:
        path, size = Path(prefix, name), min(size, wanted)
        if size and not (path.is_file() and path.stat().st_size >= offset + size):
            return f"keeps its values in {name}, which is missing or too short"
        wanted -= size
    return None
