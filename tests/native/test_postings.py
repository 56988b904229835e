"""Sparse rows against brute force on their dense form."""

import numpy as np
import pytest
from scipy.sparse import csr_array
from support import oracles
from support.samples import sparse_rows

import nnsembed

EXPONENTS = (0.1, 0.5, 1, 1.5, 2, 4, 11, 13, 80, np.inf)


def index_of(dense, **options):
    index = nnsembed.build(csr_array(dense), **options)
    assert index.info()["method"] == "postings"
    return index


def awkward(kind):
    rows = sparse_rows(430, 300)
    rows[::50] = 0
    if kind == "whole numbers":
        rows = np.ceil(rows)
    elif kind == "a column that all have":
        rows[:, 7] = 1e6 + rows[:, 8]
    elif kind == "a column that queries alone have":
        rows[:400, 7], rows[400:, 7] = 0, 2
    elif kind == "an outlier":
        rows[3, 5], rows[401, 6] = 1e40, 1e80
    elif kind == "scales":
        rows *= np.geomspace(1e-60, 1e60, 430)[np.random.default_rng(0).permutation(430), None]
    return np.split(rows * {"tiny": 1e-250, "huge": 1e200}.get(kind, 1), [400])


@pytest.mark.parametrize("p", EXPONENTS)
@pytest.mark.parametrize(
    "kind",
    [
        "plain",
        "whole numbers",
        "a column that all have",
        "a column that queries alone have",
        "an outlier",
        "scales",
        "tiny",
        "huge",
    ],
)
def test_answers_are_exact(p, kind):
    points, queries = awkward(kind)
    found = index_of(points, p=p).query(csr_array(queries))
    oracles.assert_exact(found, oracles.distance_table(queries, points, p), 1e-9)


@pytest.mark.parametrize("p", [1, 2, 20, np.inf])
def test_ties_go_by_id(p):
    points, queries = np.split(1.0 * (sparse_rows(330, 200) > 0), [300])
    counts = np.abs(points - queries[:, None]).sum(axis=2)
    expected = (counts.clip(0, 1) if p == np.inf else counts).argsort(kind="stable")[:, :10]
    np.testing.assert_array_equal(index_of(points, p=p).query(queries).ids, expected)


@pytest.mark.parametrize("p", [0.5, 1, 3, np.inf])
def test_weights_filters_and_ranges(p):
    points, queries = awkward("plain")
    weights, allowed = np.arange(300) % 4 * 1.5, np.arange(400) % 3 == 0
    scales = np.where(weights > 0, weights ** (1 / p), 0)
    table = oracles.distance_table(queries * scales, points * scales, p)
    index, radius = index_of(points, p=p, weights=weights), np.quantile(table, 0.05) * 1.0001
    oracles.assert_exact(index.query(queries, allow=allowed), np.where(allowed, table, np.inf))
    in_range = index.query(queries, within=radius)
    oracles.assert_exact(in_range, np.where(table <= radius, table, np.inf))
    assert (in_range.ids >= 0).sum() == (table <= radius).sum()


@pytest.mark.parametrize("p", EXPONENTS)
def test_a_row_is_at_zero_from_itself_and_a_near_copy_keeps_its_digits(p):
    points = sparse_rows(200, 400) + 1e3 * np.eye(200, 400)
    index, copies = index_of(points, p=p), points * (1 + 1e-11)
    assert not index.query(points, 1).distances.any()
    true = oracles.norms(copies - points, p)
    np.testing.assert_allclose(index.query(copies, 1).distances[:, 0], true, rtol=1e-9)


@pytest.mark.parametrize("p", [1, 4, np.inf])
def test_few_rows_are_measured(p):
    points, queries = np.split(sparse_rows(5020, 500), [5000])
    assert index_of(points, p=p).query(queries).distance_evaluations.mean() < 500
