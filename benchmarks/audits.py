"""What the audit of a batch costs, and the recall that it keeps on queries from elsewhere."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from unittest import mock

import numpy as np

import nnsembed
from benchmarks.hard_cases import MAKERS, HardCase
from benchmarks.rows import Row, at_least, at_most, time_row
from benchmarks.workbench import HEADLINE_P, NATURAL_SETS, Case, Workbench
from nnsembed.bench.peers import PeerKind, open_peers
from nnsembed.bench.peers.faiss_hnsw import FaissHnsw
from nnsembed.bench.peers.symphony_qg import SymphonyQg
from nnsembed.bench.scoring import Judge, Problem
from nnsembed.bench.subject import DEFAULT_RECALL
from nnsembed.bench.sweep import fastest, sweep
from nnsembed.bench.timing import interleaved, timed
from nnsembed.neighbours import Neighbours
from nnsembed.spaces import LpSpace

_K, _POINTS, _QUERIES, _TUNING_QUERIES, _LONE_QUERIES = 10, 30_000, 10_000, 500, 500
_MOST_SHARES = {1000: 0.2, 10_000: 0.1}  # The keys are numbers of queries.
_PEERS: list[PeerKind] = [FaissHnsw, SymphonyQg]


def audit(bench: Workbench) -> Iterator[Row]:
    """The audit's share of a batch's time, on queries that resemble the points."""
    for case in (Case(data, HEADLINE_P) for data in NATURAL_SETS):
        index, queries = bench.subject(case).index, bench.problem(case).queries
        for count, most in _MOST_SHARES.items():
            ask = partial(index.query, np.resize(queries, (count, queries.shape[1])), threads=1)
            audited, plain = interleaved([ask, partial(_unaudited, ask)], 15)
            what, share = f"{case}, {count:,} queries", 1 - plain / audited
            yield Row(what, f"{audited:.4f} s", f"no audit: {plain:.4f} s", share, at_most(most))


def _unaudited(ask: Callable[[], Neighbours]) -> None:
    with mock.patch("nnsembed.recall.approximate.FEWEST_AUDITED", math.inf):
        ask()


def hard_cases(bench: Workbench) -> Iterator[Row]:
    """Queries unlike the points, at p=2, beside peers that were tuned on the points."""
    for make in MAKERS:
        case = make(np.random.default_rng(0), _POINTS, _QUERIES)
        name = make.__name__.replace("_", " ")
        ask = partial(case.build(threads=1).query, allow=case.allowed, threads=1)
        reach = ask(case.queries, exact=True).distances[:, -1:] * (1 + 1e-9)
        got = float(np.mean(ask(case.queries).distances <= reach))
        yield Row(name, f"{got:.3f}", _peers_deliver(bench, case), got, at_least(0.93))
        step = _QUERIES // _LONE_QUERIES
        alone = np.vstack([ask(query).distances for query in case.queries[::step]])
        got = float(np.mean(alone <= reach[::step]))
        yield Row(f"{name}, one query a call", f"{got:.3f}", "", got, at_least(0.9))
        batch = partial(ask, case.queries)
        default, exact = interleaved([batch, partial(batch, exact=True)], 3)
        yield time_row(f"{name}, time", default, "`--exact`", exact, at_most(1.2))
        if effort := _least_effort(batch, reach, 1.3 * exact):
            default, least = interleaved([batch, partial(batch, effort=effort)], 3)
            yield time_row(f"{name}, time", default, f"`--effort {effort}`", least, at_most(1.3))


def _least_effort(
    batch: Callable[..., Neighbours], reach: np.ndarray, most_seconds: float
) -> int | None:
    """Find the least that reaches the default recall, unless it would take longer than that."""
    effort = 1
    while True:
        found, seconds = timed(partial(batch, effort=effort))
        if np.mean(found.distances <= reach) >= DEFAULT_RECALL:
            return effort
        if seconds > most_seconds:
            return None
        effort = math.ceil(1.25 * effort)


def _peers_deliver(bench: Workbench, case: HardCase) -> str:
    """Each peer indexes just the points that may be found, less some that it is tuned on."""
    points, queries = (each.reshape(len(each), -1) for each in (case.eligible, case.queries))
    held_out, points = np.split(np.random.default_rng(0).permutation(points), [_TUNING_QUERIES])
    space, real = LpSpace(2.0, points.shape[1]), np.ascontiguousarray(queries[::10])
    tuning, judge = (
        Judge(Problem(space, points, each, _K), nnsembed.nearest(points, each, exact=True).ids)
        for each in (held_out, real)
    )
    peers, results = open_peers(_PEERS, tuning.problem, 1, bench.store), []
    for name in peers.builds:
        methods = [method for method in peers.methods if method.name == name]
        if best := fastest(sweep(methods, tuning, [DEFAULT_RECALL]), DEFAULT_RECALL):
            ids = np.asarray(best.method.search(real, best.knob))
            results.append(f"{name}: {judge.score(ids).recall:.3f}")
    return ", ".join([*results, *(f"{name} {why}" for name, why in peers.left_out.items())])
