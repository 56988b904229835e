"""The queries of a command, with their labels and groups, in blocks as they arrive."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

from nnsembed import formats
from nnsembed.cli import options
from nnsembed.cli.inputs import matching
from nnsembed.errors import DataError, NnsembedError, UsageError
from nnsembed.formats.parts import is_live, name_of
from nnsembed.index.rows import Tags
from nnsembed.planning.plans import FEWEST_AUDITED, Askers, Request
from nnsembed.spaces import Space
from nnsembed.spaces.sparse_rows import stacked
from nnsembed.storage.mapping import input_name

_JOINED_BYTES = 1 << 26


@dataclass(frozen=True)
class Queries:
    points: Any  # They have been checked.
    tags: Tags = Tags()  # noqa: RUF009 (it is immutable)

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, part: slice) -> Self:
        part, (labels, groups) = slice(*part.indices(len(self))[:2]), self.tags
        labels = None if labels is None else labels.only(part, keeps_guess=True)
        return type(self)(self.points[part], Tags(labels, None if groups is None else groups[part]))

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        if len(parts) == 1:
            return parts[0]
        return cls(
            stacked([part.points for part in parts]), Tags.joined([part.tags for part in parts])
        )

    def asking(self, request: Request) -> Request:
        return request._replace(askers=Askers(self.tags.groups))


@dataclass(frozen=True)
class QueryFile:
    """The argument QUERIES, and how it is to be read."""

    path: str
    reading: formats.ReadOptions
    groups: str | None  # This file lists their groups.
    groups_flag: str = "--groups"

    def blocks(
        self, space: Space, columns: list[str] | None, request: Request
    ) -> Iterator[Queries]:
        needs_groups = bool(request.rule and request.rule.group)
        if self.groups is not None and not needs_groups:
            raise UsageError(f"{self.groups_flag} applies with --group same or --group other only")
        return self._blocks(space, columns, needs_groups)

    def count(self, space: Space, columns: list[str] | None) -> int | None:
        """Read it once just for that, unless it cannot be read again."""
        if self.path == "-" or is_live(self.path):
            return None
        shapes = (table.values.shape for table in self._tables(space, columns))
        return sum(shape[0] if len(shape) > 1 else 1 for shape in shapes)

    def _tables(self, space: Space, columns: list[str] | None) -> Iterator[formats.Table]:
        reading = matching(self.reading._replace(role="queries"), space, columns)
        return formats.stream_points(self.path, reading)

    def _blocks(
        self, space: Space, columns: list[str] | None, needs_groups: bool
    ) -> Iterator[Queries]:
        listed = (
            None if self.groups is None else formats.read_groups(self.groups, self.reading.encoding)
        )
        count = 0
        for table in self._tables(space, columns):
            with options.blaming(self.path):
                points = space.check(table.values, count)
            groups = table.groups if listed is None else listed[count : count + len(points)]
            count += len(points)
            if needs_groups and groups is None:
                raise UsageError(
                    f"--group needs the groups of {name_of(self.path)}: "
                    f"pass {self.groups_flag} FILE, or --group-column"
                )
            if listed is not None and count > len(listed):
                raise self._miscounted(len(listed), "more")
            labels = table.encoded_labels() if len(table.labels or ()) == len(points) else None
            yield Queries(points, Tags(labels, groups if needs_groups else None))
        if listed is not None and count < len(listed):
            raise self._miscounted(len(listed), str(count))

    def _miscounted(self, groups: int, queries: str) -> DataError:
        return DataError(
            f"{input_name(self.groups or '')} has {groups} groups, but {name_of(self.path)} has "
            f"{queries} points: give one group a line, with no header"
        )


def in_large_blocks(batches: Iterable[Queries]) -> Iterator[Queries]:
    """Join a file's blocks, so that few audits speak for many queries.

    A small block stays with those before, up to twice the size, since it may be the last. What was
    read before an error is not lost.
    """
    held, size = list[Queries](), 0
    try:
        for queries in batches:
            if size >= _JOINED_BYTES * (1 if len(queries) >= FEWEST_AUDITED else 2):
                whole, held, size = Queries.joined(held), [], 0
                yield whole
            held.append(queries)
            size += queries.points.nbytes
    except (NnsembedError, OSError):
        yield from [Queries.joined(held)] if held else []
        raise
    yield from [Queries.joined(held)] if held else []
