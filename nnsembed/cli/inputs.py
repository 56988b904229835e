"""What commands read: data, labels, lists of points, and an index to update."""

from collections.abc import Callable, Iterator, Mapping, Sequence, Sized
from contextlib import contextmanager
from operator import attrgetter
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
import numpy as np

import nnsembed
from nnsembed import formats
from nnsembed.cli import logs, options
from nnsembed.errors import DataError, UsageError
from nnsembed.formats.packed import refuse_triangles
from nnsembed.formats.parts import Inputs, name_of
from nnsembed.progress import Progress
from nnsembed.spaces import Space, space_for
from nnsembed.spaces.schatten import matrix_shape
from nnsembed.spaces.sparse_rows import SparseRows, is_thin
from nnsembed.storage.atomic import check_writable
from nnsembed.storage.lock import write_lock
from nnsembed.storage.mapping import input_name

if TYPE_CHECKING:
    from nnsembed.index.rows import Tags

by_option = click.option(
    "--by",
    type=click.Choice(["ids", "labels"]),
    help="What the list of points holds. Needed only if it could be either.",
)

Reader = Callable[[Inputs, formats.ReadOptions], formats.Table]

_MAX_ID_DIGITS = 18


def read_data(
    data: Inputs,
    reading: formats.ReadOptions,
    settings: Mapping[str, Any],
    labels: str | None = None,
    read_points: Reader = formats.read_points,
) -> formats.Table:
    """DATA as `build` reads it, for the `norm` and `shape` in `settings`. It may be sparse."""
    with Progress().stage("reading the points"):
        table = read_labelled(data, reading, labels, read_points)
    if settings["norm"] != "lp" and table.values.ndim == 2:
        shape = settings["shape"] and matrix_shape((), settings["shape"])
        refuse_triangles(name_of(data), table.values.shape, shape or None)
    return table


def matching(
    reading: formats.ReadOptions, space: Space, column_names: Sequence[str] | None
) -> formats.ReadOptions:
    """How to read points that will meet those of an index or a map."""
    return reading._replace(expected_names=column_names, expected_shape=space.shape)


def like_the_index(reading: formats.ReadOptions, index: "nnsembed.Index") -> formats.ReadOptions:
    """Look for groups in the column that held the index's, unless another is named."""
    if reading.group_column is not None:
        return reading
    column = index._ask(attrgetter("recipe.group_column"))[0]
    return reading._replace(group_column=column, optional=frozenset({"group_column"}))


def tags_of(
    table: formats.Table, data: Inputs, groups: str | None, reading: formats.ReadOptions
) -> "Tags":
    """Take the table's labels, and its groups or those that the file `groups` lists."""
    from nnsembed.index.rows import Tags

    keys = table.groups
    if groups is not None:
        _check_count(
            groups, keys := formats.read_groups(groups, reading.encoding), "group", data, table
        )
    with options.blaming(data):
        return Tags(table.encoded_labels(), keys)


def _check_count(
    listing: str, entries: Sized, what: str, data: Inputs, table: formats.Table
) -> None:
    if (table.values.ndim > 1 or not table.values.size) and len(entries) != table.values.shape[0]:
        raise DataError(
            f"{input_name(listing)} has {len(entries)} {what}s, but {name_of(data)} has "
            f"{table.values.shape[0]} points: give one {what} a line, with no header"
        )


def read_sample_queries(
    source: str, reading: formats.ReadOptions, data: formats.Table, space: Space
) -> np.ndarray:
    """Checked queries that come beside `data`.

    The flags that pick columns or a format describe the data, and seldom fit the queries too.
    """
    plain = reading._replace(columns=None, label_column=None, input_format=None, role="queries")
    plain = plain._replace(group_column=data.group_column, optional=frozenset({"group_column"}))
    values = formats.read_points(source, matching(plain, space, data.column_names)).values
    with options.blaming(source):
        return space.check(values)


def read_side_files(
    data: Inputs,
    table: formats.Table,
    weights: str | None,
    calibrate: str | None,
    reading: formats.ReadOptions,
    settings: Mapping[str, Any],
) -> dict[str, np.ndarray]:
    """The weights and the sample queries, checked here so that an error names the right file."""
    found: dict[str, np.ndarray] = {}
    if weights is None and calibrate is None:
        return found
    norm = {name: settings[name] for name in ("norm", "p", "shape", "transform")}
    with options.blaming(data):
        stays_sparse = is_thin(table.values) and keeps_sparse(settings)
        first_point = SparseRows.of_scipy(table.values[:1]) if stays_sparse else table.values[:1]
        space, _ = space_for(first_point, **norm)
    if weights is not None:
        found["weights"] = formats.read_weights(weights, table.column_names)
        with options.blaming(weights):
            space_for(first_point, weights=found["weights"], **norm)
    if calibrate is not None:
        found["calibrate"] = read_sample_queries(calibrate, reading, table, space)
    return found


def keeps_sparse(settings: Mapping[str, Any]) -> bool:
    """Whether a command's options let thin sparse rows stay so."""
    from nnsembed.index.inputs import may_stay_sparse

    return may_stay_sparse(
        settings["norm"], settings.get("method", "auto"), bool(settings.get("radius"))
    )


def read_labelled(
    source: Inputs,
    reading: formats.ReadOptions,
    labels: str | None,
    read_points: Reader = formats.read_points,
) -> formats.Table:
    """The points of `source`, named by the file `labels` if there is one."""
    if labels is None:
        return read_points(source, reading)
    names = formats.read_lines(labels, reading.encoding)
    table = read_points(source, reading._replace(labelled=False))
    _check_count(labels, names, "label", source, table)
    if table.labels is not None:
        logs.note(f"the labels in {input_name(labels)} replace those in {name_of(source)}")
    return table._replace(labels=names, label_type=None)


def read_selection(
    source: str, ids: np.ndarray, labels: list[str] | None, by: str | None
) -> np.ndarray | list[str]:
    """The ids or the labels that `source` lists, one a line, of points that have these."""
    lines = formats.read_lines(source)
    if by == "labels" and labels is None:
        raise UsageError("the index has no labels: list ids, and drop --by labels")
    if (by or _kind_of_list(source, lines, ids, labels)) == "labels":
        return lines
    for number, line in enumerate(lines, 1):
        if line.strip() and not _is_id(line):
            raise DataError(
                f"{input_name(source)}, line {number}: {line[:80]!r} is not an id: "
                "list whole numbers from 0"
            )
    return _as_ids(lines)


def read_allowed(
    source: str, ids: np.ndarray, labels: list[str] | None, by: str | None
) -> np.ndarray:
    """The ids of the points that `source` lists. Entries that name no point get a note."""
    selection = read_selection(source, ids, labels, by)
    if isinstance(selection, list):
        labels, listed = labels or [], set(selection)
        allowed = ids[[label in listed for label in labels]]
        unknown = sorted(listed.difference(labels, [""]))
    else:
        is_known = np.isin(selection, ids)
        allowed, unknown = selection[is_known], selection[~is_known].tolist()
    if by is None and _could_be_the_other(selection, ids, labels or []):
        taken = "labels" if isinstance(selection, list) else "ids"
        logs.note(
            f"the numbers in {input_name(source)} were taken as {taken}, but the points have "
            "numbers as both ids and labels: pass --by ids or --by labels"
        )
    if unknown:
        logs.note(
            f"{input_name(source)}: skipped what is not in the index "
            f"({len(unknown)} in all, such as {unknown[0]!r:.80})"
        )
    return allowed


def _could_be_the_other(
    selection: np.ndarray | list[str], ids: np.ndarray, labels: list[str]
) -> bool:
    """Labels that are all gone look like a list of ids, and removed ids like a list of labels."""
    if isinstance(selection, list):
        lines = [line for line in selection if line.strip()]
        return bool(lines) and all(map(_is_id, lines)) and _as_ids(lines).max() <= ids.max()
    is_matched = not set(labels).isdisjoint(map(str, selection.tolist()))
    return not is_matched and np.isin(selection, ids).any().item() and any(map(_is_id, labels))


def _kind_of_list(source: str, lines: list[str], ids: np.ndarray, labels: list[str] | None) -> str:
    if labels is None:
        return "ids"
    if not all(_is_id(line) for line in lines if line.strip()):
        return "labels"
    listed = set(lines)
    as_labels = np.array([label in listed for label in labels], bool)
    as_ids = np.isin(ids, _as_ids(lines))
    if not as_labels.any() or np.array_equal(as_ids, as_labels):
        return "ids"
    if not as_ids.any():
        return "labels"
    raise UsageError(
        f"the numbers in {input_name(source)} could be ids or labels: pass --by ids or --by labels"
    )


def _is_id(line: str) -> bool:
    digits = line.strip()
    return digits.isascii() and digits.isdigit() and len(digits) <= _MAX_ID_DIGITS


def _as_ids(lines: list[str]) -> np.ndarray:
    return np.array([int(line) for line in lines if line.strip()], np.int64)


@contextmanager
def updating(path: str) -> Iterator["nnsembed.Index"]:
    """The index at `path`, saved back if the block changes it. Other updates wait their turn."""
    if path == "-" or (Path(path).exists() and not Path(path).is_file()):
        raise UsageError(f"{path} cannot be updated in place: pass an index file")
    from nnsembed.api import load_opened

    with write_lock(path) as locked:
        index = load_opened(path, locked)
        check_writable(path)
        before = index._snapshot
        yield index
        if index._snapshot is not before:
            with Progress().stage("writing the index"):
                index.save(path)


def note_hidden_points(index: "nnsembed.Index", how: str) -> None:
    """A manifest only masks the points that an update drops, which matters if they are private."""
    from nnsembed.index.snapshot import Snapshot

    if any(index._ask(Snapshot.hides_removed_rows)):
        logs.note(
            f"{how} points are never returned, but stay in the shards' files until those are "
            "rewritten: `nnsembed compact` erases them now"
        )
