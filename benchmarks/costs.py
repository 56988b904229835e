"""The table of costs beside the clock, and the table that would fit this machine best."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple
from unittest import mock

import numpy as np
from scipy.optimize import least_squares

import nnsembed
from benchmarks import datasets
from benchmarks.rows import Row, at_most
from benchmarks.workbench import Case, Workbench
from nnsembed import costs as table
from nnsembed.arrays import Lists
from nnsembed.bench.report import figure
from nnsembed.bench.scoring import Problem
from nnsembed.bench.timing import interleaved, timed
from nnsembed.embeddings.mazur import MazurMap
from nnsembed.methods.boxes.search import Boxes
from nnsembed.methods.graph.search import GraphSearch
from nnsembed.methods.graph.settings import Settings
from nnsembed.methods.ivf.search import IvfSearch
from nnsembed.methods.scan.search import Scan
from nnsembed.model.leaf_join import LeafJoin, joining_cost
from nnsembed.model.sorting import sorting_cost
from nnsembed.planning.job import Job
from nnsembed.planning.method import Builder, Method, Methods
from nnsembed.planning.plans import Batch, Request
from nnsembed.spaces.collection import Collection

_CASES = [
    Case("fashion", 4),
    Case("rootsift", 2),
    Case("rootsift", 3),
    Case("text", 1),
    Case("cov12", 1, "schatten"),
    Case("cube3", 2),
    Case("flights8", 4),
]
_REQUEST = Request(10, 0.95)
_LOW_DIMENSION = 32
_BATCH, _CANDIDATES = 10_000, 60
_FANOUT, _LIST_LENGTH = 6, 24
_PRIOR = 0.25  # It holds an entry that the timings say little about near its present value.


class Observation(NamedTuple):
    what: str
    predict: Callable[[], float]  # It reads the table anew each time.
    measured: float  # in nanoseconds


def costs(bench: Workbench) -> Iterator[Row]:
    """The planner's predictions beside the clock. The ratio is the larger over the smaller."""
    observations = []
    for each in _observations(bench):
        observations.append(each)
        ratio = (predicted := each.predict()) / each.measured
        ours, clock = (f"{figure(ns / 1000)} us" for ns in (predicted, each.measured))
        yield Row(each.what, ours, f"the clock: {clock}", max(ratio, 1 / ratio), at_most(2))
    entries = "\n".join(f"    {name} = {value:.3g}" for name, value in refit(observations).items())
    bench.notes.append(f"These entries of nnsembed/costs.py would fit better:\n\n{entries}")


def refit(observations: list[Observation]) -> dict[str, float]:
    """Minimise the squared logarithms of the errors. Return the entries that move by a tenth."""
    present = {name: value for name, value in vars(table).items() if name.startswith("NS_")}

    def entries(logarithms: np.ndarray) -> dict[str, float]:
        return dict(zip(present, np.exp(logarithms) * [*present.values()], strict=True))

    def errors(logarithms: np.ndarray) -> np.ndarray:
        with mock.patch.dict(vars(table), entries(logarithms)):
            ratios = [each.predict() / each.measured for each in observations]
        return np.append(np.log(ratios), _PRIOR * logarithms)

    best = least_squares(errors, np.zeros(len(present)), diff_step=1e-3, x_scale=1.0).x
    return {
        name: value for name, value in entries(best).items() if abs(value / present[name] - 1) > 0.1
    }


def _observations(bench: Workbench) -> Iterator[Observation]:
    for case in _CASES:
        for what, predict, measured in observe(bench.problem(case)):
            yield Observation(f"{case}, {what}", predict, measured)
    points, queries = datasets.tfidf()
    snapshot = nnsembed.build(points, p=1)._whole("query")
    postings = snapshot.segments[0].methods.built[0]
    yield _query("`tfidf`, p=1, a query", postings, snapshot.recipe.space.check(queries))


def observe(problem: Problem) -> Iterator[Observation]:
    """Time each step that the planner prices, for the methods that suit the problem."""
    space, queries = problem.space, problem.queries
    collection = Collection.of(space, problem.points).with_copies_merged(1)
    builder = Builder(Methods(collection), Job(sample=queries, is_kept=False), 1)
    rows = Lists.of_rows(np.tile(np.arange(100), (len(queries), 1)))
    measuring = partial(collection.distances, queries, rows)
    yield _timed("a true distance", lambda: space.distance_cost, measuring, len(rows.items))
    embedding = partial(MazurMap.fit(space, collection.sample()).apply, queries)
    yield _timed("an embedding", lambda: space.embedding_cost, embedding, len(queries))
    yield _query("brute force, one query", Scan(collection), queries[:1])
    yield _query("brute force, in a batch", Scan(collection, batch=64), queries[:64])
    if collection.points[0].size <= _LOW_DIMENSION:
        boxes, seconds = timed(partial(Boxes.build, builder))
        assert boxes
        yield Observation("growing boxes", partial(_build_cost, Boxes, builder), 1e9 * seconds)
        yield _query("a query on boxes", boxes, queries)
        return
    encoding = partial(Scan.encoded, collection, 1)
    yield _timed("encoding", partial(_build_cost, Scan, replace(builder, job=Job())), encoding, 1)
    yield Observation("sorting", partial(sorting_cost, collection), 1e9 * timed(builder.sort)[1])
    builder.methods = builder.methods.followed_by(scan := Scan.build(builder))
    yield _query("a scan of codes", scan, queries[:200])
    batch = replace(builder, job=builder.job._replace(queries=_BATCH))
    ivf, seconds = timed(partial(IvfSearch.build, batch))
    yield Observation("filling lists", partial(_build_cost, IvfSearch, batch), 1e9 * seconds)
    for effort in (8, 32):
        yield _list_scan(ivf, effort, queries)
    yield _join(collection, builder)
    graph, seconds = timed(partial(GraphSearch.build, builder))
    yield Observation("building a graph", partial(_build_cost, GraphSearch, builder), 1e9 * seconds)
    for effort in (4, 16):
        yield _walk(graph, effort, queries)


def _build_cost(kind: type[Method], builder: Builder) -> float:
    estimate = kind.estimate(builder)
    assert estimate
    return estimate.build


def _query(what: str, method: Method, queries: np.ndarray) -> Observation:
    earlier = Methods(method.collection)

    def predict() -> float:
        plan = method.plan(_REQUEST, earlier)
        assert plan
        return plan.cost

    search = partial(earlier.followed_by(method).search, _REQUEST, Batch(queries))
    return _timed(what, predict, search, len(queries))


def _list_scan(ivf: IvfSearch, effort: int, queries: np.ndarray) -> Observation:
    rank = partial(ivf.lists.rank, queries, effort, _CANDIDATES)
    ranked = rank()
    predict = partial(ivf.lists.cost, ranked.lists.mean(), ranked.members.mean(), _CANDIDATES)
    return _timed(f"a scan of {effort} lists", predict, rank, len(queries))


def _join(collection: Collection, builder: Builder) -> Observation:
    join = LeafJoin.fit(collection, builder.rng, 1)

    def run() -> None:
        assignments = join.assign(join.overlap(_FANOUT), 1)
        join.neighbours(assignments, _LIST_LENGTH, _LIST_LENGTH, 1, builder.progress)

    predict = partial(joining_cost, collection, _FANOUT, _LIST_LENGTH)
    return Observation("a join of leaves", predict, 1e9 * timed(run)[1])


def _walk(graph: GraphSearch, effort: int, queries: np.ndarray) -> Observation:
    """A calibration stores its costs, so the walk is priced anew from what it counts."""
    walker, request = graph.walker, _REQUEST._replace(effort=effort)
    setting = Settings(walker, graph.calibration, None).for_request(request, np.inf)
    assert setting
    search = partial(walker.search, 10, setting, Batch(queries))
    predict = partial(walker.cost, setting.attempts[0].walk, search().answers.evaluations.mean())
    return _timed(f"a walk at effort {effort}", predict, search, len(queries))


def _timed(
    what: str, predict: Callable[[], float], task: Callable[[], object], count: int
) -> Observation:
    return Observation(what, predict, 1e9 * interleaved([task], 3)[0] / count)
