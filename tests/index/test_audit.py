"""The requested recall holds on queries that do not resemble the points, together and alone."""

import itertools

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from support import oracles

import nnsembed
from benchmarks import hard_cases
from nnsembed.arrays import scattered
from nnsembed.recall.estimate import hits_and_dues

pytestmark = pytest.mark.filterwarnings("error")

METHODS = "graph", "ivf", "forest"
# Each case meets each method under another exponent, size and seed.
SETTINGS = itertools.cycle([(2, 9000), (1, 12_000), (4, 10_000), (2, 14_000)])
CASES = [
    pytest.param(make, method, *next(SETTINGS), seed, id=f"{make.__name__}-{method}")
    for seed, (make, method) in enumerate(itertools.product(hard_cases.MAKERS, METHODS))
]


def sorted_distances(queries, points, p, count=100):
    """The matrices are symmetric, so their Schatten 2 and 4 norms need no decomposition."""
    if points.ndim == 3 and p == 4:
        gaps = (points - query.astype(float) for query in queries)
        table = np.array([np.square(gap @ gap).sum(axis=(1, 2)) ** 0.25 for gap in gaps])
    elif p == 4:
        table = oracles.distance_table(queries, points, p)
    else:
        flat = (each.reshape(len(each), -1) for each in (queries, points))
        table = cdist(*flat, {1: "cityblock", 2: "euclidean"}[p])
    return oracles.least(table, count)


def recall_of(distances, true):
    k = distances.shape[1]
    return np.mean(distances <= true[:, k - 1 : k] * (1 + 1e-6))


@pytest.mark.parametrize(("make", "method", "p", "count", "seed"), CASES)
def test_on_hard_cases(make, method, p, count, seed):
    case = make(np.random.default_rng(seed), count, 200)
    p = 4 if p == 1 and case.points.ndim == 3 else p
    index, true = case.build(p=p, method=method), sorted_distances(case.queries, case.eligible, p)
    for k, asked, least in (10, 0.95, 0.93), (10, 0.99, 0.975), (1, 0.95, 0.91), (40, 0.9, 0.88):
        found = index.query(case.queries, k, recall=asked, allow=case.allowed)
        assert recall_of(found.distances, true) >= least, (k, asked)
    alone = [index.query(query, allow=case.allowed).distances for query in case.queries]
    assert recall_of(np.vstack(alone), true) >= 0.9


@pytest.fixture(scope="module", params=METHODS[:2])
def blends(request):
    """The batch is large enough for a raised effort to beat exact answers."""
    case = hard_cases.blends(np.random.default_rng(0), 30_000, 3000)
    true = sorted_distances(case.queries[:600], case.points, 2)
    return case.build(method=request.param), case, true


def test_the_effort_is_raised_as_far_as_the_batch_needs(blends):
    index, case, true = blends
    found = index.query(case.queries)
    recall, (low, high) = recall_of(found.distances[:600], true), found.audit.interval
    assert 1 < found.audit.effort_factor < 12
    assert 0.93 <= low <= recall <= high
    assert 32 <= found.audit.queries <= 512
    assert np.median(found.distance_evaluations) < len(index) / 10


def test_an_effort_is_not_audited(blends):
    index, case, true = blends
    found = index.query(case.queries[:600], effort=1)
    assert found.audit is None
    assert recall_of(found.distances, true) < 0.9


@pytest.mark.parametrize("method", METHODS[:2])
def test_queries_like_the_points_cost_few_exact_answers(method):
    points = hard_cases.blends(np.random.default_rng(0), 21_000, 1).points
    index = nnsembed.build(points[:20_000], method=method)
    found = index.query(points[20_000:])
    assert found.audit.effort_factor == 1
    assert found.audit.queries <= 125
    assert index.query(points[20_000:], exact=True).audit is None


def test_a_large_batch_of_easy_queries_gets_less_effort():
    points = hard_cases.later_windows(np.random.default_rng(0), 20_000, 1).points
    found = nnsembed.build(points, method="ivf").query(np.tile(points, (4, 1)))
    assert 0.5 <= round(found.audit.effort_factor, 6) < 1
    true = sorted_distances(points[::50], points, 2)
    assert recall_of(found.distances[: len(points) : 50], true) >= 0.94


def test_the_answers_do_not_depend_on_the_threads(blends):
    index, case, _ = blends
    one, many = (index.query(case.queries, threads=threads) for threads in (1, 5))
    oracles.assert_same(one, many)
    assert one.audit == many.audit


def test_a_range_is_audited(blends):
    index, case, true = blends
    radius = np.median(true[:, 9])
    found = index.query(case.queries, 100, within=radius)
    assert found.audit is not None
    assert (found.ids[:600] >= 0).sum() >= 0.93 * (true <= radius).sum()


def test_proved_answers_keep_a_recall_that_is_asked_for_too(blends):
    index, case, true = blends
    found = index.query(case.queries[:600], c=2, recall=0.95)
    assert recall_of(found.distances, true) >= 0.93


def test_another_p_is_audited(blends):
    index, case, _ = blends
    true = sorted_distances(case.queries[:300], case.points, 1)
    assert recall_of(index.query(case.queries, p=1).distances[:300], true) >= 0.93


def test_shards_report_their_weakest_audit(blends, tmp_path):
    index, case, true = blends
    shards = nnsembed.build(
        case.points, method=index.info()["method"], shards=2, output=tmp_path / "shards"
    )
    found = shards.query(case.queries)
    assert found.audit.effort_factor > 1
    assert recall_of(found.distances[:600], true) >= 0.93


def test_a_one_step_job_measures_all_parts_of_sorted_queries():
    case = hard_cases.unseen_classes_last(np.random.default_rng(0), 30_000, 2000)
    found = nnsembed.nearest(case.points, case.queries, method="ivf")
    assert (
        recall_of(found.distances[::4], sorted_distances(case.queries[::4], case.points, 2)) >= 0.93
    )


def test_ties_and_padding_are_counted_rightly():
    true = np.array([[1, 2, 2], [1, np.inf, np.inf], [np.inf] * 3, [0, 0, 0]])
    found = np.array([[2, 2, 3], [1, 1, 5], [4, 5, 6], [0, 0, np.inf]])
    hits, dues = hits_and_dues(found, true)
    assert (hits.tolist(), dues.tolist()) == ([2, 1, 0, 2], [3, 1, 0, 3])


@pytest.mark.parametrize("count", [1, 2, 100, 1000, 4096, 100_003])
def test_any_first_few_of_a_sample_span_the_batch(count):
    places = scattered(count, 10**6)
    assert np.array_equal(np.sort(places), np.arange(count))
    gaps = np.diff(np.sort(places[:12]), prepend=0, append=count)
    assert gaps.max() <= max(1, count / 5)
