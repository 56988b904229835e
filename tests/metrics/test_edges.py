"""The metrics' names and parameters, the points that strain them, and what they refuse."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse
from scipy.spatial import distance
from sklearn.metrics import DistanceMetric
from support import cli, oracles
from support.named_metrics import MAPPED, distance_table, points_for
from support.samples import gaussian

import nnsembed
from nnsembed import DataError, NnsembedWarning, UsageError
from nnsembed.storage.container import read_document

pytestmark = pytest.mark.filterwarnings("error")

POINTS, QUERIES = np.split(points_for("cosine", 130), [120])
COVARIANCE = np.cov(gaussian(20, 6, seed=5).T)
SCIPY_ALIASES = (
    "euclid eu e cityblock cblock cb c chebychev cheby cheb ch pnorm mi m cos co mahal mah "
    "sqeuclid sqe se s"
)


@pytest.mark.parametrize("alias", SCIPY_ALIASES.split())
def test_scipys_aliases(alias):
    found = nnsembed.nearest(POINTS, QUERIES, metric=alias, exact=True)
    spread = {
        "mahalanobis": {"VI": np.linalg.inv(np.cov(POINTS.T))},
        "seuclidean": {"V": POINTS.var(axis=0, ddof=1)},
    }.get(nnsembed.build(POINTS, metric=alias).info()["metric"], {})
    oracles.assert_exact(found, distance.cdist(QUERIES, POINTS, alias, **spread))


@pytest.mark.parametrize("alias", ["l1", "l2", "infinity", "p"])
def test_scikit_learns_aliases(alias):
    exponent = {"p": 3} if alias == "p" else {}
    table = DistanceMetric.get_metric(alias, **exponent).pairwise(QUERIES, POINTS)
    oracles.assert_exact(nnsembed.nearest(POINTS, QUERIES, metric=alias, **exponent), table)


@pytest.mark.parametrize(
    ("metric", "parameters"),
    [
        ("mahalanobis", {"V": COVARIANCE}),
        ("mahalanobis", {"VI": COVARIANCE}),
        ("mahalanobis", {"VI": np.cov(gaussian(4, 6).T)}),
        ("seuclidean", {"V": np.arange(1.0, 7)}),
        ("minkowski", {"p": 3, "w": np.arange(1.0, 7)}),
    ],
)
def test_given_parameters(metric, parameters):
    found = nnsembed.nearest(POINTS, QUERIES, metric=metric, metric_params=parameters)
    table = DistanceMetric.get_metric(metric, **parameters).pairwise(QUERIES, POINTS)
    oracles.assert_exact(found, table)


@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("metric", ["cosine", "inner-product"])
def test_zero_rows(metric, layout):
    points, queries = (np.pad(each, ((0, 2), (0, 90))) for each in (POINTS[:20], QUERIES))
    index, table = (
        nnsembed.build(layout(points), metric=metric),
        distance_table(metric, queries, points),
    )
    found = index.query(layout(queries), 22, exact=True)
    np.testing.assert_allclose(found.distances, np.sort(table), rtol=1e-5)
    for radius in 0, 0.5, 1:
        counts = np.bincount(index.pairs(queries, within=radius).queries, minlength=len(queries))
        np.testing.assert_array_equal(counts, (table <= radius).sum(axis=1))


@pytest.mark.parametrize("dtype", ["u1", "i1", "i8", "f2", "f4"])
@pytest.mark.parametrize("metric", [name for name in MAPPED if name != "haversine"])
def test_narrow_dtypes_do_not_overflow(metric, dtype):
    values = np.random.default_rng(0).integers(0, 256, (130, 24)).astype(dtype)
    points, queries = np.split(values, [120])
    table = distance_table(metric, queries, points, points.astype(float))
    oracles.assert_exact(nnsembed.nearest(points, queries, metric=metric, exact=True), table)


def test_whole_inner_products_stay_whole():
    points, queries = np.split(np.random.default_rng(0).integers(-3, 4, (330, 5)), [300])
    table = -queries @ points.T
    found = nnsembed.build(points, metric="ip").pairs(queries, within=-12, exact=True)
    assert len(found.ids) == (table <= -12).sum()
    np.testing.assert_array_equal(found.distances, table[found.queries, found.ids])


def test_inner_products_of_lengths_far_apart():
    lengths = 10.0 ** np.random.default_rng(0).uniform(-3, 3, (120, 1))
    points = np.abs(POINTS) * lengths
    queries = -np.abs(QUERIES)  # The shortest points are then the best.
    found = nnsembed.nearest(points, queries, metric="ip", exact=True)
    oracles.assert_exact(found, -queries @ points.T)


@pytest.mark.parametrize("metric", ["mahalanobis", "seuclidean", "correlation"])
def test_a_large_offset_costs_no_digits(metric):
    points, queries = POINTS + 1e9, QUERIES + 1e9
    table = distance_table(metric, queries - 1e9, points - 1e9)
    oracles.assert_exact(nnsembed.nearest(points, queries, metric=metric, exact=True), table)


def test_places_a_millimetre_apart_across_the_date_line():
    places = [0.7, np.pi] + 1.6e-10 * gaussian(60, 2)
    places[:, 1] -= 2 * np.pi * (places[:, 1] > np.pi)
    found = nnsembed.nearest(places[:50], places[50:], metric="haversine", exact=True)
    oracles.assert_exact(found, distance_table("haversine", places[50:], places[:50]))


def test_multiples_of_a_point_are_at_cosine_distance_zero():
    points = np.vstack([POINTS, 3 * POINTS, 0.7 * POINTS])
    least = nnsembed.build(points, metric="cosine").components(within=0, exact=True)
    np.testing.assert_array_equal(least, np.tile(np.arange(120), 3))


def test_mahalanobis_is_a_norm_and_so_takes_a_guarantee():
    index = nnsembed.build(POINTS, metric="mahalanobis", radius=0.3)
    table = distance_table("mahalanobis", queries := POINTS + 0.001, POINTS)
    found = index.query(queries, near=True)
    oracles.assert_honest(found, table)
    assert (found.distances <= 0.6).mean() >= 0.93


def test_degrees_draw_a_warning():
    with pytest.warns(NnsembedWarning, match="multiply degrees by pi/180"):
        nnsembed.build([[48.9, 2.3], [51.5, 0]], metric="haversine")


def test_only_a_mapped_metric_is_a_feature_of_the_file(tmp_path):
    for metric, features in ("manhattan", []), ("cosine", ["metric"]):
        nnsembed.build(POINTS, metric=metric).save(tmp_path / "index")
        assert read_document(tmp_path / "index", {"nnsembed-index": 3})["features"] == features


@pytest.mark.parametrize(
    ("options", "kind", "cause"),
    [
        ({"metric": "jaccard"}, UsageError, "must be one of euclidean, "),
        ({"metric": len}, UsageError, "must be one of"),
        ({"metric": "cosine", "p": 3}, UsageError, "p does not apply to metric='cosine'"),
        ({"metric": "l1", "p": 3}, UsageError, "p does not apply to metric='manhattan'"),
        ({"metric": "cosine", "norm": "schatten"}, UsageError, "compares vectors"),
        ({"metric": "cosine", "weights": np.ones(6)}, UsageError, "weights does not apply"),
        ({"metric": "cosine", "transform": "unit"}, UsageError, "transform does not apply"),
        ({"metric": "cosine", "radius": 1}, UsageError, "radius needs a norm"),
        ({"metric": "cosine", "metric_params": {"V": 1}}, UsageError, "takes none"),
        ({"metric": "cosine", "metric_params": [1]}, UsageError, "must be a dict"),
        ({"metric": "haversine"}, DataError, "takes 2 columns"),
        ({"metric": "mah", "metric_params": {"V": np.eye(5)}}, DataError, r"shape \(6, 6\)"),
        ({"metric": "mah", "metric_params": {"V": np.ones((6, 6))}}, DataError, "not positive"),
        ({"metric": "mah", "metric_params": {"VI": -np.eye(6)}}, DataError, "semidefinite"),
    ],
)
def test_options_with_no_meaning_are_refused(options, kind, cause):
    with pytest.raises(kind, match=cause):
        nnsembed.build(POINTS, **options)


@pytest.mark.parametrize(
    ("metric", "points", "cause"),
    [
        ("correlation", [[1, 2], [3, 3]], "row 1 is constant"),
        ("mahalanobis", [[1, 2], [3, 2], [4, 2]], "variance in column 1 is 0"),
        ("mahalanobis", [[1, 2], [2, 4], [4, 8]], "covariance is not positive definite"),
        ("seuclidean", [[1, 2]], "variance in column 0 is 0"),
        ("cosine", [[1, 2], [1e200, 0]], "row 1 holds a value beyond"),
    ],
)
def test_points_with_no_distance_are_refused(metric, points, cause):
    with pytest.raises(DataError, match=cause):
        nnsembed.build(points, metric=metric)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"p": 1}, "p does not apply"),
        ({"near": True}, "use k=1, within=R"),
        ({"within": -1}, "0 or more"),
    ],
)
def test_requests_with_no_meaning_are_refused(options, cause):
    with pytest.raises(UsageError, match=cause):
        nnsembed.build(POINTS, metric="cosine").query(QUERIES, **options)


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("points.npy", POINTS)
    np.save("queries.npy", QUERIES)
    np.savetxt("covariance.csv", COVARIANCE, delimiter=",")


@pytest.mark.usefixtures("files")
def test_a_covariance_from_a_file():
    flags = "--metric", "mahalanobis", "--covariance", "covariance.csv", "-k", 1
    rows = np.array(cli.run("nearest", "points.npy", "queries.npy", *flags).rows(), float)
    table = distance.cdist(QUERIES, POINTS, "mahalanobis", VI=np.linalg.inv(COVARIANCE))
    np.testing.assert_allclose(rows[:, 3], table.min(axis=1), rtol=1e-5)


@pytest.mark.usefixtures("files")
@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--metric cosine --p 2", "--p does not apply to --metric cosine"),
        ("--metric cosine --radius 1", "query with -k 1 --within R"),
        ("--covariance covariance.csv", "applies with --metric mahalanobis only"),
        ("--metric hamming", "must be one of"),
    ],
)
def test_flags_with_no_meaning_are_refused(flags, cause):
    assert cause in cli.run("build", "points.npy", *flags.split()).refusal(2)


@pytest.mark.usefixtures("files")
@pytest.mark.parametrize("metric", ["inner-product", "mahalanobis", "cosine"])
def test_bench_measures_under_the_metric(metric):
    command = "bench", "points.npy", "queries.npy", "--metric", metric, "--json", "figures.json"
    assert metric in cli.run(*command).succeeded().stdout
    assert json.loads(Path("figures.json").read_text())["problem"]["metric"] == metric
