"""Each method, by each way in, for each request and layout, against brute force."""

import json

import numpy as np
import pytest
from scipy import sparse
from support import cli, oracles
from support.layouts import LAYOUTS
from support.samples import definite_matrices, gaussian, matrices_of, natural, sparse_rows

import nnsembed
from nnsembed import Neighbours, UsageError
from nnsembed.methods import choosable
from nnsembed.sklearn import NeighborsTransformer

pytestmark = pytest.mark.filterwarnings("error")

METHODS = list(choosable())
APPROXIMATE = [name for name, kind in choosable().items() if not kind.is_exact]
COUNT, P = 1200, 3
POINTS, QUERIES = np.split(gaussian(COUNT + 150, 5).astype(np.float32), [COUNT])
TABLE = oracles.distance_table(QUERIES, POINTS, P)
OWN_TABLE = oracles.distance_table(POINTS, POINTS, P) + np.diag(np.full(COUNT, np.inf))
RADIUS = float(np.median(np.sort(TABLE)[:, 8]))
ALLOWED = np.flatnonzero(np.arange(COUNT) % 3 > 0)
REQUESTS = {
    "default": {},
    "k": {"k": 30, "recall": 0.9},
    "effort": {"effort": 16},
    "exact": {"k": 3, "exact": True},
    "c": {"c": 1.1},
    "within": {"within": RADIUS},
    "allow": {"allow": ALLOWED},
    "all three": {"k": 4, "within": RADIUS, "allow": ALLOWED},
    "self": {"k": 5},
}


def assert_served(found, method, table, options):
    if "allow" in options:
        table = np.where(np.isin(np.arange(COUNT), options["allow"]), table, np.inf)
    table = np.where(table <= options.get("within", np.inf), table, np.inf)
    oracles.assert_honest(found, table)
    k = options.get("k", COUNT if "within" in options else 10)
    true, width = np.sort(table)[:, :k], found.ids.shape[1]
    if "c" in options:
        assert (found.distances <= options["c"] * true * (1 + 1e-9)).all()
        return
    reach = np.where(np.isfinite(true), true, 0).max(axis=1, keepdims=True) * (1 + 1e-9)
    recall = (found.distances[:, :k] <= reach).sum() / np.isfinite(true).sum()
    is_exact = method not in APPROXIMATE or options.get("exact")
    assert width <= k
    assert recall >= (1 if is_exact else options.get("recall", 0.95) - 0.02)


def ask(index, queries, options):
    return index.neighbour_graph(**options) if queries is None else index.query(queries, **options)


def by_command(command, queries, options):
    flags = ["--self"] if queries is None else ["queries.npy"]
    for name, value in options.items():
        flag = "-k" if name == "k" else f"--{name}"
        flags += [flag] if value is True else [flag, "allowed.txt" if name == "allow" else value]
    rows = np.array(cli.run(*command, *flags).rows(), float)
    places = tuple((rows[:, :2] - [0, 1]).T.astype(int))
    shape = len(POINTS if queries is None else queries), places[1].max() + 1
    ids, distances = np.full(shape, -1), np.full(shape, np.inf)
    ids[places], distances[places] = rows[:, 2], rows[:, 3]
    # The text has nine digits, so the checks get the oracle's own distances, once they agree.
    table = OWN_TABLE if queries is None else TABLE
    true = np.where(ids < 0, np.inf, np.take_along_axis(table, ids, axis=1))
    np.testing.assert_allclose(distances, true, rtol=1e-7)
    return Neighbours(ids, true, None)


@pytest.fixture(scope="module", params=METHODS)
def ways(request, tmp_path_factory):
    """The method, its folder, and a function from queries and options to answers for each way."""
    method, folder = request.param, tmp_path_factory.mktemp("ways")
    np.save(folder / "points.npy", POINTS)
    np.save(folder / "queries.npy", QUERIES)
    np.savetxt(folder / "allowed.txt", ALLOWED, "%d")
    flags, options = ["--p", P, "--method", method], {"p": P, "method": method}
    cli.run("build", folder / "points.npy", *flags, "-o", folder / "index").succeeded()
    grown = nnsembed.build(POINTS[:1100], **options)
    grown.add(POINTS[1100:])
    indexes = {
        "build": nnsembed.build(POINTS, **options),
        "segments": grown,
        "shards": nnsembed.build(POINTS, shards=2, output=folder / "shards", **options),
    }
    assert {index.info()["method"] for index in indexes.values()} == {method}
    assert grown.info()["segments"] == 2
    functions = {
        **{way: lambda *asked, on=index: ask(on, *asked) for way, index in indexes.items()},
        "nearest": lambda queries, asked: nnsembed.nearest(POINTS, queries, **options, **asked),
        "query command": lambda *asked: by_command(["query", "index"], *asked),
        "nearest command": lambda *asked: by_command(["nearest", "points.npy", *flags], *asked),
    }
    return method, folder, functions


@pytest.mark.parametrize("name", REQUESTS)
@pytest.mark.parametrize(
    "way", ["build", "segments", "shards", "nearest", "query command", "nearest command"]
)
def test_every_request_by_every_way(ways, way, name, monkeypatch):
    (method, folder, functions), options = ways, REQUESTS[name]
    monkeypatch.chdir(folder)
    queries, table = (None, OWN_TABLE) if name == "self" else (QUERIES, TABLE)
    assert_served(functions[way](queries, options), method, table, options)


@pytest.mark.parametrize("way", ["build", "shards", "nearest"])
def test_a_forced_method_is_the_one_that_answers(ways, way):
    """Only the scan compares a query with every point, and sparse rows bound them all."""
    method, _, functions = ways
    compared = functions[way](QUERIES, {}).distance_evaluations.mean()
    assert compared == COUNT if method == "scan" else compared < 0.8 * COUNT


@pytest.mark.parametrize("method", METHODS)
def test_every_method_in_scikit_learn(method):
    transformer = NeighborsTransformer(n_neighbors=9, p=P, method=method).fit(POINTS)
    graph = transformer.transform(QUERIES)
    found = Neighbours(graph.indices.reshape(-1, 10), graph.data.reshape(-1, 10), None)
    assert transformer.index_.info()["method"] == method
    assert_served(found, method, TABLE, {})


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_of_queries_and_masks(ways, layout):
    _, _, functions = ways
    laid_out, mask = LAYOUTS[layout], np.isin(np.arange(COUNT), ALLOWED)
    for way in ("build", "segments", "shards"):
        for queries in (QUERIES, QUERIES[0]):
            found = functions[way](laid_out(queries), {"allow": laid_out(mask)})
            oracles.assert_same(found, functions[way](queries, {"allow": mask}))


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("method", METHODS)
def test_every_layout_of_points(method, layout):
    points, queries = LAYOUTS[layout](POINTS[:200]), LAYOUTS[layout](QUERIES)
    index = nnsembed.build(points, p=P, method=method, calibrate=queries)
    assert_served(index.query(queries), method, TABLE[:, :200], {})
    assert_served(nnsembed.nearest(points, queries, p=P, method=method), method, TABLE[:, :200], {})


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_of_complex_matrices(layout):
    points, queries = np.split(matrices_of("complex", 330, 2, 2), [300])
    found = nnsembed.nearest(
        *map(LAYOUTS[layout], (points, queries)), norm="schatten", p=1, method="graph"
    )
    assert_served(found, "graph", oracles.distance_table(queries, points, 1), {})


@pytest.mark.parametrize("count", [1, 2, 13, 40])
@pytest.mark.parametrize("method", METHODS)
def test_every_method_on_very_few_points(method, count):
    index = nnsembed.build(POINTS[:count], p=P, method=method)
    oracles.assert_exact(index.query(QUERIES, 50), TABLE[:, :count])
    oracles.assert_honest(index.query(QUERIES, 1, effort=1), TABLE[:, :count])


@pytest.mark.parametrize("method", METHODS)
def test_every_method_on_sparse_input(method):
    points, queries = np.split(sparse_rows(230, 32), [200])
    index = nnsembed.build(sparse.csr_array(points), p=P, method=method)
    assert (index.info()["method"], index.info()["sparse"]) == (method, method == "postings")
    found = index.query(sparse.csr_array(queries), exact=True)
    oracles.assert_exact(found, oracles.distance_table(queries, points, P))


@pytest.mark.parametrize("method", [name for name in METHODS if name != "postings"])
def test_every_method_keeps_the_guarantee(method):
    index = nnsembed.build(POINTS[:600], p=P, method=method, radius=0.02)
    facts = index.info()
    assert (facts["method"], facts["guarantee"]["method"]) == (method, "forest")
    assert (facts["bytes"]["graph"] > 0) == (method == "graph")
    assert np.mean(index.query(POINTS[:200] + 0.01, near=True).ids >= 0) >= 0.93
    assert_served(index.query(QUERIES), method, TABLE[:, :600], {})


@pytest.mark.parametrize(
    ("points", "options", "cause"),
    [
        (gaussian(9, 33), {"method": "boxes"}, "at most 32 columns"),
        (gaussian(9, 3), {"method": "boxes", "p": 0.5}, "p of at least 1"),
        (gaussian(9, 3) * 1e-300, {"method": "boxes"}, "does not suit these points"),
        (gaussian(9, 2, 2), {"method": "boxes", "norm": "schatten"}, "takes vectors"),
        (gaussian(9, 2, 2), {"method": "postings", "norm": "schatten"}, "vectors only"),
        (definite_matrices(9, 2), {"method": "graph", "norm": "riemann"}, "exact bounds"),
        (definite_matrices(9, 2), {"method": "forest", "norm": "riemann"}, "exact bounds"),
        (gaussian(9, 3), {"method": "near"}, "must be one of auto, "),
        (gaussian(9, 3), {"method": ["scan"]}, "must be one of auto, "),
    ],
)
def test_a_method_that_cannot_serve_is_refused(points, options, cause):
    for way in (nnsembed.build, nnsembed.nearest):
        with pytest.raises(UsageError, match=cause):
            way(points, **options)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"expect": 0}, "expect must be"),
        ({"expect": "many"}, "expect must be"),
        ({"method": "postings", "radius": 1}, "needs dense points"),
    ],
)
def test_a_plan_with_no_meaning_is_refused(options, cause):
    with pytest.raises(UsageError, match=cause):
        nnsembed.build(POINTS, **options)


def test_a_large_job_gets_an_approximate_method_unforced(tmp_path):
    """So many queries are sampled with a stride, to calibrate on."""
    points, queries = np.split(natural(75_000, 48), [15_000])
    np.save(tmp_path / "points.npy", points)
    np.save(tmp_path / "queries.npy", queries)
    files = tmp_path / "points.npy", tmp_path / "queries.npy", "-o", tmp_path / "found.npz"
    figures = json.loads(cli.run("nearest", *files, "--p", 3, "--stats").succeeded().stderr)
    assert figures["distance_evaluations"] < len(points) / 10
    ids = np.load(tmp_path / "found.npz")["ids"][7::200]
    assert oracles.recall(ids, oracles.distance_table(queries[7::200], points, 3)) >= 0.93
