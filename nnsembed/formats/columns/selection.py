"""Which columns are the coordinates, and which are the labels and the groups.

Whatever could be the points is read or refused, so a leftover column never stands in for it.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from nnsembed.errors import DataError, UsageError
from nnsembed.formats.columns.kinds import (
    LABEL_NAMES,
    Kind,
    is_named_like_vector,
)
from nnsembed.formats.columns.lookup import Columns
from nnsembed.formats.table import ReadOptions, Table, Values
from nnsembed.spaces.groups import group_keys
from nnsembed.spaces.tables import first_feature, is_named_like_id


class Selection(NamedTuple):
    """Columns by their position from 0. `names` are those of the coordinates."""

    coordinates: list[int]
    label: int | None
    names: list[str] | None
    is_list: bool
    group: int | None

    @property
    def tags(self) -> list[int]:
        """The columns whose cells are kept as text."""
        return sorted({column for column in (self.label, self.group) if column is not None})

    def table(self, columns: Columns, values: Values, cells: Mapping[int, Any]) -> Table:
        """Make a table of some points, and of their `cells` in each of the `tags`."""
        table = Table(values, None if self.label is None else cells[self.label], self.names)
        if (group := self.group) is None:
            return table
        try:
            keys = group_keys(cells[group])
        except DataError as error:
            raise columns.source.error(f"{columns.describe(group)}: {error}") from None
        return table._replace(groups=keys, group_column=columns[group].name or str(group + 1))


def select(columns: Columns, options: ReadOptions) -> Selection:
    """Apply the options, infer what they leave open, and say what was inferred."""
    source, names, options = columns.source, columns.names, _applicable(columns, options)
    tags = options.label_column, options.group_column
    label, group = taken = [None if tag is None else columns.find(str(tag)) for tag in tags]
    expected = (
        options.expected_names if names and first_feature(options.expected_names) is None else None
    )
    if options.columns is not None:
        chosen = [column for column in columns.parse(options.columns) if column not in taken]
    elif expected and columns.has_all(expected):
        chosen = [column for column in columns.holding(Kind.NUMBER) if column not in taken]
    else:
        chosen = _coordinates(columns, taken, options)
    _refuse_unread(columns, [at for at in chosen if columns[at].kind is Kind.UNREAD])
    is_list = any(columns[column].kind is Kind.LIST for column in chosen)
    if is_list and len(chosen) > 1:
        raise UsageError(f"{source.name}: --columns takes one list column, or numbers")
    if expected is not None and not is_list:
        chosen = columns.matched(chosen, expected, options.columns is not None)
    if not chosen:
        ids = columns.holding(Kind.ID, Kind.INDEX)
        beside = f" beside the ids in {columns.describe(*ids)}" if ids else ""
        raise source.error(f"no column of numbers is left to be the coordinates{beside}")
    rest = sorted(set(range(len(columns))) - {*chosen, *taken})
    if label is None and (label := _label(columns, chosen, rest, options)) is not None:
        role = "the names of the coordinates" if source.is_transposed else "labels"
        source.note(f"took {columns.describe(label)} as {role}")
    if options.columns is None:
        _report(columns, chosen, [column for column in rest if column != label])
        if rest:
            source.choice = " of ".join(filter(None, [columns.describe(*chosen), source.choice]))
    if names:
        is_settled = is_list or options.columns is not None
        rivals = chosen if is_settled else {*chosen, *columns.holding(Kind.NUMBER, Kind.LIST)}
        source.schema = frozenset(names[column] for column in rivals if column not in taken)
    chosen_names = [names[column] for column in chosen] if names and not is_list else None
    return Selection(chosen, label, chosen_names, is_list, group)


def _applicable(columns: Columns, options: ReadOptions) -> ReadOptions:
    """Drop the options that were meant for other points, and name what these lack."""
    lacking = (name for name in options.optional if _lacks(columns, options, name))
    return options._replace(**dict.fromkeys(lacking))  # type: ignore[arg-type]


def _lacks(columns: Columns, options: ReadOptions, option: str) -> bool:
    if (given := getattr(options, option)) is None:
        return False
    try:
        found = columns.parse(given) if option == "columns" else [columns.find(given)]
    except UsageError:
        return True
    # A number then counts to a coordinate, since there is no other column.
    is_bare = len(columns) in (1, math.prod(options.expected_shape or ()))
    if option == "columns":
        return is_bare and len(found) < len(columns)
    return is_bare and given not in (columns.names or ())


def _coordinates(columns: Columns, taken: list[int | None], options: ReadOptions) -> list[int]:
    lists, numbers, unread, ids = (
        [column for column in columns.holding(kind) if column not in taken]
        for kind in (Kind.LIST, Kind.NUMBER, Kind.UNREAD, Kind.ID)
    )
    if lists:
        is_named = any(is_named_like_vector(columns[column].name) for column in lists)
        unread = [at for at in unread if is_named_like_vector(columns[at].name) and not is_named]
    _refuse_unread(columns, unread)
    if lists:
        return [_sole_list(columns, lists, numbers)]
    if options.expected_shape is None or math.prod(options.expected_shape) != len(numbers):
        _refuse_lookalikes(columns, taken)
    # An index made from a bare array that included the ids is still answered.
    wanted = None if options.expected_names else options.expected_shape
    if ids and wanted and math.prod(wanted) == len(numbers) + len(ids):
        return sorted(numbers + ids)
    return _sole_group(columns, numbers)


def _refuse_unread(columns: Columns, unread: list[int]) -> None:
    if unread:
        raise columns.source.error(
            f"{columns.describe(unread[0])} may hold the points, but not in a form that is read: "
            "store each point as a whole list of numbers"
        )


def _refuse_lookalikes(columns: Columns, taken: list[int | None]) -> None:
    for at, column in enumerate(columns):
        if column.lookalike and at not in taken:
            raise columns.source.error(
                f"{columns.describe(at)} is text such as {column.lookalike[:40]!r}, which may hold "
                "a coordinate: give that as a plain number in a column of its own, or if it is "
                "none, pass --label-column or --columns"
            )


def _sole_list(columns: Columns, lists: list[int], numbers: list[int]) -> int:
    leaves = {(columns[column].name or "").rpartition(".")[2] for column in lists}
    if {"indices", "values"} <= leaves:
        raise columns.source.error(
            "it holds sparse rows as 'indices' and 'values': "
            "put both in one field, with their 'size'"
        )
    best, *others = sorted(lists, key=lambda column: columns[column].parent is not None)
    if not all(
        columns[other].parent
        and not columns[best].parent
        and columns[other].size < columns[best].size
        for other in others
    ):
        raise columns.source.error(
            f"{columns.describe(*lists)} hold lists: pick one with --columns"
        )
    rivals = [at for at in numbers if columns[at].parent in (None, columns[best].parent)]
    if len(rivals) > columns[best].outweighs:
        raise columns.source.error(
            f"the points could be the lists in {columns.describe(best)} or the numbers in "
            f"{columns.describe(*rivals)}: say which with --columns"
        )
    return best


def _sole_group(columns: Columns, numbers: list[int]) -> list[int]:
    """The numbers of one field, or those at the top if no field holds as many."""
    groups: dict[str | None, list[int]] = {}
    for column in numbers:
        groups.setdefault(columns[column].parent, []).append(column)
    if len(groups) < 2:
        return numbers
    top = groups.pop(None, [])
    if len(top) > max(map(len, groups.values())):
        return top
    raise columns.source.error(
        f"{columns.describe(*numbers)} hold numbers in different fields: "
        "say which are the coordinates with --columns"
    )


def _label(
    columns: Columns, chosen: list[int], rest: list[int], options: ReadOptions
) -> int | None:
    is_nested = columns[chosen[0]].parent is not None

    def among(*kinds: Kind) -> list[int]:
        held = [column for column in rest if columns[column].kind in kinds]
        top = [column for column in held if columns[column].parent is None]
        return top or (held if is_nested else [])

    texts = among(Kind.TEXT)
    for candidates in (texts, [column for column in texts if _is_label_name(columns, column)]):
        if len(candidates) == 1:
            return candidates[0]
    if options.columns is not None and not options.labelled:
        return None
    ids = [at for at in among(Kind.ID, Kind.TEXT) if is_named_like_id(columns[at].name)]
    ids.sort(key=lambda column: (columns[column].name or "").lower().strip("_") != "id")
    counts = among(Kind.ROW_COUNT) if options.labelled and columns.source.is_part else []
    identities = [*among(Kind.INDEX), *ids, *among(Kind.ID), *counts]
    if identities:
        return None if options.labelled is False else identities[0]
    is_list = columns[chosen[0]].kind is Kind.LIST
    if texts and not is_list and options.columns is None and options.role == "data":
        raise columns.source.error(
            f"{columns.describe(*texts)} hold text: pick the labels with --label-column, "
            "or the coordinates with --columns"
        )
    return None


def _report(columns: Columns, chosen: list[int], skipped: list[int]) -> None:
    for kind in Kind:
        held = [column for column in skipped if columns[column].kind is kind]
        if held and kind is not Kind.GROUP:
            columns.source.note(f"skipped {columns.describe(*held)}, holding {kind.value}")
    for column in chosen:
        is_odd = _is_label_name(columns, column) or columns[column].kind in (Kind.ID, Kind.INDEX)
        if is_odd and columns[column].kind is not Kind.LIST:
            columns.doubt(column, "is named like a label")


def _is_label_name(columns: Columns, column: int) -> bool:
    return (columns[column].name or "").lower() in LABEL_NAMES
