"""`nnsembed.nearest`: the whole job in one step."""

import numpy as np
import pytest
from support import oracles
from support.samples import gaussian, matrices_of

import nnsembed
from nnsembed import DataError, UsageError

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("p", [1, 2.7, np.inf])
@pytest.mark.parametrize(("width", "count"), [(3, 1), (3, 400), (40, 1), (40, 100)])
def test_it_agrees_with_brute_force(p, width, count):
    points, queries = gaussian(2500, width), gaussian(count, width, seed=1)
    found = nnsembed.nearest(points, queries, p=p)
    assert found.ids.shape == (count, 10)
    oracles.assert_exact(found, oracles.distance_table(queries, points, p))


def test_a_graph_built_for_the_job_keeps_its_recall(cloud):
    found = nnsembed.nearest(cloud.points, cloud.queries, p=3, method="graph")
    oracles.assert_honest(found, cloud.table)
    assert oracles.recall(found.ids, cloud.table) >= 0.94
    assert found.distance_evaluations.mean() < len(cloud.points) / 4


def test_it_takes_matrices_as_flat_rows():
    points, queries = np.split(matrices_of("complex", 320, 3, 4), [300])
    found = nnsembed.nearest(points.reshape(300, 12), queries, 3, norm="schatten", p=1, shape="3x4")
    oracles.assert_exact(found, oracles.distance_table(queries, points, 1))


def test_without_queries_it_finds_each_points_others():
    points = np.tile(gaussian(400, 2), (2, 1))
    table = oracles.distance_table(points, points, 4)
    np.fill_diagonal(table, np.inf)
    oracles.assert_exact(nnsembed.nearest(points, k=3, p=4), table)


@pytest.mark.parametrize("allow", [[1, 3, 99], ["b", "d"], [False, True, False, True]])
def test_ids_and_labels_survive_a_filter(allow):
    found = nnsembed.nearest([[0], [1], [2], [3]], [[3]], 3, labels=list("abcd"), allow=allow)
    assert (found.ids.tolist(), found.labels.tolist()) == ([[3, 1, -1]], [["d", "b", None]])


def test_weights_and_a_range():
    found = nnsembed.nearest([[3, 0], [0, 2], [0, 1]], [0, 0], p=1, weights=[1, 2], within=3)
    assert (found.ids.tolist(), found.distances.tolist()) == ([[2, 0]], [[2, 3]])


@pytest.mark.parametrize("labels", [None, ["a", "b"]])
def test_no_queries_or_no_allowed_points_give_no_answers(labels):
    assert nnsembed.nearest([[0], [1]], np.zeros((0, 1)), 2, labels=labels).ids.shape == (0, 2)
    assert nnsembed.nearest([[0], [1]], [0], 2, allow=[], labels=labels).ids.tolist() == [[-1, -1]]


def test_the_callers_arrays_are_left_alone():
    points, queries = gaussian(3000, 3), gaussian(500, 3, seed=1)
    points.flags.writeable = queries.flags.writeable = False
    assert (nnsembed.nearest(points, queries, 1).ids >= 0).all()


@pytest.mark.parametrize(
    ("arguments", "options", "error", "cause"),
    [
        (([[0, 1]], [[0]]), {}, DataError, "1 columns, but 2"),
        (([[0], [np.nan]], [[0]]), {}, DataError, "row 1.*NaN"),
        (([[0]], [[0]]), {"recall": 0.9, "exact": True}, UsageError, "choose one"),
        (([[0]], [[0]]), {"seed": -1}, UsageError, "seed"),
        (([[0]],), {"k": 0}, UsageError, "k must be"),
    ],
)
def test_a_bad_job_is_refused(arguments, options, error, cause):
    with pytest.raises(error, match=cause):
        nnsembed.nearest(*arguments, **options)
