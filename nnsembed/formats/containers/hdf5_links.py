"""What an HDF5 file takes from elsewhere: links, and the sources of virtual datasets."""

import math
import os
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from nnsembed.formats.containers.hdf5_storage import missing_filter, unsaved_values
from nnsembed.formats.source import Source
from nnsembed.limits import MAX_MEMBERS, MAX_NESTING

_SELECT_SLABS, _SELECT_ALL = 2, 3  # H5S_SEL_HYPERSLABS, H5S_SEL_ALL
_NEEDS_A_PATH = "refers to other files, so pass the file by name, and uncompressed"


@contextmanager
def open_hdf5(source: Source) -> Iterator[Any]:
    """The source as an `h5py.File`. If reading it fails for want of a filter, that is named."""
    h5py = source.library("h5py", "hdf5")
    with suppress(ImportError):
        import hdf5plugin  # noqa: F401 (it registers its filters)
    with _opened(source, h5py) as file:
        try:
            yield file
        except OSError as error:
            if "filter returned failure" in str(error):  # It is installed, and met damage.
                raise
            for name, item, _ in walk(source, file):
                if isinstance(item, h5py.Dataset) and (problem := missing_filter(source, item)):
                    raise source.error(f"{name!r} {problem}") from None
            raise


def _opened(source: Source, h5py: Any) -> Any:
    """Only a file that is opened by its path can reach other files."""
    if source.path is None:
        return h5py.File(source.random_access(), "r")
    try:
        return h5py.File(source.path, "r")
    except OSError:  # as where the file system has no locks
        return h5py.File(source.path, "r", locking=False)


def walk(source: Source, file: Any) -> Iterator[tuple[str, Any, bool]]:
    """Each path, its item or why there is none, and whether another path has led there."""
    h5py = source.library("h5py", "hdf5")
    seen, waiting, count = set(), deque([("", file)]), 0
    while waiting:
        path, item = waiting.popleft()
        is_alias = not isinstance(item, str) and item.id in seen
        yield path, item, is_alias
        if isinstance(item, str):
            continue
        seen.add(item.id)
        # A group is entered under a second name only on the way to the member asked for.
        is_wanted = not is_alias or (source.member or "").lstrip("/").startswith(f"{path}/")
        for name in item if isinstance(item, h5py.Group) and is_wanted else ():
            if (count := count + 1) > MAX_MEMBERS:
                raise source.error(f"it holds more than the limit of {MAX_MEMBERS:,} arrays")
            inner = _followed(source, item, name)
            if not isinstance(inner, h5py.Datatype):
                waiting.append((f"{path}/{name}".lstrip("/"), inner))


def missing_data(source: Source, dataset: Any, depth: int = 0) -> str | None:
    """Why a virtual dataset is not whole. HDF5 itself fills the gaps without a word."""
    if not dataset.is_virtual:
        return None
    if source.path is None:
        return f"is a virtual dataset, which {_NEEDS_A_PATH}"
    if depth > MAX_NESTING:
        return "is a virtual dataset that refers to itself"
    h5py = source.library("h5py", "hdf5")
    covered = dataset.id.get_space()
    covered.select_none()
    is_covered = False
    for target, file_name, name, origin in dataset.virtual_sources():
        lack = f"is a virtual dataset whose source {file_name}:{name}"
        slabs = _slabs(target)
        if any(h5py.h5s.UNLIMITED in (*count, *block) for _, count, _, block in slabs):
            return "is a virtual dataset of unlimited size: copy it into a plain dataset"
        try:
            with h5py.File(_located(dataset.file.filename, file_name), "r") as file:
                if not _reaches(origin, target, file[name].shape):
                    return f"{lack} is smaller than it should be"
                if problem := missing_data(source, file[name], depth + 1):
                    return problem
                if problem := missing_filter(source, file[name]):
                    return problem
                is_all_used = target.get_select_npoints() == file[name].size
                if is_all_used and (problem := unsaved_values(source, file[name])):
                    return f"{lack} {problem}"
        except (OSError, KeyError):
            return f"{lack} cannot be opened: put it beside this file"
        is_covered = is_covered or target.get_select_type() == _SELECT_ALL
        for slab in slabs:
            covered.select_hyperslab(*slab, op=h5py.h5s.SELECT_OR)
    if not is_covered and covered.get_select_npoints() < dataset.size:
        return "is a virtual dataset with gaps that no source fills"
    return None


def _slabs(selection: Any) -> list[tuple[Any, ...]]:
    """The start, count, stride and block of each part. h5py joins selections only from 3.16."""
    if selection.get_select_type() != _SELECT_SLABS:
        return []
    if selection.is_regular_hyperslab():
        start, stride, count, block = selection.get_regular_hyperslab()
        return [(start, count, stride, block)]
    ones = (1,) * len(selection.shape)
    corners = selection.get_select_hyper_blocklist()
    return [(tuple(first), ones, ones, tuple(last - first + 1)) for first, last in corners]


def _followed(source: Source, group: Any, name: str) -> Any:
    link = group.get(name, getlink=True)
    file_name = getattr(link, "filename", None)
    if file_name is not None and source.path is None:
        return f"is a link that {_NEEDS_A_PATH}"
    if not hasattr(link, "path"):
        return group[name]
    with suppress(KeyError, OSError, RuntimeError):
        return group[name]
    return f"is a link to {':'.join(filter(None, [file_name, link.path]))}, which cannot be opened"


def _located(owner: str, name: str) -> str:
    """A source's file, looked for where HDF5 looks."""
    if name == ".":
        return owner
    folder = Path(owner).parent
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", str(folder))
    relative = Path(name).name if Path(name).is_absolute() else name
    folders = [*filter(None, prefixes.split(":")), str(folder), ""]
    places = [Path(name)] * Path(name).is_absolute() + [Path(each, relative) for each in folders]
    return str(next((place for place in places if place.is_file()), name))


def _reaches(origin: Any, target: Any, shape: tuple[int, ...]) -> bool:
    """Whether a dataset of this shape holds all of the selection `origin`."""
    if origin.get_select_type() == _SELECT_ALL:
        return math.prod(shape) == target.get_select_npoints()
    ends = origin.get_select_bounds()[1]
    return len(ends) == len(shape) and all(
        end < side for end, side in zip(ends, shape, strict=True)
    )
