"""HDF5, with the sparse groups of AnnData and 10x Genomics, and the columns of Loom."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from nnsembed.formats.containers.hdf5_links import missing_data, open_hdf5, walk
from nnsembed.formats.containers.hdf5_storage import unsaved_values
from nnsembed.formats.containers.members import (
    SPARSE_PARTS,
    Member,
    Members,
    array_member,
    compressed_member,
    member_tables,
    text_member,
)
from nnsembed.formats.source import Source
from nnsembed.formats.stacks import spell_label, spell_labels
from nnsembed.formats.table import ReadOptions, Table

_PACKING = {"scale_factor": 1, "add_offset": 0}  # These values of NetCDF's change nothing.


def read(source: Source, options: ReadOptions) -> Iterator[Table]:
    """One dataset or sparse group, from any depth."""
    with source.parsing("HDF5"), open_hdf5(source) as file:
        members = _members(source, file, options)
        is_anndata = "X" in members and (
            _text(file, "encoding-type") == "anndata" or source.suffix == "h5ad"
        )
        if is_anndata and options.stack_axis != "last":
            _name_observations(source, file, members, options)
        preferred = "X" if is_anndata else None
        if "matrix" in members and ("col_attrs" in file or source.suffix == "loom"):
            preferred = "matrix"
            if options.stack_axis != "first":
                _turn_to_cells(source, file, members, options)
        yield from member_tables(source, members, options, preferred)


def _members(source: Source, file: Any, options: ReadOptions) -> Members:
    members: Members = {}
    wholes: list[str] = []  # groups whose datasets are parts of one thing
    for name, item, is_alias in walk(source, file):
        member: Member | None
        if isinstance(item, str):
            member = Member(None, problem=item)
        elif hasattr(item, "keys"):
            member = _group(source, item, options)
        else:
            member = _dataset(source, item, options)
        if member is not None:
            is_part = name.startswith(tuple(wholes))
            members[name or "/"] = member._replace(is_aside=member.is_aside or is_alias or is_part)
            if hasattr(item, "keys"):
                wholes.append(f"{name}/" if name else "")
    return members


def _dataset(source: Source, dataset: Any, options: ReadOptions) -> Member | None:
    if dataset.shape is None:
        return None
    try:
        dtype = dataset.dtype
    except (TypeError, ValueError):
        return Member(dataset.shape, problem="is of a type that NumPy lacks: save it as float32")
    if problem := missing_data(source, dataset):
        return Member(dataset.shape, problem=problem)
    member = _typed(source, dataset, dtype, options)
    return member and member._replace(read=partial(_saved_values, source, dataset, member))


def _saved_values(source: Source, dataset: Any, member: Member) -> Iterator[Table]:
    """NetCDF marks what was never written with the attribute _FillValue."""
    name = dataset.name.lstrip("/")
    if problem := unsaved_values(source, dataset):
        raise source.error(f"{name!r} {problem}")
    if any(np.any(dataset.attrs.get(key, none) != none) for key, none in _PACKING.items()):
        raise source.error(f"{name!r} is stored with a scale or an offset: save it as plain floats")
    mark = dataset.attrs.get("_FillValue") if dataset.dtype.kind in "iuf" else None
    for table in member.read():
        if mark is not None and (table.values == mark).any():
            raise source.error(f"{name!r} has missing values, marked {mark}: fill or drop them")
        yield table


def _typed(source: Source, dataset: Any, dtype: np.dtype, options: ReadOptions) -> Member | None:
    h5py = source.library("h5py", "hdf5")
    if h5py.check_string_dtype(dtype):
        return text_member(dataset.shape, partial(_strings, source, dataset))
    if dtype.kind in "buifc" or dtype.names == ("real", "imag"):
        return array_member(source, options, dataset)
    if dtype.subdtype and dtype.base.kind in "buifc":
        return _stacked_rows(source, dataset, dtype.shape, options)
    if h5py.check_vlen_dtype(dtype) is not None and dataset.ndim == 1 and dataset.size:
        return _stacked_rows(source, dataset, dataset[0].shape, options)
    numbers = sum(
        dtype[name].itemsize // dtype[name].base.itemsize
        for name in dtype.names or ()
        if dtype[name].base.kind in "buifc"
    )
    problem = "is a table of records: save the points as a plain array, or as Parquet"
    return Member((*dataset.shape, numbers), problem=problem) if numbers else None


def _stacked_rows(
    source: Source, dataset: Any, row: tuple[int, ...], options: ReadOptions
) -> Member:
    """A dataset with a whole array in each element."""

    def read() -> Iterator[Table]:
        source.require_memory(16 * dataset.size * int(np.prod(row)))
        rows = dataset[()]
        if rows.dtype == object and len({each.shape for each in rows}) > 1:
            raise source.error(f"the rows of {dataset.name!r} differ in length")
        yield from array_member(source, options, np.stack(rows)).read()

    return Member((*dataset.shape, *row), read)


def _group(source: Source, group: Any, options: ReadOptions) -> Member | None:
    encoding = _text(group, "encoding-type")
    if all(part in group for part in SPARSE_PARTS):
        return _sparse_group(source, group, options)
    if encoding == "nullable-string-array":
        return text_member(group["values"].shape, partial(_strings, source, group["values"]))
    if encoding == "categorical":
        names = [*_strings(source, group["categories"]), ""]  # code -1 is a missing value
        return text_member(group["codes"].shape, lambda: (names[at] for at in group["codes"][()]))
    blocks = (
        [group[name] for name in group if name.endswith("_values")]
        if "pandas_type" in group.attrs
        else []
    )
    if sum(block.dtype.kind in "buifc" for block in blocks) > 1:
        return Member(None, problem="is a pandas table in several blocks: save it as Parquet")
    return None


def _sparse_group(source: Source, group: Any, options: ReadOptions) -> Member:
    for part in SPARSE_PARTS:
        if problem := missing_data(source, group[part]) or unsaved_values(source, group[part]):
            return Member(None, problem=problem)
    shape = group.attrs.get("shape", group.attrs.get("h5sparse_shape"))
    if shape is None and "shape" in group and group["shape"].size == 2:
        shape = group["shape"][()]
    if "barcodes" in group and shape is not None:  # 10x has a column for each cell
        cells = compressed_member(source, options, group, shape[::-1], "csr")
        is_labelled = options.stack_axis != "last"
        return (
            _labelled(source, cells, _dataset(source, group["barcodes"], options), options)
            if is_labelled
            else cells
        )
    layouts = (_text(group, key)[:3] for key in ("encoding-type", "h5sparse_format", "format"))
    return compressed_member(source, options, group, shape, next(filter(None, layouts), None))


def _name_observations(source: Source, file: Any, members: Members, options: ReadOptions) -> None:
    """AnnData names the rows of X in the index of `obs`."""
    index = _text(file["obs"], "_index") if "obs" in file else ""
    members["X"] = _labelled(source, members["X"], members.get(f"obs/{index}"), options)


def _turn_to_cells(source: Source, file: Any, members: Members, options: ReadOptions) -> None:
    """Loom has a column for each cell, in its matrix and in every layer."""
    names = members.get("col_attrs/CellID") or members.get("col_attrs/obs_names")
    for path, member in members.items():
        is_counts = path == "matrix" or path.startswith("layers/")
        if is_counts and member.problem is None and len(member.shape or ()) == 2:
            cells = _dataset(source, file[path], options._replace(stack_axis="last")) or member
            turned = member._replace(shape=file[path].shape[::-1], read=cells.read)
            members[path] = _labelled(source, turned, names, options)


def _labelled(source: Source, member: Member, names: Member | None, options: ReadOptions) -> Member:
    if names is None or not member.shape or names.shape != member.shape[:1]:
        return member
    if options.labelled is False or options.role != "data":
        return member

    def read() -> Iterator[Table]:
        labels = [label for table in names.read() for label in spell_labels(table.values)]
        source.note("took the names of its rows as labels")
        done = 0
        for table in member.read():
            start, done = done, done + table.values.shape[0]
            yield table._replace(labels=labels[start:done])

    return member._replace(read=read)


def _strings(source: Source, dataset: Any) -> list[str]:
    source.require_memory(dataset.size * (64 + 5 * dataset.dtype.itemsize))
    return spell_labels(np.ravel(dataset[()]))


def _text(item: Any, attribute: str) -> str:
    return spell_label(item.attrs.get(attribute))
