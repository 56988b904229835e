import numpy as np
import pytest
from support.named_metrics import points_for

from benchmarks import drop_in, inner_product
from benchmarks.workbench import Workbench
from nnsembed.bench.peers.builds import BuildStore


@pytest.fixture
def bench(tmp_path, monkeypatch):
    monkeypatch.setattr("benchmarks.job_runs._BRIEF_ROUNDS", 1)
    points, queries = np.split(points_for("ip", 840, 16).astype(np.float32), [800])
    np.save(tmp_path / "words.base.npy", points)
    np.save(tmp_path / "words.queries.npy", queries)
    return Workbench(tmp_path, tmp_path, BuildStore(tmp_path / "peers", 60))


def test_only_large_cases_get_the_higher_target(bench, monkeypatch):
    settings = {"_SETS": ["words"], "_SIZES": [(200, 20), (200, None)], "_MOST_ROUNDS": 1}
    for name, value in (settings | {"_LARGE_COUNT": 200, "_LARGE_WIDTH": 16}).items():
        monkeypatch.setattr(drop_in, name, value)
    rows = list(drop_in.drop_in(bench))
    assert [(row.what, row.target.bound) for row in rows] == [
        ("`words`, 200 x 16, 20 queries", 0.67),
        ("`words`, 200 x 16, no X", 5),
    ]
    assert all(row.ours.endswith("at 1.000") for row in rows)


def test_both_sides_reach_the_recall_under_the_inner_product(bench, monkeypatch):
    pytest.importorskip("faiss")
    pytest.importorskip("numba")
    monkeypatch.setattr(inner_product, "_QUERIES", 40)
    monkeypatch.setattr(inner_product, "_LAYOUTS", [(0.5, 2)])
    (row,) = inner_product.inner_product(bench)
    assert not bench.notes
    assert min(row.details["nnsembed"]["recall"], row.details["peers"][0]["recall"]) >= 0.95
