"""Files written by each released format version open, whole, and answer rightly."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from support import oracles
from support.internals import built

import nnsembed
from nnsembed.index.document import FORMAT, VERSION
from nnsembed.storage.container import read_document

GOLDEN = Path(__file__).parents[1] / "golden"
# The options that each file was built with. The point with id 1 was then removed.
FILES = {
    "index-v1-bytes": {"p": 3, "weights": [1, 2, 3]},
    "index-v1-floats": {"p": 1.5},
    "index-v1-nibbles": {"p": 2.5},
    "index-v1-matrices": {"p": 4},
    "index-v2-boxes": {"p": 3, "weights": [1, 2, 3]},
    "index-v2-groups": {"p": 4},
    "index-v2-steps": {"p": 1},
    "index-v2-nibbles": {"p": 2.5},
    "index-v2-lists": {"p": 2.5},
    "index-v2-powers": {"p": 2.5},
    "index-v2-regions": {"p": 4},
    "index-v2-bytes": {"p": 1.5},
    "index-v2-matrices": {"p": 4},
    "index-v3-segments": {"p": 3, "weights": [1, 2, 3]},
    "index-v3-forest": {"p": 4},
    "index-v3-ivf": {"p": 3},
    "index-v3-bfloats": {"p": 2},
}


def opened(name):
    """The index, and its points as the file itself has them."""
    path = GOLDEN / f"{name}.msgpack"
    document = read_document(path, {FORMAT: VERSION})
    points = np.concatenate([each["points"] for each in document.get("segments", [document])])
    return nnsembed.load(path), points


def test_the_current_version_has_golden_files():
    assert any(name.startswith(f"index-v{VERSION}-") for name in FILES)


@pytest.mark.parametrize("name", FILES)
def test_the_scan_and_the_graph_answer(name):
    index, points = opened(name)
    assert index.ids.tolist() == [0, *range(2, len(points) + 1)]
    p, weights = FILES[name]["p"], FILES[name].get("weights", 1)
    scaled = points * np.power(weights, 1 / p)
    table = oracles.distance_table(scaled, scaled, p)
    true = np.sort(table, axis=1)[:, :5]
    np.testing.assert_allclose(index.query(points, 5, exact=True).distances, true, rtol=1e-5)
    assert np.isclose(index.query(points, 5, effort=16).distances, true, 1e-5, 0).mean() > 0.95


@pytest.mark.parametrize(
    "name",
    [
        "index-v1-bytes",
        "index-v1-floats",
        "index-v1-matrices",
        "index-v2-boxes",
        "index-v2-regions",
        "index-v3-segments",
    ],
)
def test_the_guaranteed_forest_answers(name):
    index, points = opened(name)
    assert index.info()["guarantee"]["method"] == "forest"
    assert (index.query(points, near=True).ids >= 0).all()


@pytest.mark.parametrize("name", ["index-v1-bytes", "index-v2-boxes"])
def test_names_survive_and_updates_go_on(name):
    index, points = opened(name)
    assert index.column_names == ["x", "y", "z"]
    assert index.labels == [f"é{id_}" for id_ in index.ids]
    assert index.add(points[0] + 0.5, labels=["new"]).tolist() == [200]
    assert index.query(points[0] + 0.5, 1).labels.tolist() == [["new"]]


@pytest.mark.parametrize(("name", "power"), [("index-v2-lists", 2), ("index-v2-powers", 5**0.5)])
def test_an_inverted_file_keeps_the_tables_that_it_was_calibrated_with(name, power, tmp_path):
    opened(name)[0].save(tmp_path / "again")
    graph = built(nnsembed.load(tmp_path / "again"), "graph")
    assert graph.walker.inverted_file.power == power


@pytest.mark.parametrize("name", ["index-v2-sparse", "index-v2-riemann"])
def test_sparse_rows_and_transforms_answer(name):
    index = nnsembed.load(GOLDEN / f"{name}.msgpack")
    points = index.points(index.ids)
    if name.endswith("sparse"):
        roots = np.sqrt(points.toarray())
        table = oracles.distance_table(roots, roots, 0.5)
    else:
        ratios = np.linalg.eigvals(np.linalg.solve(points[:, None], points)).real
        table = np.linalg.norm(np.log(ratios), axis=2)
    np.testing.assert_allclose(index.query(points).distances, np.sort(table)[:, :10], atol=1e-9)


def test_a_metric_s_map_and_the_triangles_of_matrices_answer():
    index = nnsembed.load(GOLDEN / "index-v3-mahalanobis.msgpack")
    points = index.points(index.ids)
    true = np.sort(cdist(points, points, "mahalanobis", VI=np.linalg.inv(np.cov(points.T))))
    np.testing.assert_allclose(index.query(points).distances, true[:, :10], atol=1e-9)
    index = nnsembed.load(GOLDEN / "index-v3-triangles.msgpack")
    assert built(index, "scan").bounds.kind == "triangles"
    points = index.points(index.ids)
    oracles.assert_exact(index.query(points[:50]), oracles.distance_table(points[:50], points, 1))


def test_pickles_of_the_first_release_load_and_work():
    saved = pickle.loads((GOLDEN / "objects-0.1.pickle").read_bytes())
    points, index = saved["points"], saved["index"]
    found = index.query(points[:5], 3)
    assert found.labels.tolist() == saved["neighbours"].labels.tolist()
    np.testing.assert_allclose(found.distances, saved["neighbours"].distances, rtol=1e-10)
    index.remove([0])
    assert index.query(points[0], 1).ids.item() == 60
    assert saved["metric index"].query(points[:5]).ids[:, 0].tolist() == [0, 1, 2, 3, 4]
    np.testing.assert_allclose(saved["embedding"].transform(points[:5]), saved["images"])
