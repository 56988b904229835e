"""Text tables with a column for each point, as R and tables of gene counts have."""

from collections.abc import Callable, Iterator

from nnsembed.errors import UsageError
from nnsembed.formats.columns.kinds import Column, Kind
from nnsembed.formats.columns.lookup import Columns
from nnsembed.formats.joining import gathered
from nnsembed.formats.source import Source
from nnsembed.formats.table import ReadOptions, Table
from nnsembed.spaces.tables import first_feature


def columns_as_points(
    source: Source, read_rows: Callable[[ReadOptions], Iterator[Table]], options: ReadOptions
) -> Iterator[Table]:
    """The header names the points, and what would have been the labels names the coordinates."""
    if options.insists_on("group_column"):
        raise UsageError(f"{source.name}: its columns are the points: pass --groups FILE")
    source.is_transposed = True
    unmatched = options._replace(
        group_column=None, expected_names=None, expected_shape=None, labelled=None
    )
    values, names, labels, *_ = gathered(source, read_rows(unmatched))
    if not values.size:
        return
    if names and labels is None and options.first_row is None:
        source.note(f"took {names[0][:40]!r} as a coordinate: if not, pass --first-row header")
    expected = options.expected_names
    source.choice, source.schema = "its columns", frozenset(names) if names else None
    if names and expected and first_feature(expected) is None:
        rows = Columns(source, [Column(name, Kind.NUMBER) for name in names])
        values = values[rows.matched(list(range(len(names))), expected, explicit=False)]
        names = list(expected)
    yield Table(values.T, None if options.labelled is False else labels, names)
