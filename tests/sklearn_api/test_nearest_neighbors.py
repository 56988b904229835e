import inspect
import pickle

import numpy as np
import pytest
from scipy import sparse
from sklearn import neighbors
from sklearn.exceptions import NotFittedError
from sklearn.utils.estimator_checks import parametrize_with_checks
from support import oracles
from support.named_metrics import distance_table, points_for
from support.samples import gaussian, natural, sparse_rows

from nnsembed import UsageError
from nnsembed.index import source
from nnsembed.index.segment import Segment
from nnsembed.sklearn import NearestNeighbors, NeighborsTransformer

ROUNDING = 1e-12  # scikit-learn may put a point this far from itself.
OPTIONS = [
    {},
    {"p": 3, "algorithm": "kd_tree", "leaf_size": 5},
    {"p": None, "metric_params": {"p": 1.5, "w": np.arange(1.0, 7)}},
    {"metric": "l1"},
    {"metric": "chebyshev"},
    {"metric": "cosine", "p": 1},
    {"metric": "correlation"},
    {"metric": "sqeuclidean"},
    {"metric": "haversine"},
    {"metric": "mahalanobis", "metric_params": {"VI": np.cov(gaussian(20, 6).T)}},
    {"metric": "seuclidean", "metric_params": {"V": np.arange(1.0, 7)}},
]


@parametrize_with_checks([NearestNeighbors(), NearestNeighbors(metric="cosine", recall=1)])
def test_estimator_checks(estimator, check):
    check(estimator)


def test_it_has_scikit_learns_keywords_and_defaults():
    theirs = neighbors.NearestNeighbors
    assert theirs().get_params().items() <= NearestNeighbors().get_params().items()
    for name in "kneighbors", "kneighbors_graph", "radius_neighbors", "radius_neighbors_graph":
        own, due = (
            [(each.name, each.default) for each in signature.parameters.values()]
            for signature in map(
                inspect.signature, (getattr(NearestNeighbors, name), getattr(theirs, name))
            )
        )
        assert own == due


def assert_same_graph(found, expected):
    assert (type(found), found.shape) == (type(expected), expected.shape)
    found, expected = found.sorted_indices(), expected.sorted_indices()
    np.testing.assert_array_equal(found.indptr, expected.indptr)
    np.testing.assert_array_equal(found.indices, expected.indices)
    np.testing.assert_allclose(found.data, expected.data, oracles.TOLERANCE, ROUNDING)


def assert_same_answers(ours, theirs, queries):
    radius = 1.001 * np.median(theirs.kneighbors(queries)[0])
    for name, options in [
        ("kneighbors", {}),
        ("kneighbors", {"n_neighbors": 1}),
        ("radius_neighbors", {"radius": radius, "sort_results": True}),
    ]:
        found, due = (getattr(each, name)(queries, **options) for each in (ours, theirs))
        for own, expected in zip(found, due, strict=True):
            assert (own.dtype, own.shape) == (expected.dtype, expected.shape)
            for row, expected_row in zip(own, expected, strict=True):
                assert row.dtype == expected_row.dtype
                np.testing.assert_allclose(row, expected_row, oracles.TOLERANCE, ROUNDING)
        indices = getattr(ours, name)(queries, *[*options.values()][:1], return_distance=False)
        np.testing.assert_array_equal(np.hstack(indices), np.hstack(due[1]))
        size = dict([*options.items()][:1])
        for mode in {}, {"mode": "distance"}:
            assert_same_graph(
                *(
                    getattr(each, f"{name}_graph")(queries, **size, **mode)
                    for each in (ours, theirs)
                )
            )


@pytest.mark.parametrize("asked", ["queries", "none", "the points"])
@pytest.mark.parametrize("options", OPTIONS, ids=lambda options: str(options)[:40])
def test_at_recall_one_it_gives_scikit_learns_answers(options, asked):
    points, queries = np.split(points_for(options.get("metric"), 230), [200])
    ours = NearestNeighbors(recall=1, **options).fit(points)
    theirs = neighbors.NearestNeighbors(**options).fit(points)
    assert_same_answers(ours, theirs, {"queries": queries, "the points": points.copy()}.get(asked))
    assert ours.n_samples_fit_ == theirs.n_samples_fit_
    if "metric" not in options:
        assert ours.effective_metric_ == theirs.effective_metric_


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_sparse_rows_also_after_pickling(metric):
    rows = np.abs(sparse_rows(130, 200).astype(float))
    rows[:, :2] = 1 + np.random.default_rng(0).random((130, 2))
    points, queries = map(sparse.csr_matrix, np.split(rows, [100]))
    ours = pickle.loads(pickle.dumps(NearestNeighbors(metric=metric).fit(points)))
    theirs = neighbors.NearestNeighbors(metric=metric).fit(points)
    assert_same_answers(ours, theirs, queries)
    assert_same_answers(ours, theirs, None)


def test_copies_are_neighbours_and_a_point_is_not_its_own():
    fitted = NearestNeighbors(n_neighbors=2, radius=0).fit([[0.0], [0], [0], [5]])
    assert fitted.kneighbors()[1].tolist() == [[1, 2], [0, 2], [0, 1], [0, 1]]
    assert [*map(list, fitted.radius_neighbors()[1])] == [[1, 2], [0, 2], [0, 1], []]
    assert fitted.radius_neighbors_graph(mode="distance").nnz == 6


def test_each_query_may_have_a_radius_of_its_own():
    points, radii = gaussian(80, 2), np.linspace(0, 1, 80)
    found = NearestNeighbors().fit(points).radius_neighbors_graph(points + 0.1, radii)
    table = oracles.distance_table(points + 0.1, points, 2)
    np.testing.assert_array_equal(found.toarray(), table <= radii[:, None])


@pytest.mark.parametrize("metric", ["euclidean", "manhattan", "chebyshev"])
def test_the_float_below_a_distance_leaves_that_point_out(metric):
    points = np.random.default_rng(0).normal(size=(300, 3))
    search = NearestNeighbors(metric=metric, recall=1).fit(points)
    third = search.kneighbors(n_neighbors=3)[0][:, -1]
    for radii, count in (third, 3), (np.nextafter(third, 0), 2):
        assert {len(row) for row in search.radius_neighbors(radius=radii)[1]} == {count}


@pytest.mark.parametrize(
    ("metric", "spread"), [("seuclidean", np.ones(3)), ("mahalanobis", np.eye(3))]
)
@pytest.mark.parametrize("row", [0, 500])
def test_a_fill_value_costs_the_other_points_no_digits(metric, spread, row):
    points = np.random.default_rng(0).normal(size=(1000, 3))
    queries, points[row, 0] = points[1:101] + 0.01, 9.97e36
    search = NearestNeighbors(metric=metric, metric_params={"V": spread}, recall=1).fit(points)
    true = np.linalg.norm(queries[:, None] - points, axis=2).argsort()[:, :5]
    np.testing.assert_array_equal(search.kneighbors(queries)[1], true)


def test_a_run_of_single_queries_builds_few_indexes(monkeypatch):
    points, queries = np.split(gaussian(800, 4), [500])
    builds, build = [], Segment.build
    monkeypatch.setattr(Segment, "build", lambda *given: builds.append(1) or build(*given))
    fitted = NearestNeighbors(recall=1).fit(points)
    ids = np.vstack([fitted.kneighbors([query], return_distance=False) for query in queries])
    assert oracles.recall(ids, oracles.distance_table(queries, points, 2)) == 1
    assert len(builds) <= 7
    copy = pickle.loads(pickle.dumps(fitted))
    np.testing.assert_array_equal(copy.kneighbors(queries)[1], ids)


@pytest.mark.parametrize("asks_for_own", [True, False])
def test_a_large_job_delivers_the_recall(asks_for_own):
    points = natural(12_000, 48)
    fitted = NearestNeighbors(n_neighbors=10, n_jobs=1).fit(points)
    distances, ids = fitted.kneighbors(points if asks_for_own else points + 0.01)
    table = oracles.distance_table(points[::60] + (0 if asks_for_own else 0.01), points, 2)
    assert oracles.recall(ids[::60], table) >= 0.93
    np.testing.assert_allclose(distances[::60], np.take_along_axis(table, ids[::60], 1), rtol=1e-5)


def test_data_too_large_for_one_segment(monkeypatch):
    monkeypatch.setattr(source, "LARGE_BYTES", 0)
    points, queries = np.split(gaussian(230, 4), [200])
    ours, theirs = NearestNeighbors(recall=1).fit(points), neighbors.NearestNeighbors().fit(points)
    assert_same_answers(ours, theirs, queries)


@pytest.mark.parametrize(
    ("ask", "cause"),
    [
        (lambda fitted: fitted.kneighbors(n_neighbors=9), "n_neighbors < n_samples_fit"),
        (lambda fitted: fitted.kneighbors([[0, 0]], 10), "n_neighbors <= n_samples_fit"),
        (lambda fitted: fitted.kneighbors(n_neighbors=0), "n_neighbors must be"),
        (lambda fitted: fitted.radius_neighbors(radius=-1), "radius must be"),
        (lambda fitted: fitted.kneighbors_graph(mode="ones"), "mode must be"),
        (lambda fitted: fitted.set_params(recall=2).kneighbors(), "recall must be"),
        (lambda fitted: fitted.set_params(algorithm="lsh").fit([[0]]), "algorithm must be"),
        (lambda fitted: fitted.set_params(metric="precomputed").fit([[0]]), "metric must be"),
    ],
)
def test_bad_options_are_named(ask, cause):
    with pytest.raises(UsageError, match=cause):
        ask(NearestNeighbors().fit(gaussian(9, 2)))


def test_it_must_be_fitted_first():
    for ask in NearestNeighbors().kneighbors, NearestNeighbors().radius_neighbors:
        with pytest.raises(NotFittedError):
            ask()


@pytest.mark.parametrize("options", OPTIONS, ids=lambda options: str(options)[:40])
def test_the_transformer_takes_the_same_metrics(options):
    options = {key: options[key] for key in options.keys() & {"metric", "p", "metric_params"}}
    points, queries = np.split(points_for(options.get("metric"), 90), [80])
    assert_same_graph(
        NeighborsTransformer(**options).fit(points).transform(queries),
        neighbors.KNeighborsTransformer(**options).fit(points).transform(queries),
    )


def test_the_inner_product_has_negative_distances_and_radii():
    points, queries = np.split(points_for("ip", 90), [80])
    fitted, table = (
        NearestNeighbors(metric="ip").fit(points),
        distance_table("inner-product", queries, points),
    )
    np.testing.assert_allclose(fitted.kneighbors(queries)[0], oracles.least(table, 5))
    np.testing.assert_array_equal(fitted.radius_neighbors_graph(queries, -9).toarray(), table <= -9)
