"""What each release wrote opens whole, keeps its recall, and can be updated."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from support import oracles

import nnsembed

GOLDEN = Path(__file__).parents[1] / "golden"
QUERIES = np.load(GOLDEN / "0.2/queries.npz")
# There is a file for each of the `features` of format 2. The point with id 1 was removed from each.
METHODS = {
    "lists": "graph",
    "below-one": "graph",
    "transform": "graph",
    "regions": "scan",
    "sparse": "postings",
    "riemann": "scan",
}


def true_distances(index, queries):
    """With a column for each id up to the last, and inf for those that are gone."""
    facts, points = index.info(), index.points(index.ids)
    points = oracles.widened(points.toarray() if facts["sparse"] else points)
    table, queries = np.full((len(queries), index.ids[-1] + 1), np.inf), oracles.widened(queries)
    if facts["norm"] == "riemann":
        ratios = np.linalg.eigvals(np.linalg.solve(queries[:, None], points)).real
        table[:, index.ids] = np.linalg.norm(np.log(ratios), axis=2)
    elif facts["transform"]:
        table[:, index.ids] = oracles.distance_table(np.sqrt(queries), np.sqrt(points), facts["p"])
    else:
        table[:, index.ids] = oracles.distance_table(queries, points, facts["p"])
    return table


def assert_answers(index, queries):
    table, found = true_distances(index, queries), index.query(queries)
    oracles.assert_exact(index.query(queries, exact=True), table)
    oracles.assert_honest(found, table)
    assert oracles.recall(found.ids, table) >= 0.94
    assert found.labels.tolist() == [[f"p{id_}" for id_ in row] for row in found.ids]


@pytest.mark.parametrize("name", METHODS)
def test_a_file_keeps_its_method_and_its_recall_through_updates(name, tmp_path):
    index, queries = nnsembed.load(GOLDEN / f"0.2/{name}.msgpack"), QUERIES[name]
    count = len(index) + 1
    assert index.ids.tolist() == [0, *range(2, count)]
    index.remove([0, 2])
    for _ in range(2):
        assert index.info()["method"] == METHODS[name]
        assert_answers(index, queries)
        index.save(tmp_path / "index")
        index = nnsembed.load(tmp_path / "index")
    walked = index.query(queries[:20]).distance_evaluations
    assert np.median(walked) < len(index) or METHODS[name] != "graph"
    assert index.add(queries[:2], labels=[f"p{count}", f"p{count + 1}"]).tolist() == [
        count,
        count + 1,
    ]
    assert_answers(index, queries[2:])


def test_the_guarantee_of_a_file_with_regions_holds():
    index = nnsembed.load(GOLDEN / "0.2/regions.msgpack")
    assert index.info()["guarantee"]["regions"] > 1
    assert np.mean(index.query(index.points(index.ids) + 0.005, near=True).ids >= 0) >= 0.93


@pytest.mark.parametrize("release", ["0.1", "0.2"])
def test_a_manifest_and_the_pickles_of_a_release_answer(release, monkeypatch):
    monkeypatch.chdir(GOLDEN / release)  # The pickled manifest names its files from here.
    saved, queries = pickle.loads(Path("objects.pickle").read_bytes()), QUERIES["manifest"]
    for index in (nnsembed.load("manifest.msgpack"), saved["shards"]):
        assert [shard["first_id"] for shard in index.info()["shards"]] == [0, len(index) // 2]
        assert_answers(index, queries)
    graph = saved["transformer"].transform(queries)
    table = oracles.distance_table(queries, saved["points"], 3)
    assert oracles.recall(graph.indices.reshape(-1, 6), table) >= 0.94
    assert saved["transformer"].fit(saved["points"][:9]).n_samples_fit_ == 9


def test_the_other_pickles_of_the_second_release_work():
    saved = pickle.loads((GOLDEN / "0.2/objects.pickle").read_bytes())
    points, index = saved["points"][:5], saved["index"]
    assert index.query(points, 3).labels.tolist() == saved["neighbours"].labels.tolist()
    for found in (index.query(points, near=True), saved["metric index"].query(points)):
        assert found.ids[:, 0].tolist() == [0, 1, 2, 3, 4]
    assert index.add(points[0] + 9, labels=["new"]).tolist() == [300]
    np.testing.assert_allclose(saved["embedding"].transform(points), saved["images"])
