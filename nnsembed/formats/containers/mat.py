"""MATLAB files: up to version 7 through SciPy, and 7.3 through h5py."""

import math
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any, BinaryIO

import numpy as np

from nnsembed.formats.containers.mat_tags import check_tags
from nnsembed.formats.containers.mat_values import NUMBER_CLASSES, members_of, unread_object
from nnsembed.formats.containers.members import Member, Members, member_tables
from nnsembed.formats.source import Source
from nnsembed.formats.table import ReadOptions, Table


def read(source: Source, options: ReadOptions) -> Iterator[Table]:
    """One variable, field or cell array, with the axes that MATLAB shows."""
    with source.parsing("a MATLAB file"):
        if source.peek(128)[124:] in (b"\x00\x02IM", b"\x02\x00MI"):
            from nnsembed.formats.containers.mat73 import read_mat73

            yield from read_mat73(source, options)
        else:
            members = _members(source, source.random_access(), options)
            yield from member_tables(source, members, options)


def _members(source: Source, file: BinaryIO, options: ReadOptions) -> Members:
    """Plain variables are loaded only once they are chosen. Others must be, to be looked into."""
    from scipy.io import loadmat, whosmat

    def load(*names: str) -> dict[str, Any]:
        with warnings.catch_warnings(action="error"):  # SciPy only warns of a broken variable
            warnings.filterwarnings("ignore", "Duplicate variable name")
            for change_to_come in DeprecationWarning, PendingDeprecationWarning, FutureWarning:
                warnings.simplefilter("ignore", change_to_come)
            return loadmat(file, variable_names=names or None)

    def read_plain(name: str, nbytes: int) -> Iterator[Table]:
        source.require_memory(nbytes)
        for member in members_of(source, options, name, _tree(load(name)[name])).values():
            yield from member.read()  # An empty array gives no member.

    try:
        check_tags(file)
    except RecursionError as limit:
        raise source.error(str(limit)) from None
    members: Members = {}
    try:
        listed = whosmat(file)
    except TypeError:  # it cannot list objects, such as tables and strings
        listed = [(name, (), "") for name in load()]
    for name, shape, kind in listed:
        if kind.startswith((*NUMBER_CLASSES, "sparse")):
            nbytes = (
                0 if kind in ("sparse", "logical") else math.prod(shape) * np.dtype(kind).itemsize
            )
            members[name] = Member(shape, partial(read_plain, name, nbytes))
        elif not name.startswith("__") and (source.member or name).lstrip("/").startswith(name):
            members |= members_of(source, options, name, _tree(load(name)[name]))
    return {name: member for name, member in members.items() if not name.startswith("__")}


def _tree(value: Any) -> Any:
    """What SciPy loaded, in the terms of `members_of`."""
    if not isinstance(value, np.ndarray) or value.dtype.kind in "buifc":
        return value
    if type(value).__name__ == "MatlabOpaque":
        names = [field for field in value.item(0) if isinstance(field, bytes | str)]
        return unread_object(names[-1])
    if type(value).__name__ == "MatlabFunction":
        return None
    if value.dtype.kind == "U":
        lines = [line.rstrip() for line in value.ravel().tolist()] or [""]
        return lines[0] if len(lines) == 1 else lines
    if value.dtype.names:
        fields = {name: _tree(value[name]) for name in value.dtype.names}
        return {name: cells[0] for name, cells in fields.items()} if value.size == 1 else fields
    return [_tree(cell) for cell in value.ravel(order="F")]
