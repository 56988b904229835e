"""What `query` and `nearest` write: neighbours or components, and figures about them."""

import time
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import click
import numpy as np

from nnsembed.cli import logs
from nnsembed.cli.answers import Answer, Answers, Search
from nnsembed.cli.check import RecallCheck
from nnsembed.cli.search_options import Mode
from nnsembed.errors import UsageError
from nnsembed.formats.writers.columns import Columns
from nnsembed.formats.writers.output import ARROW_FORMATS
from nnsembed.formats.writers.results import PADDED_FORMATS, Destination, Results
from nnsembed.index import Index
from nnsembed.index.own_points import least_connected
from nnsembed.labels import Labels
from nnsembed.parallel import blocks
from nnsembed.planning.plans import Request

_COMPONENTS_PER_BLOCK = 1 << 20


class Output(NamedTuple):
    destination: Destination
    mode: Mode
    with_query_labels: bool
    stats: bool
    check: int | None

    @classmethod
    def taken_from(cls, flags: dict[str, Any], queries: str | None) -> Self:
        """Take its flags, and refuse what could not be written."""
        mode = Mode.taken_from(flags, queries)
        path, format, no_header = map(flags.pop, ("output", "output_format", "no_header"))
        destination = Destination.of(path, format, not no_header)
        output = cls(destination, mode, *map(flags.pop, ("with_query_labels", "stats", "check")))
        if destination.format == "ivecs" and (output.with_query_labels or mode.components):
            flag = "--components" if mode.components else "--with-query-labels"
            raise UsageError(f".ivecs holds only each query's ids: for {flag}, use another format")
        if mode.components and output.check:
            raise UsageError("--check measures pairs, not components: run it with --pairs")
        return output

    def require_room(self, request: Request, points: int, queries: int) -> None:
        """A table may get few rows under a filter or a range, but arrays are padded to k."""
        if request.k and self.destination.format in PADDED_FORMATS:
            self.destination.require_room(queries, request.k)
        elif request.k and request.is_plain and request.allow is None:
            self.destination.require_room(queries, min(request.k, points - 1))

    def require_labels(self, has_labels: bool) -> None:
        if self.with_query_labels and not has_labels:
            whose = "points" if self.mode.own_points else "queries"
            raise UsageError(
                f"--with-query-labels needs {whose} that have labels: name their --label-column"
            )

    def write(self, search: Search, answers: Answers) -> None:
        check = RecallCheck(search, self.mode, self.check) if self.check else None
        figures = _Figures()
        if self.mode.components:
            self._write_components(search.index, figures.counted(answers))
        else:
            with self.destination.results(search.request.k, self.mode.pairs) as write:
                for answer in figures.counted(answers):
                    named = self._query_labels(search.index, answer)
                    labels = search.index._labels_of(answer.found.ids)
                    write(Results(answer.found, answer.numbers, labels, named))
                    if check:
                        check.offer(answer)
        report = figures.report() | {"audit": search.log.report()}
        if check:
            report["check"] = check.report()
        if self.stats:
            import json

            click.echo(json.dumps(report), err=True)

    def _query_labels(self, index: Index, answer: Answer) -> Labels | None:
        if answer.queries is None:
            has_labels, labels = bool(index._frame().label_type), None
        elif not len(answer.queries) and answer.queries.tags.labels is None:
            return Labels.encoded([]) if self.with_query_labels else None
        else:
            has_labels = (labels := answer.queries.tags.labels) is not None
        self.require_labels(has_labels)
        if self.with_query_labels or self.destination.format in ARROW_FORMATS:
            return index._labels_of(answer.numbers) if answer.queries is None else labels
        if has_labels and self.destination.format != "ivecs":
            logs.note("the queries have labels: --with-query-labels adds them to the output")
        return None

    def _write_components(self, index: Index, answers: Answers) -> None:
        ids = index.ids
        least = least_connected(ids, ((answer.found, answer.numbers) for answer in answers))
        with self.destination.table() as table:
            for part in blocks(len(ids), _COMPONENTS_PER_BLOCK):
                columns: Columns = {"id": ids[part], "component": least[part]}
                for name, named in ("label", ids), ("component_label", least):
                    if (labels := index._labels_of(named[part])) is not None:
                        columns[name] = labels
                table.write(columns)


class _Figures:
    """What `--stats` prints."""

    def __init__(self) -> None:
        self._started, self._seconds = time.perf_counter(), 0.0
        self._queries = self._neighbours = self._evaluations = 0

    def counted(self, answers: Answers) -> Iterator[Answer]:
        for answer in answers:
            self._queries += len(answer.numbers)
            self._neighbours += len(answer.found.ids)
            self._evaluations += int(np.sum(answer.found.evaluations))
            self._seconds += answer.seconds
            yield answer

    def report(self) -> dict[str, Any]:
        queries, seconds = self._queries, self._seconds
        return {
            "queries": queries,
            "neighbours": self._neighbours,
            "distance_evaluations": self._evaluations / max(queries, 1),
            "queries_per_second": round(queries / seconds, 1) if seconds else 0.0,
            "search_seconds": round(seconds, 6),
            "seconds": round(time.perf_counter() - self._started, 6),
        }
