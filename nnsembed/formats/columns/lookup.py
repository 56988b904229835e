"""Columns by name and by number, in flags and in messages."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence

from nnsembed.errors import UsageError
from nnsembed.formats.columns.kinds import Column, Kind
from nnsembed.formats.source import Source
from nnsembed.formats.stacks import check_limits

_MAX_LISTED = 6


class Columns(list[Column]):
    """The columns of one table. Nested fields come last, so that they shift no number."""

    def __init__(self, source: Source, columns: list[Column]) -> None:
        check_limits(source, (0, len(columns)))
        super().__init__(columns)
        self.source = source
        self.names = None if columns[0].name is None else [each.name or "" for each in columns]
        self._width = sum(column.parent is None for column in columns)
        self._positions = {name: column for column, name in enumerate(self.names or ())}
        self._repeated = {name for name, count in Counter(self.names or ()).items() if count > 1}
        self._doubted: set[int] = set()

    def holding(self, *kinds: Kind) -> list[int]:
        return [at for at, column in enumerate(self) if column.kind in kinds]

    def has_all(self, names: Sequence[str]) -> bool:
        return all(name in self._positions for name in names)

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

    def doubt(self, column: int, reason: str) -> None:
        """Say that a column was kept as a coordinate, though it may well be none."""
        if column in self._doubted:
            return
        self._doubted.add(column)
        is_a_name = self.names and str(column + 1) in self._positions
        spelling = repr(self[column].name) if is_a_name else str(column + 1)
        role = "point" if self.source.is_transposed else "coordinate"
        self.source.note(
            f"{self.describe(column)} {reason}, but was read as a {role}: "
            f"if it is not one, pass --label-column {spelling}"
        )

    def matched(self, chosen: list[int], expected: Sequence[str], explicit: bool) -> list[int]:
        """The columns with the expected names. Under other names, --columns gives the order."""
        given = [self[column].name or "" for column in chosen]
        if given == list(expected) or (explicit and sorted(given) != sorted(expected)):
            return chosen
        for name in expected:
            if name in self._positions and name not in self._repeated:
                continue
            count = "several" if name in self._repeated else "none"
            if self.source.is_part:
                raise self.source.error(
                    f"the points before it have a column {name!r}, and it has {count} of that "
                    "name: parts need the same columns"
                )
            if self.source.is_transposed:
                raise self.source.error(
                    f"the index has a coordinate {name!r}, and this table has {count} of that "
                    "name among its rows: rename them"
                )
            raise self.source.error(
                f"the index has a column {name!r}, and this header has {count} of that name: "
                "rename the columns, or give them in the index's order with --columns"
            )
        return [self._positions[name] for name in expected]

    def parse(self, specification: str) -> list[int]:
        """What --columns names. A field of fields stands for the lists, else numbers, in it."""
        items = [specification] if specification in self._positions else specification.split(",")
        named = [column for item in items for column in self._expand(item.strip())]
        columns = [inner for column in named for inner in self._inside(column)]
        if twice := [column for column, count in Counter(columns).items() if count > 1]:
            raise UsageError(f"--columns names {self.describe(*twice)} more than once")
        return columns

    def find(self, item: str) -> int:
        if item in self._repeated:
            raise UsageError(f"{self.source.name}: several columns are {item!r}: give a number")
        return self._positions[item] if item in self._positions else self._numbered(item)

    def _inside(self, column: int) -> list[int]:
        if self[column].kind is Kind.GROUP:
            prefix = f"{self[column].name}."
            for kind in (Kind.LIST, Kind.UNREAD, Kind.NUMBER):
                held = [at for at in self.holding(kind) if self[at].parent]
                if inner := [at for at in held if (self[at].name or "").startswith(prefix)]:
                    return inner
        return [column]

    def _expand(self, item: str) -> Iterable[int]:
        span = re.fullmatch(r"([0-9]+)-([0-9]*)", item)
        if not span or item in self._positions:
            return [self.find(item)]
        first, last = self._numbered(span[1]), self._numbered(span[2] or "-1")
        if first > last:
            raise UsageError(f"--columns {item} runs backwards: put the smaller number first")
        return range(first, last + 1)

    def _numbered(self, item: str) -> int:
        if re.fullmatch(r"-?[0-9]{1,9}", item):
            number = int(item)
            if number and -self._width <= number <= len(self):
                return number - 1 if number > 0 else self._width + number
        named = f"it has {self.describe(*range(len(self)))}" if self.names else "it has no header"
        raise UsageError(
            f"{self.source.name}: there is no column {item!r}: "
            f"columns count from 1 to {len(self)}, and {named}"
        )
