"""A request for recall is met to within 0.02, by the graph unless a test says `may_scan`."""

import numpy as np
import pytest
from support import oracles
from support.samples import gaussian, matrices_of

import nnsembed

pytestmark = pytest.mark.filterwarnings("error")

POINTS, QUERIES = 6000, 300
TOTAL = POINTS + QUERIES


def assert_recall(case, k, recall=0.95, may_scan=False):
    found = case.index.query(case.queries, k, recall=recall)
    oracles.assert_honest(found, case.table)
    assert (found.ids >= 0).all()
    sampling_error = np.sqrt(recall * (1 - recall) / found.ids.size)
    assert oracles.recall(found.ids, case.table) >= recall - max(0.02, 2 * sampling_error)
    assert may_scan or found.distance_evaluations.mean() < len(case.points) / 4


def with_outliers(rng):
    points = rng.normal(size=(TOTAL, 8))
    points[:5] *= 1e9
    return points


AWKWARD = {
    "outliers": with_outliers,
    "units": lambda rng: rng.normal(size=(TOTAL, 12)) * np.geomspace(1e-3, 1e4, 12),
    "category": lambda rng: np.c_[rng.normal(size=(TOTAL, 6)), 1e4 * rng.integers(0, 5, TOTAL)],
    "heavy tails": lambda rng: rng.standard_cauchy((TOTAL, 8)),
    "ties": lambda rng: rng.integers(0, 4, (TOTAL, 9), np.int8),
    "offset": lambda rng: 1e-200 * (1e9 + rng.normal(size=(TOTAL, 8))),
}


@pytest.mark.parametrize("p", [1, 1.5, 2, 2.7, 4, 8, np.inf])
def test_for_any_exponent(case_of, p):
    case = case_of(*np.split(gaussian(TOTAL, 7).astype(np.float32), [POINTS]), p)
    for recall in (0.9, 0.95):
        assert_recall(case, 10, recall)
    assert_recall(case, 10, 0.99, may_scan=True)


@pytest.mark.parametrize("recall", [0.5, 0.9, 0.95, 0.99, 0.995])
@pytest.mark.parametrize("k", [1, 3, 30, 200])
def test_for_any_k(cloud, k, recall):
    assert_recall(cloud, k, recall, may_scan=k > 100 or recall >= 0.99)


@pytest.mark.parametrize("k", [10, 30])
def test_on_real_images(images, k):
    assert_recall(images, k)


@pytest.mark.parametrize("kind", AWKWARD)
def test_on_awkward_data(case_of, kind):
    case = case_of(*np.split(AWKWARD[kind](np.random.default_rng(0)), [POINTS]), 4)
    for k in (1, 10):
        assert_recall(case, k)


@pytest.mark.parametrize("k", [1, 10, 100])
def test_inside_separated_clusters(islands, k):
    assert_recall(islands, k)


@pytest.mark.parametrize("k", [200, 400])
def test_when_k_reaches_beyond_the_querys_cluster(islands, k):
    assert_recall(islands, k, may_scan=True)


def test_when_k_reaches_beyond_overlapping_clusters(case_of):
    points = gaussian(30_100, 32) + 1.5 * gaussian(200, 32, seed=1)[np.arange(30_100) % 200]
    assert_recall(case_of(*np.split(points, [30_000]), 2), 300, 0.99, may_scan=True)


@pytest.mark.parametrize(("copies", "noise"), [(4, 1e-6), (50, 1e-2)])
def test_when_every_point_has_near_copies_but_no_query_does(case_of, copies, noise):
    originals = np.repeat(gaussian(POINTS // copies, 8), copies, axis=0)
    case = case_of(originals + noise * gaussian(POINTS, 8, seed=1), gaussian(QUERIES, 8, seed=2), 4)
    for k in (1, 10):
        assert_recall(case, k, may_scan=True)


@pytest.mark.parametrize("shift", [2, 20, 1e9])
def test_for_queries_outside_the_range_of_the_data(cloud, shift):
    queries = cloud.queries[:100] + shift
    table = oracles.distance_table(queries, cloud.points, 3)
    assert_recall(cloud._replace(queries=queries, table=table), 10, may_scan=True)


@pytest.mark.parametrize("recall", [0.9, 0.95])
def test_for_queries_from_a_somewhat_different_source(case_of, recall):
    def source(count, seed):
        return gaussian(count, 10, seed=seed) @ gaussian(10, 48, seed=3) / 3

    queries = source(QUERIES, 1) + 0.7 * gaussian(QUERIES, 48, seed=2)
    assert_recall(case_of(source(POINTS, 0), queries, 4), 10, recall, may_scan=True)


def test_for_unusual_queries_after_calibrating_on_their_like(case_of):
    points = gaussian(POINTS // 3, 16) * np.repeat([1, 0.1], 8)
    sample, queries = np.split(gaussian(500 + QUERIES, 16, seed=1) * np.repeat([0.1, 1], 8), [500])
    case = case_of(points, queries, 8, calibrate=sample)
    assert case.index.info()["calibration"]["sample"] == "given queries"
    assert_recall(case, 10, may_scan=True)


def test_through_the_forest_where_lp_and_l2_disagree():
    """Under l_8 a few spikes decide who is nearest. Under l_2 the noise around them would."""
    rng, count = np.random.default_rng(0), 8000  # More points would get lists, which do as well.
    spikes, signs = np.zeros((count, 512), np.float32), rng.choice([-1, 1], (count, 4))
    np.put_along_axis(spikes, rng.integers(0, 512, (count, 4)), signs, axis=1)

    def noisy(rows):
        noise = rng.uniform(0, 0.35, (len(rows), 1)) * rng.uniform(-1, 1, rows.shape)
        return rows + noise.astype(np.float32)

    index = nnsembed.build(noisy(spikes), method="graph", p=8, calibrate=noisy(spikes[-400:]))
    found = index.query(noisy(spikes[:300]), 1)
    assert index.info()["calibration"]["k=1"]["recall 0.95"].startswith("forest")
    assert np.mean(found.ids[:, 0] == np.arange(300)) >= 0.93
    assert found.distance_evaluations.mean() < count / 10


@pytest.mark.parametrize(("kind", "p"), [("symmetric", 1), ("square", np.inf)])
def test_for_matrices(case_of, kind, p):
    side = 3 if kind == "symmetric" else 2
    case = case_of(*np.split(matrices_of(kind, 5040, side, side), [5000]), p)
    assert_recall(case, 10)


@pytest.mark.parametrize("kind", ["square", "complex"])
def test_for_matrix_queries_with_a_part_that_the_data_lacks(case_of, kind):
    queries = 2 * matrices_of(kind, 20, 3, 3, seed=1)
    assert_recall(case_of(matrices_of("symmetric", 4000, 3, 3), queries, 1), 10, may_scan=True)


def test_more_effort_buys_more_recall(cloud):
    least, most = (cloud.index.query(cloud.queries, effort=effort) for effort in (1, 200))
    assert oracles.recall(least.ids, cloud.table) < oracles.recall(most.ids, cloud.table)
    assert least.distance_evaluations.mean() < most.distance_evaluations.mean()


@pytest.mark.parametrize("how", [{"exact": True}, {"recall": 1}])
@pytest.mark.parametrize("k", [1, 200])
def test_exact_answers_are_brute_force(cloud, how, k):
    oracles.assert_exact(cloud.index.query(cloud.queries, k, **how), cloud.table)
