"""The recipes of docs/scikit-learn.md, as written, against what each client computes by itself.

They are fenced as `py`, which the test of the docs' other examples passes over.
"""

import re
from pathlib import Path

import numpy as np
import pytest
from sklearn import neighbors

from nnsembed.sklearn import NearestNeighbors, NeighborsTransformer

PROJECT = Path(__file__).parents[2]
DATA = np.load(PROJECT / "sample_data/fashion.npy")[:1000]
QUERIES = np.load(PROJECT / "sample_data/fashion_queries.npy")


def run_recipe(heading):
    """Return the names that the blocks under a heading define."""
    page = (PROJECT / "docs/scikit-learn.md").read_text()
    section = re.search(rf"^## {heading}\n(.*?)(^## |\Z)", page, re.M | re.S)[1]
    names = {each.__name__: each for each in (NearestNeighbors, NeighborsTransformer)}
    names |= {"np": np, "data": DATA, "queries": QUERIES}
    for block in re.findall(r"^```py\n(.*?)^```", section, re.M | re.S):
        exec(block, names)
    return names


def difference(graph, expected):
    """The share of the edges' weight that differs."""
    return abs(graph - expected).sum() / expected.sum()


def assert_placed_by_their_neighbours(new_layout, layout):
    nearest = neighbors.NearestNeighbors(metric="cosine").fit(DATA).kneighbors(QUERIES)[1][:, 0]
    gaps = np.linalg.norm(np.asarray(new_layout) - np.asarray(layout)[nearest], axis=1)
    assert np.median(gaps) < 0.2 * np.linalg.norm(np.asarray(layout).std(axis=0))


def test_scanpy():
    sc = pytest.importorskip("scanpy")
    names, own = run_recipe("scanpy"), sc.AnnData(DATA.astype(np.float32))
    sc.pp.neighbors(own, use_rep="X", metric="cosine", transformer="sklearn")
    assert difference(names["cells"].obsp["connectivities"], own.obsp["connectivities"]) < 0.03
    assert names["to_old_cells"].shape == (len(QUERIES), len(DATA))
    sc.pp.neighbors(own, n_neighbors=30, use_rep="X", transformer=NeighborsTransformer())
    assert own.uns["neighbors"]["params"]["n_neighbors"] == 5


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_umap():
    umap = pytest.importorskip("umap")
    names, options = run_recipe("UMAP"), {"metric": "cosine", "transform_mode": "graph"}
    own = umap.UMAP(**options).fit(DATA).graph_
    assert difference(names["mapper"].graph_, own) < 0.01
    assert difference(names["placer"].graph_, own) < 0.01
    assert_placed_by_their_neighbours(names["new_layout"], names["placer"].embedding_)
    without_own = umap.UMAP(precomputed_knn=names["search"].kneighbors()[::-1], **options)
    assert difference(without_own.fit(DATA).graph_, own) > 0.05
    with pytest.raises(NotImplementedError):
        names["mapper"].transform(QUERIES)


def test_opentsne():
    affinity = pytest.importorskip("openTSNE.affinity")
    names = run_recipe("openTSNE")
    own = affinity.PerplexityBasedNN(DATA.astype(float), 30, method="exact", metric="cosine")
    assert difference(names["affinities"].P, own.P) < 0.01
    assert_placed_by_their_neighbours(names["new_embedding"], names["embedding"])
