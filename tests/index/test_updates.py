import numpy as np
import pytest
from support import oracles
from support.samples import gaussian, matrices_of

import nnsembed
from nnsembed import DataError

pytestmark = pytest.mark.filterwarnings("error")


def assert_recall(index, queries, table):
    """`table` has a column for every id ever given, and inf for those removed."""
    oracles.assert_exact(index.query(queries, exact=True), table)
    found = index.query(queries)
    oracles.assert_honest(found, table)
    assert oracles.recall(found.ids, table) >= 0.93
    return found.distance_evaluations.mean() / len(index)


@pytest.mark.parametrize("count", [1, 1000, 12_000])
def test_added_points_are_found_and_recall_holds(any_cloud, count):
    cloud = any_cloud
    index, new = cloud.copy_of_index(), gaussian(count, 10, seed=1)
    ids = index.add(new)
    np.testing.assert_array_equal(ids, 12_000 + np.arange(count))
    assert np.mean(index.query(new[:500], 1).ids[:, 0] == ids[:500]) >= 0.99
    table = np.hstack([cloud.table, oracles.distance_table(cloud.queries, new, 3)])
    assert assert_recall(index, cloud.queries, table) < 1 / 4 or index.info()["method"] != "graph"
    assert count > 1000 or index.info()["method"] == cloud.index.info()["method"]


@pytest.mark.parametrize(
    ("count", "scale", "offset"), [(40, 1, 50), (40, 1e30, 0), (40, 3, 0), (200, 1e-3, 1)]
)
def test_points_unlike_the_old_ones_are_found_too(any_cloud, count, scale, offset):
    cloud = any_cloud
    new, queries = np.split(gaussian(count + 50, 10, seed=1) * scale + offset, [count])
    index = cloud.copy_of_index()
    ids = index.add(new)
    np.testing.assert_array_equal(index.query(new, 1).ids[:, 0], ids)
    table = oracles.distance_table(queries, np.vstack([cloud.points, new]), 3)
    assert_recall(index, queries, table)


@pytest.mark.parametrize("share", [0.09, 0.5])
def test_removed_points_are_gone_and_recall_holds(any_cloud, share):
    cloud = any_cloud
    index, gone = cloud.copy_of_index(), np.random.default_rng(0).random(12_000) < share
    index.remove(np.flatnonzero(gone))
    np.testing.assert_array_equal(index.ids, np.flatnonzero(~gone))
    compared = assert_recall(index, cloud.queries, np.where(gone, np.inf, cloud.table))
    assert compared < 1 / 4 or index.info()["method"] != "graph"
    assert share > 0.1 or index.info()["method"] == cloud.index.info()["method"]


def test_real_images_may_be_removed_and_added_again(images):
    index, gone = images.copy_of_index(), np.arange(2100) % 25 == 0
    index.remove(np.flatnonzero(gone))
    index.add(images.points[gone])
    table = np.hstack([np.where(gone, np.inf, images.table), images.table[:, gone]])
    assert assert_recall(index, images.queries, table) < 1 / 4


def test_recall_holds_where_a_region_was_emptied(cloud):
    index, gone = cloud.copy_of_index(), cloud.points[:, 0] > 1.4
    index.remove(np.flatnonzero(gone))
    queries = cloud.points[gone][:100]
    table = oracles.distance_table(queries, cloud.points, 3)
    assert_recall(index, queries, np.where(gone, np.inf, table))


def test_recall_holds_where_clusters_were_nearly_emptied(islands):
    index, ids = islands.copy_of_index(), np.arange(24_000)
    gone = (ids % 160 < 14) & (ids >= 3 * 160)
    index.remove(ids[gone])
    assert_recall(index, islands.queries[:14], np.where(gone, np.inf, islands.table[:14]))


@pytest.mark.parametrize(
    ("method", "shape"),
    [("graph", (3,)), ("boxes", (3,)), ("scan", (3,)), ("graph", (2, 2)), ("auto", (2, 2))],
)
def test_any_run_of_small_updates_matches_a_plain_list(method, shape, tmp_path):
    """Few distinct values, so that copies come and go."""
    rng, norm = np.random.default_rng(0), "lp" if len(shape) == 1 else "schatten"
    points, alive = rng.integers(0, 5, (300, *shape), np.uint8), np.ones(300, bool)
    index, queries = (
        nnsembed.build(points, method=method, norm=norm, p=1.5),
        2 + gaussian(3, *shape),
    )
    for _ in range(12):
        new = rng.integers(-1, 6, (rng.integers(6), *shape))
        gone = rng.choice(np.flatnonzero(alive), rng.integers(6), replace=False)
        index.add(new)
        index.remove(gone)
        points, alive = np.concatenate([points, new]), np.append(alive, np.ones(len(new), bool))
        alive[gone] = False
        index.save(tmp_path / "index")
        index = nnsembed.load(tmp_path / "index")
        table = np.where(alive, oracles.distance_table(queries, points, 1.5), np.inf)
        oracles.assert_exact(index.query(queries, len(points)), table)
        oracles.assert_honest(index.query(queries, effort=3), table)


@pytest.mark.parametrize(
    ("dtype", "value", "stored"),
    [("uint8", 7.0, "uint8"), ("uint8", -0.1, "float64"), ("float16", 1e8 + 1, "float64")],
)
def test_the_dtype_widens_only_to_keep_a_new_value_whole(dtype, value, stored):
    index = nnsembed.build(np.arange(100, 200, dtype=dtype)[:, None])
    index.add([value])
    found = index.query([[value], [150]], 1)
    assert (found.ids.tolist(), found.distances.tolist()) == ([[100], [50]], [[0], [0]])
    assert index.info()["dtype"] == stored


@pytest.mark.parametrize("method", ["graph", "scan"])
@pytest.mark.parametrize("kind", ["square", "complex"])
def test_other_matrices_may_join_symmetric_ones(kind, method):
    old, new = matrices_of("symmetric", 300, 3, 3), matrices_of(kind, 5, 3, 3, seed=1)
    index = nnsembed.build(old, method=method, norm="schatten", p=1)
    index.add(new)
    queries = np.concatenate([new, new.swapaxes(1, 2), old[:5]])
    assert_recall(index, queries, oracles.distance_table(queries, np.concatenate([old, new]), 1))


def test_an_id_is_never_given_twice():
    index = nnsembed.build([[0], [1], [2]])
    index.remove(2)
    assert index.add([2]).tolist() == [3]
    assert index.query([2], 4).ids.tolist() == [[3, 1, 0, -1]]


def test_labels_follow_their_points():
    index = nnsembed.build([[0], [1], [2]], labels=["a", "b", "a"])
    index.add([[3]], labels=["c"])
    index.remove("a")
    assert (index.ids.tolist(), index.labels) == ([1, 3], ["b", "c"])
    assert index.query([3], 2).labels.tolist() == [["c", "b"]]


@pytest.mark.parametrize(
    ("update", "cause"),
    [
        (lambda index: index.add([[5], [np.nan]], labels=["c", "d"]), "row 1"),
        (lambda index: index.add([[5, 5]], labels=["c"]), "2 columns"),
        (lambda index: index.add([[5]]), "new points need them"),
        (lambda index: index.add([[5]], labels=["c", "d"]), "2 labels"),
        (lambda index: index.remove([0, 7]), "id 7"),
        (lambda index: index.remove(["a", "z"]), "label 'z'"),
        (lambda index: index.remove([0, 1]), "every point"),
    ],
)
def test_a_refused_update_changes_nothing(update, cause):
    index = nnsembed.build([[0], [1]], labels=["a", "b"])
    with pytest.raises(DataError, match=cause):
        update(index)
    assert index.query([0], 3).labels.tolist() == [["a", "b", None]]
    assert index.add([[2]], labels=["c"]).tolist() == [2]
