"""Shards answer as the whole would."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from support.oracles import assert_exact, assert_honest, assert_same, distance_table, recall
from support.samples import gaussian, matrices_of

import nnsembed

_LABELS = [f"é{row % 70}" for row in range(200)]
_CASES = {
    "tied": (np.random.default_rng(0).integers(0, 3, (220, 4), np.uint8), {"p": 1}),
    "weighted": (gaussian(220, 5), {"p": 3, "weights": [1, 0, 2, 0.5, 9]}),
    "nuclear": (matrices_of("square", 220, 3, 4), {"norm": "schatten", "p": 1}),
    "spectral": (matrices_of("hermitian", 220, 3, 3), {"norm": "schatten", "p": np.inf}),
}


@pytest.fixture(scope="module", params=_CASES)
def twins(request, tmp_path_factory):
    """The same points in three shards and whole, with queries."""
    points, options = _CASES[request.param]
    path = tmp_path_factory.mktemp("twins") / "index.msgpack"
    nnsembed.build(points[:200], labels=_LABELS, shards=3, output=path, **options)
    return (
        nnsembed.load(path),
        nnsembed.build(points[:200], labels=_LABELS, **options),
        points[200:],
    )


@pytest.mark.parametrize(
    "question",
    [
        {},
        {"k": 1},
        {"k": 100},
        {"k": 250},
        {"within": 3.0},
        {"within": 3.0, "k": 7},
        {"within": 0},
        {"allow": range(60, 140, 3)},
        {"allow": [199, 5000]},
        {"allow": ["é3", "é69", "unknown"]},
        {"allow": []},
    ],
    ids=str,
)
def test_exact_answers_equal_the_unsharded_ones(twins, question):
    sharded, whole, queries = twins
    found, expected = (index.query(queries, exact=True, **question) for index in (sharded, whole))
    assert_same(found, expected)
    assert_array_equal(found.labels, expected.labels)


@pytest.mark.parametrize("k", [4, 210])
def test_the_neighbour_graph_equals_the_unsharded_one(twins, k):
    found, expected = (index.neighbour_graph(k, exact=True) for index in twins[:2])
    assert_same(found, expected)
    assert_array_equal(found.labels, expected.labels)


def test_ids_labels_and_facts_are_those_of_the_whole(twins):
    sharded, whole, _ = twins
    assert_array_equal(sharded.ids, np.arange(200))
    assert sharded.labels == _LABELS
    facts = sharded.info()
    for key in ("norm", "p", "weighted", "points", "shape", "dtype", "labels", "guarantee"):
        assert facts[key] == whole.info()[key]
    assert [shard["first_id"] for shard in facts["shards"]] == [0, 66, 133]


def test_the_shards_evaluations_add_up(twins):
    sharded, _, queries = twins
    assert (sharded.query(queries, exact=True).distance_evaluations == 200).all()


def test_no_queries_get_no_answers(twins):
    assert twins[0].query([], 5).ids.shape == (0, 5)
    assert twins[0].query([], within=1).ids.shape == (0, 0)


def test_a_generator_of_allowed_ids_reaches_every_shard(twins):
    sharded, _, queries = twins
    assert set(sharded.query(queries[0], 3, allow=iter([0, 100, 199])).ids[0]) == {0, 100, 199}


def test_a_mask_spans_the_shards(twins):
    sharded, _, queries = twins
    mask = np.arange(len(sharded)) % 7 == 3
    assert_same(
        sharded.query(queries, allow=mask), sharded.query(queries, allow=np.flatnonzero(mask))
    )


def test_a_pickle_answers_alike(twins):
    sharded, _, queries = twins
    assert_same(pickle.loads(pickle.dumps(sharded)).query(queries), sharded.query(queries))


@pytest.mark.parametrize("layout", ["a cluster to a shard", "spread out"])
def test_recall_holds_wherever_the_neighbours_lie(tmp_path, layout):
    centres = 3 * gaussian(3, 1, 16, seed=1)
    points = (centres + gaussian(3, 2500, 16, seed=2)).reshape(-1, 16)
    queries = (centres + gaussian(3, 70, 16, seed=3)).reshape(-1, 16)
    if layout == "spread out":
        points = np.random.default_rng(4).permutation(points)
    index = nnsembed.build(points, method="graph", p=4, shards=3, output=tmp_path / "index")
    table = distance_table(queries, points, 4)
    for wanted in (0.8, 0.95):
        found = index.query(queries, 10, recall=wanted)
        assert_honest(found, table)
        assert recall(found.ids, table) >= wanted
    assert index.query(queries, recall=0.8).distance_evaluations.mean() < len(points)


def test_the_guarantee_holds_in_every_shard(tmp_path):
    points, offsets = 10 * gaussian(3000, 16), gaussian(300, 16, seed=1)
    queries = points[::10] + offsets / np.linalg.norm(offsets, 4, axis=1, keepdims=True)
    index = nnsembed.build(points, p=4, radius=1.01, shards=3, output=tmp_path / "index")
    found = index.query(queries, near=True)
    assert_honest(found, distance_table(queries, points, 4))
    assert (found.distances <= 2.02).reshape(3, 100).mean(axis=1).min() >= 0.9
    assert index.query(points[0] + 100, near=True).ids.tolist() == [[-1]]
    assert index.info()["guarantee"]["radius"] == 1.01


def test_more_shards_than_points_gives_each_point_its_own(tmp_path):
    points, queries = gaussian(3, 2), gaussian(4, 2, seed=1)
    with pytest.warns(nnsembed.NnsembedWarning, match="3 points cannot fill 8 shards"):
        index = nnsembed.build(points, shards=8, output=tmp_path / "index")
    assert len(index.info()["shards"]) == 3
    assert_exact(index.query(queries, 5), distance_table(queries, points, 2))
