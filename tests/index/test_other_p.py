"""Another p than the index's, and p below 1."""

from functools import cache, partial

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from support import cli, oracles
from support.samples import gaussian, matrices_of, vectors_of

import nnsembed
from nnsembed import UsageError


@pytest.fixture(scope="module")
def table_under(cloud):
    return cache(partial(oracles.distance_table, cloud.queries, cloud.points))


@pytest.mark.parametrize("p", [0.5, 1, 2, 8, np.inf])
def test_every_request_holds_under_another_p(any_cloud, table_under, p):
    index, queries, table = any_cloud.index, any_cloud.queries, table_under(p)
    oracles.assert_exact(index.query(queries, p=p, exact=True), table)
    found = index.query(queries, p=p)
    oracles.assert_honest(found, table)
    assert oracles.recall(found.ids, table) >= 0.935
    assert (index.query(queries, p=p, c=1.1).distances <= 1.1001 * np.sort(table)[:, :10]).all()
    allowed = np.arange(len(index)) % 3 == 0
    oracles.assert_exact(index.query(queries, p=p, allow=allowed), np.where(allowed, table, np.inf))


@pytest.mark.parametrize("p", [0.5, 1, 8, 30])
def test_on_real_images(images, p):
    table = oracles.distance_table(images.queries, images.points, p)
    oracles.assert_exact(images.index.query(images.queries, p=p, exact=True), table)
    found = images.index.query(images.queries, p=p)
    assert oracles.recall(found.ids, table) >= 0.93
    assert p != 1 or np.median(found.distance_evaluations) < len(images.points) / 2


@pytest.mark.parametrize(
    ("method", "built", "asked"),
    [
        (method, built, asked)
        for method in ("scan", "boxes", "graph")
        for built, asked in ((1, 3), (4, 1), (2, 0.5), (0.5, 2))
        if method != "boxes" or built >= 1
    ],
)
def test_weights_take_the_new_root(method, built, asked):
    width = 4 if method == "boxes" else 100
    points, queries = np.split(gaussian(620, 4)[:, np.arange(width) % 4], [600])
    weights = np.geomspace(0.01, 100, width)
    found = nnsembed.build(points, method=method, p=built, weights=weights).query(queries, p=asked)
    oracles.assert_exact(found, cdist(queries, points, "minkowski", p=asked, w=weights))


def test_matrices():
    points, queries = np.split(matrices_of("symmetric", 2100, 3, 3), [2000])
    indexes = [nnsembed.build(points, norm="schatten", method=each) for each in ("scan", "graph")]
    for p in (1, np.inf):
        table = oracles.distance_table(queries, points, p)
        for index in indexes:
            oracles.assert_exact(index.query(queries, p=p, exact=True), table)
            assert oracles.recall(index.query(queries, p=p).ids, table) >= 0.93


def test_the_command_with_shards_and_self(tmp_path):
    np.save(tmp_path / "points.npy", points := gaussian(60, 5))
    cli.run("build", tmp_path / "points.npy", "--shards", 2, "-o", tmp_path / "index").succeeded()
    rows = cli.run("query", tmp_path / "index", "--self", "--p", "inf", "-k", 1).rows()
    true = np.sort(cdist(points, points, "chebyshev"))[:, 1]
    np.testing.assert_allclose([float(row[3]) for row in rows], true, rtol=1e-6)


@pytest.mark.parametrize("method", ["scan", "graph"])
@pytest.mark.parametrize("dtype", ["uint8", "float32", "float64"])
@pytest.mark.parametrize("p", [0.03, 0.5, 0.99])
def test_below_one_the_root_is_taken_and_exact_answers_stay_exact(method, dtype, p):
    rows = vectors_of(dtype, 330, 100) * (gaussian(330, 100, seed=1) > 0)
    points, queries = np.split(rows.astype(dtype), [300])
    table = cdist(queries, points, "minkowski", p=p)
    oracles.assert_exact(
        nnsembed.build(points, method=method, p=p).query(queries, exact=True), table
    )
    oracles.assert_exact(nnsembed.nearest(points, queries, p=p), table)


def test_below_one_the_graph_meets_its_recall(case_of):
    case = case_of(*np.split(gaussian(6300, 7), [6000]), 0.5)
    found = case.index.query(case.queries)
    assert oracles.recall(found.ids, case.table) >= 0.935
    assert np.median(found.distance_evaluations) < 1500


def test_what_needs_a_norm_says_so():
    points, stack = gaussian(20, 4), gaussian(20, 2, 2)
    for refused in (
        lambda: nnsembed.build(points, p=0.5, radius=1),
        lambda: nnsembed.build(stack, norm="schatten", p=0.5),
        lambda: nnsembed.build(stack, norm="schatten").query(stack, p=0.5),
        lambda: nnsembed.fit_embedding(points, p=0.5),
    ):
        with pytest.raises(UsageError, match="triangle inequality"):
            refused()
    with pytest.raises(UsageError, match="leave float64"):
        nnsembed.build(points, p=0.001)
