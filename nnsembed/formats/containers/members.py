"""Which of a file's named arrays is the points."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from nnsembed.formats.columns.nameless import picked_columns
from nnsembed.formats.source import Source
from nnsembed.formats.stacks import counts_last, sliced, spell_shape
from nnsembed.formats.table import ReadOptions, Table

SPARSE_PARTS = ("data", "indices", "indptr")

_BENCHMARK_NAMES = {"data": "train", "queries": "test", "labels": "train"}
_MAX_LISTED = 12


class Member(NamedTuple):
    """An array of numbers or of text, or something that is not read but might be the points.

    Attributes:
        shape: None if it is not known.
        read: gives the blocks of its points.
        problem: why it is not read, to follow its name in a message.
        is_aside: it is read only when asked for by name, as text and second names are.
        is_inner: it is inside a struct or a cell, as settings are, so a larger table wins over it.
    """

    shape: tuple[int, ...] | None
    read: Callable[[], Iterable[Table]] = tuple
    problem: str | None = None
    is_aside: bool = False
    is_inner: bool = False


Members = dict[str, Member]


def array_member(source: Source, options: ReadOptions, array: Any, matlab: bool = False) -> Member:
    """A NumPy array or an HDF5 dataset."""

    def read() -> Iterator[Table]:
        last = counts_last(source, array.shape, options, matlab)
        return map(Table, map(joined_complex, sliced(source, array, last)))

    return Member(array.shape, read)


def sparse_member(
    source: Source, options: ReadOptions, shape: tuple[int, ...], load: Callable[[], Any]
) -> Member:
    def read() -> list[Table]:
        from nnsembed.formats.sparse import sparse_points

        return [Table(sparse_points(source, load(), options))]

    return Member(shape, read)


def compressed_member(
    source: Source, options: ReadOptions, parts: Any, shape: Any, layout: str | None
) -> Member:
    """A sparse matrix kept as arrays named data, indices and indptr."""
    if shape is None or np.size(shape) != 2:
        return Member(None, problem="is a sparse matrix that does not state its shape")
    sides = tuple(int(side) for side in np.ravel(shape))
    if layout is None and sides[0] != sides[1]:
        layout = "csr" if parts["indptr"].size == sides[0] + 1 else "csc"
    if layout not in ("csr", "csc"):
        return Member(sides, problem="is a sparse matrix that does not say if it is CSR or CSC")

    def load() -> Any:
        from nnsembed.formats.sparse import compressed

        return compressed(source, [parts[name] for name in SPARSE_PARTS], sides, layout == "csr")

    return sparse_member(source, options, sides, load)


def text_member(shape: tuple[int, ...], load: Callable[[], Iterable[str]]) -> Member:
    return Member(shape, lambda: [Table(np.array([*load()], str).reshape(shape or 1))], None, True)


def joined_complex(block: np.ndarray) -> np.ndarray:
    """MATLAB keeps complex numbers in HDF5 as records of two fields."""
    return block["real"] + 1j * block["imag"] if block.dtype.names else block


def member_tables(
    source: Source, members: Members, options: ReadOptions, preferred: str | None = None
) -> Iterator[Table]:
    """The blocks of the member that `choose` picks."""
    return picked_columns(source, choose(source, members, options, preferred).read(), options)


def choose(
    source: Source,
    members: Members,
    options: ReadOptions,
    preferred: str | None = None,
    noun: str = "array",
) -> Member:
    """The member that was asked for, that the format prefers, or that alone could be the points."""
    shown = {name: member for name, member in members.items() if not member.is_aside}
    if source.member is not None:
        name = source.member.lstrip("/") or "/"
        name = name if name in members else name.replace("/", ".")
        if name not in members:
            others = f", only {_list(shown or members)}" if members else ""
            raise source.error(f"it has no {noun} named {source.member!r}{others}")
    else:
        if shown.keys() >= set(_BENCHMARK_NAMES.values()):
            preferred = _BENCHMARK_NAMES[options.role]
        candidates = shown or (members if options.role == "labels" else {})
        name = preferred if preferred in members else _only_plausible(source, candidates, noun)
        if len(shown) > 1:
            source.choice = f"the {noun} {_list({name: members[name]})}"
    if problem := members[name].problem:
        raise source.error(f"{name!r} {problem}")
    return members[name]


def _only_plausible(source: Source, members: Members, noun: str) -> str:
    """Tables and stacks outrank vectors, such as class labels, unless those are larger."""
    if not members:
        raise source.error(f"it holds no {noun} of numbers: save the points as a plain {noun}")
    sizes = {n: math.inf if m.shape is None else math.prod(m.shape) for n, m in members.items()}
    ranks = {n: min(2, sum(side > 1 for side in m.shape or ())) for n, m in members.items()}
    readable = [name for name, member in members.items() if member.problem is None]
    outer = max(
        (sizes[n] for n in readable if ranks[n] == 2 and not members[n].is_inner), default=0
    )
    readable = [name for name in readable if not members[name].is_inner or sizes[name] >= outer]
    best = max((ranks[name] for name in readable), default=0)
    plausible = [name for name in readable if ranks[name] == best]
    largest = max((sizes[name] for name in plausible), default=0)
    for name, member in members.items():
        if member.problem is not None and sizes[name] >= largest:
            raise source.error(f"{name!r} could be the points, but {member.problem}")
    plausible += [name for name in readable if sizes[name] > largest]
    if len(plausible) > 1:
        raise source.error(
            f"it holds several {noun}s, {_list(members)}: "
            f"pick one, as in {source.name}:{max(plausible, key=sizes.__getitem__)}"
        )
    return plausible[0]


def _list(members: Members) -> str:
    entries = [
        repr(name) + ("" if member.shape is None else f" ({spell_shape(member.shape)})")
        for name, member in members.items()
    ]
    return ", ".join(entries[:_MAX_LISTED]) + ", ..." * (len(entries) > _MAX_LISTED)
