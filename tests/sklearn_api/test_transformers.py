import importlib
import sys

import numpy as np
import pytest
from sklearn.cluster import DBSCAN
from sklearn.datasets import make_blobs
from sklearn.neighbors import KNeighborsClassifier, KNeighborsTransformer
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks
from support import oracles
from support.samples import gaussian, matrices_of

from nnsembed import UsageError
from nnsembed.sklearn import MazurEmbedding, NeighborsTransformer


def nuclear(left, right):
    return np.linalg.norm((left - right).reshape(2, 3), "nuc")


# Our options, and those that give scikit-learn the same distance.
WEIGHTS = np.array([1, 2, 0.5, 0, 3, 1])
NORMS = [
    ({"p": 2.7}, {"p": 2.7}),
    ({"p": np.inf}, {"metric": "chebyshev"}),
    ({"p": 3, "weights": WEIGHTS}, {"p": 3, "metric_params": {"w": WEIGHTS}}),
    ({"norm": "schatten", "p": 1, "shape": (2, 3)}, {"metric": nuclear, "algorithm": "brute"}),
]


@pytest.fixture(scope="module")
def blobs():
    return make_blobs(60, 6, centers=3, center_box=(-2.5, 2.5), random_state=0)


@parametrize_with_checks(
    [NeighborsTransformer(p=3), NeighborsTransformer(mode="connectivity"), MazurEmbedding(p=4)]
)
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("mode", ["distance", "connectivity"])
@pytest.mark.parametrize(("ours", "theirs"), NORMS)
def test_the_graph_is_that_of_kneighbors_transformer(blobs, mode, ours, theirs):
    points, _ = blobs
    queries = np.vstack([points[:5], gaussian(5, 6)])
    found = NeighborsTransformer(n_neighbors=4, mode=mode, **ours).fit(points).transform(queries)
    peer = KNeighborsTransformer(n_neighbors=4, mode=mode, **theirs)
    expected = peer.fit(points).transform(queries)
    assert (type(found), found.shape) == (type(expected), expected.shape)
    np.testing.assert_array_equal(found.indptr, expected.indptr)
    np.testing.assert_array_equal(found.indices, expected.indices)
    np.testing.assert_allclose(found.data, expected.data, rtol=oracles.TOLERANCE)


def test_the_diagonal_is_stored_as_explicit_zeros(blobs):
    graph = NeighborsTransformer(n_neighbors=3).fit_transform(blobs[0])
    assert graph.nnz == 60 * 4
    np.testing.assert_array_equal(graph.indices[::4], np.arange(60))
    assert not graph.data[::4].any()


@pytest.mark.parametrize(("ours", "theirs"), NORMS)
def test_a_classifier_predicts_as_it_does_alone(blobs, ours, theirs):
    (train, test), (classes, _) = (np.split(part, [40]) for part in blobs)
    pipeline = make_pipeline(
        NeighborsTransformer(**ours), KNeighborsClassifier(metric="precomputed", weights="distance")
    )
    alone = KNeighborsClassifier(weights="distance", **theirs).fit(train, classes)
    found = pipeline.fit(train, classes).predict_proba(test)
    np.testing.assert_allclose(found, alone.predict_proba(test), atol=1e-6)


@pytest.mark.parametrize(("ours", "theirs"), NORMS[::3])
def test_dbscan_clusters_as_it_does_alone(ours, theirs):
    points, _ = make_blobs(45, 6, centers=3, cluster_std=0.8, random_state=0)
    pipeline = make_pipeline(
        NeighborsTransformer(n_neighbors=20, **ours), DBSCAN(eps=3, metric="precomputed")
    )
    expected = DBSCAN(eps=3, **theirs).fit_predict(points)
    assert expected.max() == 2
    np.testing.assert_array_equal(pipeline.fit_predict(points), expected)


def test_the_requested_recall_is_delivered():
    points, queries = np.split(gaussian(6100, 8), [6000])
    table = oracles.distance_table(queries, points, 3)
    options = {"p": 3, "method": "graph", "recall": 0.5, "n_jobs": -1}
    transformer = NeighborsTransformer(n_neighbors=9, **options).fit(points)
    rough = transformer.transform(queries).indices.reshape(100, 10)
    exact = transformer.set_params(recall=1).transform(queries).indices.reshape(100, 10)
    assert 0.48 <= oracles.recall(rough, table) < oracles.recall(exact, table) == 1


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"mode": "weights"}, "mode must be"),
        ({"n_neighbors": 0}, "n_neighbors must be"),
        ({"n_neighbors": 60}, "61 neighbours, but only 60"),
        ({"p": 0}, "p must be"),
    ],
)
def test_bad_options_are_named(blobs, options, cause):
    with pytest.raises(UsageError, match=cause):
        NeighborsTransformer(**options).fit_transform(blobs[0])


def test_vectors_are_embedded_about_their_median(blobs):
    points, _ = blobs
    transformer = MazurEmbedding(p=5, q=1.5).fit(points[:41])
    expected = oracles.mazur_vectors(points - np.median(points[:41], axis=0), 5, 1.5)
    np.testing.assert_allclose(transformer.transform(points), expected, atol=1e-9)
    assert transformer.get_feature_names_out().tolist() == [f"mazurembedding{i}" for i in range(6)]


def test_flat_rows_are_embedded_as_matrices(blobs):
    points, _ = blobs
    transformer = MazurEmbedding(norm="schatten", p=4, shape=(2, 3)).fit(points)
    centred = points.reshape(-1, 2, 3) - transformer.embedding_.shift
    expected = oracles.mazur_matrices(centred, 4, 2).reshape(points.shape)
    np.testing.assert_allclose(transformer.transform(points), expected, atol=1e-8)


def test_a_missing_scikit_learn_is_named_with_its_cure(monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn", None)
    monkeypatch.delitem(sys.modules, "nnsembed.sklearn")
    with pytest.raises(ImportError, match=r'scikit-learn.*pip install "\.\[sklearn\]"'):
        importlib.import_module("nnsembed.sklearn")


@pytest.mark.parametrize("kind", ["symmetric", "hermitian"])
def test_both_take_stacks_of_matrices_as_they_take_flat_rows(kind):
    stack = matrices_of(kind, 40, 3, 3)
    rows, options = stack.reshape(40, 9), {"norm": "schatten", "p": 1}
    transformer = NeighborsTransformer(n_neighbors=2, **options).fit(stack)
    nearest = np.sort(oracles.distance_table(stack, stack, 1))[:, :3]
    for points in (stack, rows):
        np.testing.assert_allclose(transformer.transform(points).data, nearest.ravel(), rtol=1e-5)
    images = MazurEmbedding(**options).fit_transform(stack)
    np.testing.assert_array_equal(
        images, MazurEmbedding(shape=(3, 3), **options).fit_transform(rows)
    )
    with pytest.raises(ValueError, match="features"):
        transformer.transform(stack[:, :2, :2])
