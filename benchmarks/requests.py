"""What other requests cost beside the plain one: filters, ranges and high recall."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from benchmarks.rows import Row, at_most, time_row
from benchmarks.workbench import HEADLINE_P, NATURAL_SETS, Case, Workbench
from nnsembed.bench.subject import Subject
from nnsembed.bench.timing import interleaved

_SHARES = 0.01, 0.05, 0.2, 0.5
_SELF_REPEATS = 20


def filters(bench: Workbench) -> Iterator[Row]:
    """`--allow`, `--within` and `--recall 0.995`, each against the nearest plain request."""
    for data in NATURAL_SETS:
        yield from _filter_rows(case := Case(data, HEADLINE_P), bench.subject(case))


def _filter_rows(case: Case, subject: Subject) -> Iterator[Row]:
    def row(what: str, ours: Callable[[], object], name: str, plain: Callable[[], object]) -> Row:
        first, second = interleaved([ours, plain], 7)
        return time_row(f"{case}, {what}", first, name, second, at_most(3))

    for share in _SHARES:
        mask = np.random.default_rng(0).random(len(subject.index)) < share
        listed = _batch(subject, allow=np.flatnonzero(mask))
        yield row(f"`--allow` {share:.0%}", listed, "no filter", _batch(subject))
        yield row(
            f"a mask of {share:.0%}, one query a call",
            _singly(subject, allow=mask),
            "no filter",
            _singly(subject),
        )
    queries, index = subject.problem.queries, subject.index
    radius = float(np.median(subject.query(queries, exact=True).distances[:, -1]))
    in_range = partial(index.query, queries, within=radius, threads=1)
    k = round((in_range().ids >= 0).sum() / len(queries))
    yield row(
        "`--within` the median tenth distance",
        in_range,
        f"k={k}",
        partial(index.query, queries, k, threads=1),
    )
    yield row(
        "`--recall 0.995`", _batch(subject, recall=0.995), "0.99", _batch(subject, recall=0.99)
    )


def calls(bench: Workbench) -> Iterator[Row]:
    """One query a call, and `--self`, each for a query against a query in a batch."""
    for data in NATURAL_SETS:
        subject = bench.subject(case := Case(data, HEADLINE_P))
        index, count = subject.index, len(subject.problem.queries)
        singly, batch = interleaved([_singly(subject), _batch(subject)], 9)
        yield time_row(f"{case}, one query a call", singly, "in one batch", batch, at_most(2))
        own = partial(index.neighbour_graph, case.k, threads=1)
        many = partial(subject.query, np.concatenate([subject.problem.queries] * _SELF_REPEATS))
        graph, plain = interleaved([own, many], 3)
        scaled = plain * len(index) / (count * _SELF_REPEATS)
        yield time_row(f"{case}, `--self`", graph, "as many queries", scaled, at_most(0.5))


def _batch(subject: Subject, **options: Any) -> Callable[[], object]:
    return partial(subject.query, subject.problem.queries, **options)


def _singly(subject: Subject, **options: Any) -> Callable[[], object]:
    index, problem = subject.index, subject.problem
    return lambda: [index.query(query, threads=1, **options) for query in problem.queries]
