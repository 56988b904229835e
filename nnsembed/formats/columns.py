"""Which columns of a table are the coordinates, and which one is the labels."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from enum import Enum
from typing import NamedTuple

import numpy as np

from nnsembed.errors import UsageError
from nnsembed.formats.source import Source
from nnsembed.formats.stacks import check_limits, spell_shape
from nnsembed.formats.table import ReadOptions, Table

LABEL_NAMES = frozenset({"id", "index", "key", "name", "label", "class", "target", "sample"})
"""What people call a column that is not a coordinate."""

_MAX_LISTED = 6


class Kind(Enum):
    """What a column holds."""

    NUMBER = "numbers"
    TEXT = "text"
    LIST = "a whole point in each cell"
    ROW_NUMBER = "row numbers"
    OTHER = "neither numbers nor text"


class Selection(NamedTuple):
    """Columns by their position from 0. `names` are those of the coordinates."""

    coordinates: list[int]
    label: int | None
    names: list[str] | None


class Columns:
    """The columns of one table."""

    def __init__(self, source: Source, kinds: list[Kind], names: list[str] | None) -> None:
        check_limits(source, (0, len(kinds)))
        self._source = source
        self.kinds = kinds
        self.names = names
        self._positions = {name: column for column, name in enumerate(names or ())}
        self._doubted: set[int] = set()
        self._repeated = {name for name, count in Counter(names or ()).items() if count > 1}

    def describe(self, *columns: int) -> str:
        """Such as "column 3 ('age')", counted from 1."""
        entries = [
            f"{column + 1} ({self.names[column][:40]!r})"
            if self.names and self.names[column]
            else f"{column + 1}"
            for column in columns[:_MAX_LISTED]
        ]
        more = f" and {len(columns) - _MAX_LISTED} more" if len(columns) > _MAX_LISTED else ""
        return f"column{'s' * (len(columns) > 1)} {', '.join(entries)}{more}"

    def select(self, options: ReadOptions) -> Selection:
        """Apply the options, infer what they leave open, and say what was inferred."""
        label = None if options.label_column is None else self._find(str(options.label_column))
        if options.columns is not None:
            chosen = [column for column in self._parse(options.columns) if column != label]
        elif not (chosen := self._sole_list(label)):
            chosen = [column for column in self._holding(Kind.NUMBER) if column != label]
        is_list = any(self.kinds[column] is Kind.LIST for column in chosen)
        if is_list and len(chosen) > 1:
            raise UsageError(f"{self._source.name}: --columns takes one list column, or numbers")
        if self.names and options.expected_names is not None and not is_list:
            chosen = self._match_names(chosen, options.expected_names, options.columns is not None)
        if not chosen:
            raise self._source.error("no column of numbers is left to be the coordinates")
        rest = sorted(set(range(len(self.kinds))) - {*chosen, label})
        if label is None:
            label = self._sole_text(rest, options)
        if options.columns is None:
            self._report(chosen, [column for column in rest if column != label])
        names = [self.names[column] for column in chosen] if self.names and not is_list else None
        return Selection(chosen, label, names)

    def _holding(self, kind: Kind) -> list[int]:
        return [column for column, held in enumerate(self.kinds) if held is kind]

    def _sole_list(self, label: int | None) -> list[int]:
        lists = [column for column in self._holding(Kind.LIST) if column != label]
        if len(lists) > 1:
            raise self._source.error(f"{self.describe(*lists)} hold lists: pick one with --columns")
        return lists

    def _sole_text(self, rest: list[int], options: ReadOptions) -> int | None:
        texts = [column for column in rest if self.kinds[column] is Kind.TEXT]
        named = [column for column in texts if self._is_named_like_label(column)]
        for candidates in (texts, named):
            if len(candidates) == 1:
                self._source.note(f"took {self.describe(*candidates)} as labels")
                return candidates[0]
        if texts and options.columns is None and options.role == "data":
            raise self._source.error(
                f"{self.describe(*texts)} hold text: pick the labels with --label-column, "
                "or the coordinates with --columns"
            )
        return None

    def _report(self, chosen: list[int], skipped: list[int]) -> None:
        for kind in Kind:
            if columns := [column for column in skipped if self.kinds[column] is kind]:
                self._source.note(f"skipped {self.describe(*columns)}, holding {kind.value}")
        for column in filter(self._is_named_like_label, chosen):
            self.doubt(column, "is named like a label")

    def _is_named_like_label(self, column: int) -> bool:
        return self.names is not None and self.names[column].lower() in LABEL_NAMES

    def doubt(self, column: int, reason: str) -> None:
        """Say that a column was kept as a coordinate, though it may well be none."""
        if column in self._doubted:
            return
        self._doubted.add(column)
        self._source.note(
            f"{self.describe(column)} {reason}, but was read as a coordinate: "
            f"if it is not one, pass --label-column {self._spelling(column)}"
        )

    def _spelling(self, column: int) -> str:
        """What to type for a column: its number, unless that is some column's name."""
        if self.names and str(column + 1) in self._positions:
            return repr(self.names[column])
        return str(column + 1)

    def _match_names(self, chosen: list[int], expected: Sequence[str], explicit: bool) -> list[int]:
        """The columns with the expected names. Under other names, --columns gives the order."""
        assert self.names is not None
        given = [self.names[column] for column in chosen]
        if given == list(expected) or (explicit and sorted(given) != sorted(expected)):
            return chosen
        for name in expected:
            if name not in self._positions or name in self._repeated:
                raise self._source.error(
                    f"the index has a column {name!r}, and this header has "
                    f"{'several' if name in self._repeated else 'none'} of that name: "
                    "rename the columns, or give them in the index's order with --columns"
                )
        return [self._positions[name] for name in expected]

    def _parse(self, specification: str) -> list[int]:
        items = [specification] if specification in self._positions else specification.split(",")
        columns = [column for item in items for column in self._expand(item.strip())]
        if twice := [column for column, count in Counter(columns).items() if count > 1]:
            raise UsageError(f"--columns names {self.describe(*twice)} more than once")
        return columns

    def _expand(self, item: str) -> Iterable[int]:
        span = re.fullmatch(r"([0-9]+)-([0-9]*)", item)
        if not span or item in self._positions:
            return [self._find(item)]
        first, last = self._numbered(span[1]), self._numbered(span[2] or "-1")
        if first > last:
            raise UsageError(f"--columns {item} runs backwards: put the smaller number first")
        return range(first, last + 1)

    def _find(self, item: str) -> int:
        if item in self._repeated:
            raise UsageError(f"{self._source.name}: several columns are {item!r}: give a number")
        return self._positions[item] if item in self._positions else self._numbered(item)

    def _numbered(self, item: str) -> int:
        width = len(self.kinds)
        if re.fullmatch(r"-?[0-9]{1,9}", item) and 1 <= abs(number := int(item)) <= width:
            return number - 1 if number > 0 else width + number
        named = f"it has {self.describe(*range(width))}" if self.names else "it has no header"
        raise UsageError(
            f"{self._source.name}: there is no column {item!r}: "
            f"columns count from 1 to {width}, and {named}"
        )


def array_tables(
    source: Source, arrays: Iterable[np.ndarray], options: ReadOptions
) -> Iterator[Table]:
    """Blocks of a bare array as tables, cut down to the columns that the options pick."""
    if options.columns is None and options.label_column is None:
        yield from map(Table, arrays)
        return
    selection = None
    for array in map(np.atleast_2d, arrays):
        if array.ndim > 2:
            raise UsageError(
                f"{source.name}: its points are {spell_shape(array.shape[1:])} and have no "
                "columns to pick: drop --columns and --label-column"
            )
        if selection is None:
            selection = Columns(source, [Kind.NUMBER] * array.shape[1], None).select(options)
        source.require_memory(array.nbytes)
        labels = None if selection.label is None else spell_numbers(array[:, selection.label])
        yield Table(array.take(selection.coordinates, axis=1), labels)


def spell_numbers(numbers: np.ndarray) -> list[str]:
    """Numbers as labels: an id stored as 17.0 is "17"."""
    return [text.removesuffix(".0") for text in numbers.astype(str).tolist()]
