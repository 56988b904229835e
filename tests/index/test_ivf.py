"""The inverted file meets the requested recall, also on data that scalar codes do not suit."""

import numpy as np
import pytest
from support import oracles
from support.samples import gaussian, matrices_of, natural

import nnsembed

pytestmark = pytest.mark.filterwarnings("error")

POINTS, QUERIES = 6000, 300
TOTAL = POINTS + QUERIES


def clusters(count, apart):
    return gaussian(TOTAL, 16) + apart * gaussian(count, 16, seed=1)[np.arange(TOTAL) % count]


DATA = {
    "natural, p=1": (lambda: natural(TOTAL, 48), 1),
    "natural, p=2.7": (lambda: natural(TOTAL, 48), 2.7),
    "natural, p=inf": (lambda: natural(TOTAL, 48), np.inf),
    "tight clusters": (lambda: clusters(5, 1e4), 2),
    "mixed units": (lambda: gaussian(TOTAL, 12) * np.geomspace(1, 1e3, 12), 4),
    "tiny and offset": (lambda: 1e-200 * (1e9 + gaussian(TOTAL, 8)), 2),
    "ties": (lambda: np.random.default_rng(0).integers(0, 4, (TOTAL, 9), np.int8), 1),
    "matrices": (lambda: matrices_of("hermitian", TOTAL, 3, 3), 1),
}


def assert_answered_by_lists(found, table):
    oracles.assert_honest(found, table)
    assert oracles.recall(found.ids, table) >= 0.93
    assert np.median(found.distance_evaluations) < POINTS / 10


@pytest.fixture(scope="module")
def case(case_of):
    return case_of(*np.split(natural(TOTAL, 48), [POINTS]), 4, method="ivf")


@pytest.mark.parametrize("kind", DATA)
def test_on_any_data(case_of, kind):
    make, p = DATA[kind]
    case = case_of(*np.split(make(), [POINTS]), p, method="ivf")
    assert_answered_by_lists(case.index.query(case.queries), case.table)


def test_recall_holds_where_a_list_spans_several_tight_clusters(case_of):
    case = case_of(*np.split(clusters(20, 1e6), [POINTS]), 2, method="ivf")
    assert oracles.recall(case.index.query(case.queries).ids, case.table) >= 0.93


def test_dear_distances_do_not_starve_the_candidates():
    """The Frobenius norm ranks these poorly, so only more candidates can raise the recall."""
    roots = matrices_of("square", TOTAL, 10, 10)[:, :, :2] * np.geomspace(1, 0.1, 10)[:, None]
    points, queries = np.split(roots @ roots.mT, [POINTS])
    found = nnsembed.nearest(points, queries, norm="schatten", p=1, method="ivf")
    assert np.median(found.distance_evaluations) < POINTS / 20
    assert oracles.recall(found.ids[:30], oracles.distance_table(queries[:30], points, 1)) >= 0.9


def test_with_weights():
    (points, queries), weights = np.split(natural(TOTAL, 48), [POINTS]), np.geomspace(1, 50, 48)
    found = nnsembed.nearest(points, queries, p=2, weights=weights, method="ivf")
    roots = np.sqrt(weights)
    assert_answered_by_lists(found, oracles.distance_table(queries * roots, points * roots, 2))


@pytest.mark.parametrize("kind", ["scattered", "on one side"])
def test_under_a_filter(case, kind):
    allowed = np.arange(POINTS) % 3 == 0 if kind == "scattered" else case.points[:, 0] > 0
    found = case.index.query(case.queries, allow=np.flatnonzero(allowed))
    table = np.where(allowed, case.table, np.inf)
    oracles.assert_honest(found, table)
    assert oracles.recall(found.ids, table) >= 0.93


@pytest.mark.parametrize("shift", [3, 1e9])
def test_for_queries_outside_the_range_of_the_data(case, shift):
    queries = case.queries[:100] + shift
    table = oracles.distance_table(queries, case.points, 4)
    assert oracles.recall(case.index.query(queries).ids, table) >= 0.93


def test_the_file_does_not_depend_on_the_threads(case, tmp_path):
    case.index.save(tmp_path / "one")
    nnsembed.build(case.points, p=4, method="ivf", threads=3).save(tmp_path / "three")
    assert (tmp_path / "one").read_bytes() == (tmp_path / "three").read_bytes()


def test_the_mazur_map_is_chosen_where_spikes_decide_the_distance():
    rng = np.random.default_rng(0)
    points = rng.normal(size=(POINTS, 128))
    points[np.arange(POINTS), rng.integers(0, 128, POINTS)] += 6
    exponents = [
        nnsembed.build(points, p=p, method="ivf", expect=100).info()["ivf"]["mazur_exponent"]
        for p in (2, 8)
    ]
    assert exponents[0] == 2 < exponents[1]
