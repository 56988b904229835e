"""Sparse rows through the library and the commands."""

import json
import pickle

import numpy as np
import pytest
from scipy import sparse
from support import cli, oracles
from support.samples import gaussian, sparse_rows

import nnsembed
from nnsembed import DataError, UsageError

POINTS, QUERIES = np.split(sparse_rows(320, 200), [300])
TABLE = oracles.distance_table(QUERIES, POINTS, 3)


@pytest.mark.parametrize("layout", ["csr_array", "csc_matrix", "coo_array", "lil_array"])
def test_any_layout_serves_as_data_and_as_queries(layout):
    make = getattr(sparse, layout)
    index = nnsembed.build(make(POINTS), p=3)
    for queries in (make(QUERIES), QUERIES):
        oracles.assert_exact(index.query(queries), TABLE)
    np.testing.assert_array_equal(index.points([5, 2]).toarray(), POINTS[[5, 2]])
    assert index.query(np.empty((0, 200))).ids.shape == (0, 10)


def test_stored_zeros_repeats_and_unsorted_columns_are_understood_and_left_alone():
    arrays = np.array([1.0, 0, 2, 3, 5, -5]), np.array([90, 4, 7, 90, 1, 1]), np.array([0, 4, 4, 6])
    given = sparse.csr_array(arrays, (3, 100), copy=True)
    found = nnsembed.nearest(given, given, 3, p=1)
    assert found.distances.tolist() == [[0, 6, 6], [0, 0, 6], [0, 0, 6]]
    np.testing.assert_array_equal(given.indices, arrays[1])


def test_rows_too_wide_to_be_made_dense(tmp_path):
    rows = sparse.csr_array(POINTS)
    wide = sparse.csr_array((rows.data, rows.indices * 10**7, rows.indptr), (300, 2 * 10**9))
    nnsembed.build(wide, p=3).save(tmp_path / "index")
    found = nnsembed.load(tmp_path / "index").query(wide[:20])
    oracles.assert_exact(found, oracles.distance_table(POINTS[:20], POINTS, 3))


def test_updates_pickles_and_another_p():
    index = nnsembed.build(sparse.csr_array(POINTS[:200].astype("f4")), labels=range(200))
    index.add(POINTS[200:250], labels=range(200, 250))
    index.add(sparse.csr_array(POINTS[250:]), labels=range(250, 300))
    index.remove(range(10), by="ids")
    found = pickle.loads(pickle.dumps(index)).query(QUERIES, p=3, c=2)
    oracles.assert_exact(found, np.where(np.arange(300) < 10, np.inf, TABLE))
    assert found.labels[0, 0] == str(found.ids[0, 0])


def test_info_has_the_keys_of_a_dense_index():
    dense, thin = (nnsembed.build(rows).info() for rows in (POINTS, sparse.csr_array(POINTS)))
    assert dense.keys() == thin.keys()
    assert thin["distinct_points"] == len(np.unique(POINTS, axis=0))
    assert (nnsembed.nearest(sparse.csr_array(POINTS), QUERIES, allow=[]).ids == -1).all()
    assert all(
        dense[key].keys() == thin[key].keys() for key in ("bytes", "embedding", "forest", "graph")
    )


def test_rows_that_are_mostly_filled_or_need_a_forest_are_made_dense():
    assert not nnsembed.build(sparse.csr_array(gaussian(50, 4))).info()["sparse"]
    index = nnsembed.build(sparse.csr_array(POINTS), radius=0.01)
    assert (index.query(POINTS[:5], near=True).ids >= 0).all()


@pytest.mark.parametrize("transform", ["unit", "sqrt"])
def test_transforms(transform):
    rows = np.abs(POINTS) + np.eye(200)[np.arange(300) % 200]
    images = np.sqrt(rows) if transform == "sqrt" else (rows.T / oracles.norms(rows, 3)).T
    found = nnsembed.nearest(sparse.csr_array(rows), rows[:20], p=3, transform=transform)
    np.testing.assert_allclose(
        found.distances, np.sort(oracles.distance_table(images[:20], images, 3))[:, :10], atol=1e-12
    )


def test_faults_are_named():
    spoilt = POINTS.copy()
    spoilt[17, 5] = np.nan
    with pytest.raises(DataError, match="row 17, column 5 holds NaN"):
        nnsembed.build(sparse.csr_array(spoilt))
    with pytest.raises(DataError, match="real numbers"):
        nnsembed.build(sparse.csr_array(1j * POINTS))
    index = nnsembed.build(sparse.csr_array(POINTS))
    with pytest.raises(DataError, match="199 columns, but 200"):
        index.query(sparse.csr_array(QUERIES[:, 1:]))
    with pytest.raises(UsageError, match="near needs"):
        index.query(QUERIES, near=True)


@pytest.mark.parametrize("shards", [[], ["--shards", 3]])
def test_the_commands(tmp_path, monkeypatch, shards):
    monkeypatch.chdir(tmp_path)
    sparse.save_npz("points.npz", sparse.csr_array(POINTS))
    sparse.save_npz("queries.npz", sparse.csr_array(QUERIES))
    np.savetxt("weights.txt", np.ones(200))
    cli.run("build", "points.npz", "--p", 3, "--weights", "weights.txt", *shards).succeeded()
    assert json.loads(cli.run("info", "index.msgpack", "--json").stdout)["sparse"]
    assert "sparse" in cli.run("info", "index.msgpack").succeeded().stdout
    for command in (["query", "index.msgpack"], ["nearest", "points.npz", "--p", 3]):
        outcome = cli.run(*command, "queries.npz", "--check", 5)
        distances = [float(row[3]) for row in outcome.rows()]
        np.testing.assert_allclose(distances, np.sort(TABLE)[:, :10].ravel(), rtol=1e-6)
        assert "recall 1.000" in outcome.stderr
        assert "recall 1.000" in cli.run(*command, "--self", "--check", 5).succeeded().stderr
    if not shards:
        cli.run("add", "index.msgpack", "queries.npz").succeeded()
        assert len(nnsembed.load("index.msgpack")) == 320
        assert (
            "scikit-learn, sparse"
            in cli.run("bench", "points.npz", "--p", 1, "--peers").succeeded().stdout
        )
