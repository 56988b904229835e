"""Positive definite matrices and transforms, against SciPy."""

import pickle

import numpy as np
import pytest
from scipy import linalg
from scipy.spatial.distance import cdist
from support import cli, oracles
from support.embeddings import adjoint
from support.samples import definite_matrices, gaussian, matrices_of

import nnsembed
from nnsembed import DataError, UsageError
from nnsembed.sklearn import NeighborsTransformer


def affine_table(queries, points, p):
    ratios = [[linalg.eigvalsh(point, query) for point in points] for query in queries]
    return oracles.lp_norms(np.log(ratios), p)


def each(function, stack):
    return np.array([function(matrix) for matrix in stack])


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize(("side", "count"), [(1, 50), (4, 600), (45, 30)])
@pytest.mark.parametrize("p", [1, 2, 3.5, np.inf])
def test_riemann_answers_are_exact(is_complex, side, count, p):
    points, queries = np.split(1e-25 * definite_matrices(count + 6, side, is_complex), [count])
    found = nnsembed.build(points, norm="riemann", p=p).query(queries)
    oracles.assert_exact(found, affine_table(queries, points, p), 1e-8)


@pytest.fixture(scope="module")
def case():
    points, queries = np.split(definite_matrices(1010, 3).astype(np.float32), [1000])
    table = affine_table(queries.astype(float), points.astype(float), 2)
    return points, queries, table, nnsembed.build(points, norm="riemann")


def test_every_kind_of_request(case):
    points, queries, table, index = case
    allowed, radius = np.arange(1000) % 7 == 0, np.quantile(table, 0.01)
    assert index.query(queries).distance_evaluations.mean() < 150
    oracles.assert_exact(index.query(queries, 200, allow=allowed), np.where(allowed, table, np.inf))
    for k in (None, 4):
        found = index.query(queries, k, within=radius)
        oracles.assert_exact(found, np.where(table <= radius, table, np.inf))
    assert (index.query(queries, c=1.3).distances <= 1.3 * np.sort(table)[:, :10]).all()
    other = affine_table(queries[:2].astype(float), points.astype(float), 1)
    oracles.assert_exact(index.query(queries[:2], p=1), other)
    assert index.query(queries[:0]).ids.shape == (0, 10)
    assert (index.query(queries, allow=[]).ids == -1).all()
    assert (nnsembed.nearest(points, queries, norm="riemann", allow=[]).ids == -1).all()


def test_queries_far_from_the_mean(case):
    points, queries, _, index = case
    far = queries[:3] * np.outer([1e-6, 1, 1e3], [1e-6, 1, 1e3])
    roots = [
        [
            linalg.svdvals(
                linalg.solve(linalg.cholesky(q, lower=True), linalg.cholesky(x, lower=True))
            )
            for x in points.astype(float)
        ]
        for q in far
    ]
    oracles.assert_exact(index.query(far), oracles.lp_norms(2 * np.log(roots), 2))


def test_a_matrix_is_at_zero_from_itself_and_a_near_copy_keeps_its_digits():
    points = definite_matrices(40, 5)
    index = nnsembed.build(points, norm="riemann", p=1)
    assert not index.query(points, 1).distances.any()
    np.testing.assert_allclose(index.query(points * (1 + 1e-9), 1).distances, 5e-9, rtol=1e-5)


@pytest.mark.parametrize(
    "options", [{"norm": "riemann"}, {"norm": "schatten", "transform": "tangent"}]
)
def test_a_congruence_changes_no_distance(options):
    points = definite_matrices(80, 4, is_complex=True)
    change = np.geomspace(1e-8, 1e4, 4)[:, None] * matrices_of("complex", 1, 4, 4, seed=3)[0]
    before, after = (
        nnsembed.nearest(each, p=1, **options)
        for each in (points, change @ points @ adjoint(change[None]))
    )
    np.testing.assert_allclose(after.distances, before.distances, rtol=1e-6)


def tangents(points, stack):
    """At the Riemannian mean, by the plain fixed-point iteration."""
    mean = points.mean(axis=0)
    for _ in range(30):
        root = linalg.sqrtm(mean)
        inverse = linalg.inv(root)
        mean = root @ linalg.expm(each(linalg.logm, inverse @ points @ inverse).mean(axis=0)) @ root
    return each(linalg.logm, inverse @ stack @ inverse)


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("transform", ["log", "sqrt", "tangent", "unit"])
def test_transforms_of_matrices_apply_to_queries_and_added_points(transform, is_complex):
    stack = definite_matrices(24, 3, is_complex)
    images = {
        "log": lambda: each(linalg.logm, stack),
        "sqrt": lambda: each(linalg.sqrtm, stack) * 1e-12,
        "tangent": lambda: tangents(stack[:12], stack),
        "unit": lambda: (stack.T / oracles.norms(stack, 3)).T,
    }[transform]()
    index = nnsembed.build(1e-24 * stack[:12], norm="schatten", p=3, transform=transform)
    index = pickle.loads(pickle.dumps(index))
    index.add(1e-24 * stack[12:20])
    oracles.assert_exact(
        index.query(1e-24 * stack[20:]), oracles.distance_table(images[20:], images[:20], 3)
    )
    np.testing.assert_array_equal(index.points([0, 19]), 1e-24 * stack[[0, 19]])
    assert index.info()["transform"] == transform


def test_unit_vectors_rank_by_cosine_and_follow_another_p():
    points, queries = np.split(gaussian(320, 6) * np.geomspace(1e-100, 1e100, 320)[:, None], [300])
    index = nnsembed.build(points, transform="unit")
    oracles.assert_exact(index.query(queries), np.sqrt(2 * cdist(queries, points, "cosine")))
    shares = [(rows.T / np.abs(rows).sum(axis=1)).T for rows in (queries, points)]
    oracles.assert_exact(index.query(queries, p=1), cdist(*shares, "cityblock"))


def test_square_roots_give_hellinger_also_to_near_queries():
    points = np.random.default_rng(0).dirichlet(np.ones(8), 500)
    index = nnsembed.build(points, transform="sqrt", radius=0.01, calibrate=points[:5])
    oracles.assert_exact(index.query(points[:9]), cdist(points[:9] ** 0.5, points**0.5))
    assert index.query(points[:9], near=True).ids.ravel().tolist() == list(range(9))


def test_a_singular_matrix_has_a_square_root():
    states = np.array([np.outer(each, each) for each in gaussian(20, 4)])
    roots = (states.T / np.sqrt(states.trace(axis1=1, axis2=2))).T
    found = nnsembed.nearest(states, states, norm="schatten", transform="sqrt")
    oracles.assert_exact(found, oracles.distance_table(roots, roots, 2))


@pytest.mark.parametrize(
    ("matrix", "cause"),
    [
        (np.diag([1.0, -1, 1]), "matrix 7 is not positive definite: add"),
        (np.ones((3, 3)), "matrix 7 is not positive definite: add"),
        (np.zeros((3, 3)), "matrix 7 is not positive definite: add"),
        (np.triu(np.ones((3, 3))), "matrix 7 is not symmetric: average"),
    ],
)
@pytest.mark.parametrize("options", [{"norm": "riemann"}, {"norm": "schatten", "transform": "log"}])
def test_a_matrix_outside_the_cone_is_named(matrix, cause, options, tmp_path):
    points = definite_matrices(100, 3)
    index = nnsembed.build(points, **options)
    points[7] = matrix
    sharded = {"shards": 20, "output": tmp_path / "manifest"}
    for refused in (nnsembed.build, lambda *data, **kw: nnsembed.build(*data, **kw, **sharded)):
        with pytest.raises(DataError, match=cause):
            refused(points, **options)
    for refused in (index.query, index.add):
        with pytest.raises(DataError, match=cause):
            refused(points)
    assert len(index) == 100


@pytest.mark.parametrize(
    ("data", "options", "error", "cause"),
    [
        ([[1, 2], [0, 0]], {"transform": "unit"}, DataError, "row 1 is zero.*remove"),
        ([[1, 2], [0, 3]], {"transform": "unit", "weights": [1, 0]}, DataError, "row 1 is zero"),
        ([[1, 2], [3, -4]], {"transform": "sqrt"}, DataError, "row 1, column 1 holds -4"),
        ([[1, 2]], {"transform": "log"}, UsageError, "takes matrices"),
        ([[1, 2]], {"transform": "cube"}, UsageError, "must be one of"),
        (np.ones((2, 2, 3)), {"norm": "riemann"}, DataError, "square"),
        ([np.eye(2)], {"norm": "riemann", "transform": "log"}, UsageError, "does not apply"),
        ([np.eye(2)], {"norm": "riemann", "radius": 1}, UsageError, "does not apply"),
    ],
)
def test_a_combination_with_no_meaning_is_refused(data, options, error, cause):
    with pytest.raises(error, match=cause):
        nnsembed.build(data, **options)


@pytest.mark.parametrize(
    "flags", [["--norm", "riemann"], ["--norm", "schatten", "--transform", "tangent"]]
)
def test_the_commands_shards_and_the_transformer_agree(tmp_path, monkeypatch, flags):
    monkeypatch.chdir(tmp_path)
    np.save("points.npy", points := definite_matrices(60, 3))
    expected = cli.run("nearest", "points.npy", "--self", *flags).rows()
    for shards in (["--shards", 2], []):
        cli.run("build", "points.npy", *flags, *shards, "--calibrate", "points.npy").succeeded()
        assert cli.run("query", "index.msgpack", "--self").rows() == expected
        cli.run("info", "index.msgpack").succeeded()
    cli.run("add", "index.msgpack", "points.npy").succeeded()
    cli.run(
        "remove", "index.msgpack", "-", stdin="\n".join(map(str, range(60, 120))).encode()
    ).succeeded()
    assert cli.run("query", "index.msgpack", "--self").rows() == expected
    assert "1.000" in cli.run("bench", "points.npy", *flags).succeeded().stdout
    transformer = NeighborsTransformer(
        n_neighbors=10, norm=flags[1], point_transform=(flags[3:] or [None])[0]
    )
    distances = transformer.fit_transform(points).data.reshape(60, 11)[:, 1:]
    np.testing.assert_allclose(distances.ravel(), [float(row[3]) for row in expected], rtol=1e-6)
