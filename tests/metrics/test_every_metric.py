"""Each named metric, by each way in and through each update, against scikit-learn and SciPy."""

import json
import pickle
from typing import NamedTuple

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from support import cli, oracles
from support.named_metrics import MAPPED, NAMES, distance_table, points_for
from support.samples import sparse_rows

import nnsembed
from nnsembed.cli import nearest as nearest_command
from nnsembed.index import source

pytestmark = pytest.mark.filterwarnings("error")

COUNT = 600


class Case(NamedTuple):
    metric: str
    points: np.ndarray
    queries: np.ndarray
    table: np.ndarray
    own_table: np.ndarray  # Its diagonal is inf.
    radius: float


@pytest.fixture(scope="module", params=NAMES)
def case(request):
    metric = request.param
    points, queries = np.split(points_for(metric, COUNT + 120), [COUNT])
    table, own = (distance_table(metric, each, points) for each in (queries, points))
    np.fill_diagonal(own, np.inf)
    least = np.sort(table, axis=None)
    return Case(metric, points, queries, table, own, float(least[700:702].mean()))


@pytest.fixture(scope="module", params=["build", "load", "pickle", "shards", "large"])
def index(request, case, tmp_path_factory):
    way, path = request.param, tmp_path_factory.mktemp("metric") / "index"
    if way == "shards":
        nnsembed.build(case.points, metric=case.metric, shards=3, output=path)
        return nnsembed.load(path)
    with pytest.MonkeyPatch.context() as patch:
        if way == "large":
            patch.setattr(source, "LARGE_BYTES", 0)
        built = nnsembed.build(case.points, metric=case.metric, expect=1000)
    if way == "pickle":
        return pickle.loads(pickle.dumps(built))
    if way == "build":
        return built
    built.save(path)
    return nnsembed.load(path)


def within(table, radius):
    return np.where(table <= radius, table, np.inf)


def test_the_nearest_points(case, index):
    oracles.assert_exact(index.query(case.queries, exact=True), case.table)
    oracles.assert_exact(index.query(case.queries[0], exact=True), case.table[:1])
    assert index.query(case.queries[:0]).ids.shape == (0, 10)
    np.testing.assert_array_equal(index.points(index.ids), case.points)
    assert index.info()["metric"] == case.metric


def test_a_range_is_in_the_metrics_own_units(case, index):
    found = index.query(case.queries, within=case.radius, exact=True)
    oracles.assert_exact(found, within(case.table, case.radius))
    assert (found.ids >= 0).sum() == 701


def test_a_point_at_the_distance_that_was_reported_is_in_range(case, index):
    radii = index.query(case.queries, 4, exact=True).distances[:, -1]
    found = index.pairs(case.queries, within=radii, exact=True)
    np.testing.assert_array_equal(found.ids, np.argsort(case.table)[:, :4].ravel())


def test_the_graph_the_pairs_and_the_components(case, index):
    oracles.assert_exact(index.neighbour_graph(3, exact=True), case.own_table)
    radius = np.sort(case.own_table, axis=None)[599:601].mean()
    is_linked, found = case.own_table <= radius, index.pairs(within=radius, exact=True)
    assert sorted(zip(found.queries, found.ids, strict=True)) == [
        *zip(*np.nonzero(np.triu(is_linked)), strict=True)
    ]
    _, parts = connected_components(is_linked)
    least = np.unique(parts, return_index=True)[1][parts]
    np.testing.assert_array_equal(index.components(within=radius, exact=True), least)


@pytest.mark.parametrize("method", ["auto", "scan", "boxes", "ivf", "graph", "forest"])
def test_every_method_delivers_its_recall(case, method):
    options = {"metric": case.metric, "method": method}
    kept = nnsembed.build(case.points, expect=1000, **options).query(case.queries)
    for found in kept, nnsembed.nearest(case.points, case.queries, **options):
        oracles.assert_honest(found, case.table)
        assert oracles.recall(found.ids, case.table) >= 0.93


def test_one_step_with_no_queries(case):
    found = nnsembed.nearest(case.points, k=4, metric=case.metric, exact=True)
    oracles.assert_exact(found, case.own_table)


def test_groups_and_filters(case):
    groups, own = np.arange(COUNT) % 7, np.arange(len(case.queries)) % 7
    index = nnsembed.build(case.points, metric=case.metric, groups=groups, expect=1000)
    found = index.query(case.queries, groups=own, group="same", exact=True)
    oracles.assert_exact(found, np.where(own[:, None] == groups, case.table, np.inf))
    found = index.query(case.queries, allow=groups < 2, exact=True)
    oracles.assert_exact(found, np.where(groups < 2, case.table, np.inf))
    best = np.sort([case.table[:, groups == each].min(axis=1) for each in range(7)], axis=0).T
    found = index.query(case.queries, 3, one_per_group=True, exact=True)
    np.testing.assert_allclose(found.distances, best[:, :3], rtol=1e-5)


@pytest.mark.parametrize("shards", [None, 2])
@pytest.mark.parametrize("method", ["auto", "ivf"])
def test_updates_keep_the_distance(case, method, shards, tmp_path):
    """The added points are longer than any before, and the first ones' spread still counts."""
    first, path = case.points[:560], tmp_path / "index"
    points = np.vstack([first, case.points[560:] * (1 if case.metric == "haversine" else 9)])
    table = distance_table(case.metric, case.queries, points, fitted_to=first)
    options = {"method": method, "shards": shards, "output": shards and path, "expect": 1000}
    index = nnsembed.build(first, metric=case.metric, **options)
    index.add(points[560:])
    oracles.assert_exact(index.query(case.queries, exact=True), table)
    index.remove(removed := np.unique(table.argmin(axis=1))[:15])
    table[:, removed] = np.inf
    for update in (lambda _: None), (lambda _: None), nnsembed.Index.compact:
        update(index)
        oracles.assert_exact(index.query(case.queries, exact=True), table)
        assert oracles.recall(index.query(case.queries).ids, table) >= 0.93
        index.save(path)
        index = nnsembed.load(path)


def test_a_factor_holds_in_the_metrics_own_units(case):
    index = nnsembed.build(case.points, metric=case.metric, method="boxes")
    if case.metric == "inner-product":
        with pytest.raises(nnsembed.UsageError, match=r"^c has no meaning"):
            index.query(case.queries, c=2)
        return
    for c in 1.2, 4, 1e200:
        found = index.query(case.queries, c=c)
        oracles.assert_honest(found, case.table)
        assert (found.distances <= c * oracles.least(case.table, 10) * (1 + 1e-9)).all()


def test_info_gives_distances_in_the_metrics_own_units(case):
    facts = nnsembed.build(case.points, metric=case.metric).info()
    table = case.own_table
    if case.metric == "inner-product":  # They are those of a query of length 1.
        table = table / np.linalg.norm(case.points, axis=1, keepdims=True)
    typical = np.median(oracles.least(table, 10)[:, -1])
    assert facts["neighbour_distances"]["k=10"] == pytest.approx(typical, rel=0.35)


@pytest.mark.parametrize("metric", MAPPED[:2] + MAPPED[4:6])
def test_sparse_rows(metric, tmp_path):
    points, queries = np.split(sparse_rows(230, 200).astype(float), [200])
    points[:, 0], queries[:, 0] = np.arange(1, 201) / 200, 0.1
    index = nnsembed.build(sparse.csr_array(points[:190]), metric=metric)
    index.add(sparse.csr_array(points[190:]))
    index.save(tmp_path / "index")
    index, table = nnsembed.load(tmp_path / "index"), distance_table(metric, queries, points)
    assert index.info()["sparse"] == (metric != "correlation")
    for asked in queries, sparse.csr_array(queries):
        oracles.assert_exact(index.query(asked, exact=True), table)
    radius = np.sort(table, axis=None)[99:101].mean()
    oracles.assert_exact(index.query(queries, within=radius, exact=True), within(table, radius))


@pytest.fixture
def files(case, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("points.npy", case.points)
    np.save("queries.npy", case.queries)


def assert_written(outcome, table, k):
    rows = np.array(outcome.rows(), float)
    np.testing.assert_array_equal(rows[:, 2], np.argsort(table)[:, :k].ravel())
    np.testing.assert_allclose(rows[:, 3], oracles.least(table, k).ravel(), rtol=1e-5)


@pytest.mark.usefixtures("files")
def test_the_commands(case):
    metric, exactly = ["--metric", case.metric], ["-k", 3, "--exact"]
    cli.run("build", "points.npy", *metric, "--calibrate", "queries.npy").succeeded()
    for command in ["query", "index.msgpack"], ["nearest", "points.npy", *metric]:
        assert_written(cli.run(*command, "queries.npy", *exactly), case.table, 3)
        assert_written(cli.run(*command, "--self", *exactly), case.own_table, 3)
        in_range = cli.run(*command, "queries.npy", "--within", case.radius, "--check", 50)
        assert len(in_range.rows()) == 701
        assert "recall 1.000" in in_range.stderr
    facts = json.loads(cli.run("info", "index.msgpack", "--json").succeeded().stdout)
    assert facts["metric"] == case.metric


@pytest.mark.usefixtures("files")
def test_check_counts_the_misses(case):
    command = "nearest", "points.npy", "queries.npy", "--metric", case.metric, "--method", "ivf"
    outcome = cli.run(*command, "--effort", 1, "--check", 1000)
    ids = np.array(outcome.rows(), float)[:, 2].astype(int).reshape(-1, 10)
    assert f"recall {oracles.recall(ids, case.table):.3f}" in outcome.stderr


@pytest.mark.usefixtures("files")
def test_data_that_is_read_part_by_part(case, monkeypatch):
    np.savetxt("points.csv", case.points, delimiter=",")
    monkeypatch.setattr(nearest_command, "WHOLE_BYTES", 0)
    monkeypatch.setattr(nearest_command, "HELD_BYTES", 2000)
    monkeypatch.setattr(source, "LARGE_BYTES", 0)
    metric, exactly = ["--metric", case.metric], ["queries.npy", "-k", 3, "--exact"]
    assert_written(cli.run("nearest", "points.csv", *metric, *exactly), case.table, 3)
    cli.run("build", "points.csv", *metric, "--expect", 1000).succeeded()
    assert_written(cli.run("query", "index.msgpack", *exactly), case.table, 3)
