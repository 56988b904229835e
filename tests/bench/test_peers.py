import os
import subprocess
import sys
import time
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.distance import cdist, minkowski, pdist
from support import fake_peers
from support.samples import sparse_rows

from nnsembed.bench.peers import open_peers, peer_kinds
from nnsembed.bench.peers.builds import BuildStore
from nnsembed.bench.peers.faiss_hnsw import FaissHnsw, FaissReranked, FrobeniusReranked
from nnsembed.bench.peers.glass_hnsw import Glass
from nnsembed.bench.peers.matrices import are_hermitian, frobenius_vectors
from nnsembed.bench.peers.nmslib_hnsw import Nmslib
from nnsembed.bench.peers.scans import FaissFlat, NumpyScan, SimdScan, SklearnScan, SparseScan
from nnsembed.bench.peers.svs_vamana import Svs, has_intel_processor
from nnsembed.bench.peers.symphony_qg import QuantizedSymphonyQg, SymphonyQg
from nnsembed.bench.peers.usearch_hnsw import Usearch
from nnsembed.bench.scoring import Judge, Problem
from nnsembed.errors import how_to_install
from nnsembed.spaces import space_for
from nnsembed.spaces.sparse_rows import SparseRows


def vector_judge(p=4, dtype=np.float32, seed=0, dimension=19):
    values = np.random.default_rng(seed).uniform(0, 255, (320, dimension)).astype(dtype)
    space, points = space_for(values[20:], p=p)
    distances = cdist(values[:20], points, "minkowski", p=p)
    return Judge(Problem(space, points, values[:20], 5), distances.argsort()[:, :5])


def matrices(kind):
    rng = np.random.default_rng(1)
    if kind == "bytes":
        return rng.integers(0, 256, (120, 3, 4), np.uint8)
    square = rng.normal(size=(120, 4, 4)) + (
        1j * rng.normal(size=(120, 4, 4)) if kind == "complex" else 0
    )
    stack = square + square.mT.conj()
    if kind == "asymmetric queries":
        stack[:10] += 2 * square[:10]
    return stack


def nuclear_judge(stack):
    space, points = space_for(stack[10:], norm="schatten", p=1)
    distances = np.linalg.norm(1.0 * stack[:10, None] - points, "nuc", axis=(2, 3))
    return Judge(Problem(space, points, stack[:10], 5), distances.argsort()[:, :5])


def open_or_skip(kind, problem, folder, time_limit=120):
    if not all(map(find_spec, kind.modules)):
        pytest.skip(f"{kind.name} is not installed")
    if kind is Svs and not has_intel_processor():
        pytest.skip("SVS needs an Intel processor")
    return open_peers([kind], problem, 1, BuildStore(folder, time_limit))


def recall_at_full_width(kind, judge, folder):
    peers = open_or_skip(kind, judge.problem, folder)
    assert peers.left_out == {}
    method, queries = peers.methods[0], judge.problem.queries
    answers = (method.search(batch, method.knobs[-1]) for batch in (queries, queries[:1]))
    return min(judge.score(ids).recall for ids in answers)


@pytest.mark.parametrize(
    ("kind", "p", "dtype"),
    [
        (SklearnScan, 4, np.uint8),
        (SimdScan, 4, np.uint8),
        (FaissFlat, 4, np.float32),
        (FaissFlat, np.inf, np.float32),
        (FaissHnsw, 4, np.float32),
        (FaissHnsw, 2, np.uint8),
        (FaissReranked, 4, np.uint8),
        (FaissReranked, 1, np.uint8),
        (FaissReranked, np.inf, np.uint8),
        (Glass, 4, np.uint8),
        (Svs, 4, np.float64),
        (Usearch, np.inf, np.uint8),
        (Usearch, 4, np.float64),
        (Nmslib, 4, np.float32),
    ],
)
def test_peers_search_in_the_norm_asked_for(kind, p, dtype, tmp_path):
    """The l_2 neighbours would score about 0.7."""
    assert recall_at_full_width(kind, vector_judge(p, dtype), tmp_path) >= 0.98


@pytest.mark.parametrize("kind", [SymphonyQg, QuantizedSymphonyQg, Glass, Svs])
def test_one_l2_build_serves_every_p_and_prints_nothing(kind, tmp_path, capfd):
    """Some methods walk an eighth as wide as their shortlist, and some trust 4-bit codes."""
    for p, time_limit in [(4, 120), (2, 0), (1, 0)]:
        judge = vector_judge(p, dimension=70)
        peers = open_or_skip(kind, judge.problem, tmp_path, time_limit)
        assert peers.left_out == {}
        for method in peers.methods:
            knob = method.knobs[-1]
            recall = judge.score(method.search(judge.problem.queries, knob)).recall
            assert recall >= (0.95 if "shortlist" in method.describe(knob) else 0.8)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("kind", [SymphonyQg, Glass, Svs])
def test_l2_peers_keep_to_one_thread(kind, tmp_path):
    problem = vector_judge(dimension=70).problem
    method = open_or_skip(kind, problem, tmp_path).methods[0]
    queries = np.tile(problem.queries, (200, 1))
    process, own = time.process_time(), time.thread_time()
    method.search(queries, 100)
    assert time.thread_time() - own > 0.8 * (time.process_time() - process)


@pytest.mark.parametrize(
    ("kind", "reranks"), [(SymphonyQg, False), (QuantizedSymphonyQg, True), (Glass, True)]
)
def test_only_lossy_codes_are_reranked_in_l2(kind, reranks, tmp_path):
    methods = open_or_skip(kind, vector_judge(2, dimension=64).problem, tmp_path).methods
    assert any("shortlist" in method.describe(9) for method in methods) == reranks


def test_svs_reduces_long_rows(tmp_path):
    judge = vector_judge(dimension=520)
    method = open_or_skip(Svs, judge.problem, tmp_path).methods[0]
    assert method.describe(20) == "LeanVec128, width 10, shortlist 20"
    assert judge.score(method.search(judge.problem.queries, method.knobs[-1])).recall >= 0.98


def test_symphony_qg_says_that_rows_are_too_short(tmp_path):
    peers = open_or_skip(SymphonyQg, vector_judge(dimension=63).problem, tmp_path)
    assert peers.left_out == {"SymphonyQG": "needs at least 64 dimensions"}


def test_svs_says_that_the_processor_is_not_intel(tmp_path, monkeypatch):
    monkeypatch.setattr("nnsembed.bench.peers.svs_vamana.has_intel_processor", lambda: False)
    peers = open_or_skip(Svs, vector_judge().problem, tmp_path)
    assert peers.left_out == {"SVS": "needs an Intel processor for its LVQ and LeanVec codes"}


def test_faiss_keeps_bytes_as_bytes_in_a_build_shared_by_every_p(tmp_path):
    exact, reranked = (vector_judge(p, np.uint8, dimension=500).problem for p in (2, 4))
    (cost,) = open_or_skip(FaissHnsw, exact, tmp_path).builds.values()
    assert cost.file_bytes < 2 * exact.points.nbytes
    assert open_or_skip(FaissReranked, reranked, tmp_path, time_limit=0).left_out == {}


@pytest.mark.parametrize(("p", "first"), [(1, SymphonyQg), (4, SymphonyQg), (8, Usearch)])
def test_the_likely_winner_follows_the_scans(p, first):
    assert peer_kinds(vector_judge(p).problem.space)[3] is first


@pytest.mark.parametrize("p", [1, 2])
def test_scikit_learn_takes_our_sparse_rows(p, tmp_path):
    rows = sparse_rows(120, 200)
    space, points = space_for(SparseRows.of_dense(rows[:100]), p=p)
    nearest = cdist(rows[100:], rows[:100], "minkowski", p=p).argsort()[:, :5]
    judge = Judge(Problem(space, points, space.check(rows[100:]), 5), nearest)
    assert recall_at_full_width(SparseScan, judge, tmp_path) == 1


def test_symphony_qg_finds_the_nuclear_neighbours(tmp_path):
    square = np.random.default_rng(4).normal(size=(120, 12, 12))
    assert recall_at_full_width(SymphonyQg, nuclear_judge(square + square.mT), tmp_path) == 1


@pytest.mark.parametrize("data", ["symmetric", "complex", "bytes", "asymmetric queries"])
@pytest.mark.parametrize("kind", [NumpyScan, FrobeniusReranked])
def test_matrix_peers_find_the_nuclear_neighbours(kind, data, tmp_path):
    assert recall_at_full_width(kind, nuclear_judge(matrices(data)), tmp_path) == 1


@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_peers_are_given_values_whose_powers_fit_in_float32(scale, tmp_path):
    values = scale * np.random.default_rng(3).normal(size=(60, 7))
    space, points = space_for(values[10:], p=4)
    truth = cdist(values[:10], points, "minkowski", p=4).argsort()[:, :5]
    judge = Judge(Problem(space, points, values[:10], 5), truth)
    assert recall_at_full_width(FaissFlat, judge, tmp_path) == 1


@pytest.mark.parametrize("data", ["symmetric", "complex", "bytes"])
def test_packing_keeps_frobenius_distances(data):
    stack = matrices(data)[:9]
    assert are_hermitian(stack) == (data != "bytes")
    expected = [
        np.linalg.norm(1.0 * stack[i] - other) for i in range(9) for other in stack[i + 1 :]
    ]
    assert pdist(frobenius_vectors(stack, data != "bytes")) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("p", [1, 1.5, 2.7, np.inf])
def test_compiled_kernels_agree_with_scipy(p):
    pytest.importorskip("numba")
    from nnsembed.bench.peers.kernels import rooted_distance

    left, right = np.random.default_rng(2).normal(size=(2, 37)).astype(np.float32)
    right[:5] = left[:5]
    assert rooted_distance(p)(left, right) == pytest.approx(minkowski(left, right, p), rel=1e-5)
    assert rooted_distance(p)(left, left) == 0


@pytest.mark.parametrize("dtype", [np.uint8, np.float32])
@pytest.mark.parametrize("p", [1, np.inf])
def test_reranking_passes_over_padding(p, dtype):
    pytest.importorskip("numba")
    from nnsembed.bench.peers.kernels import reranker

    points = np.repeat(np.array([[0], [100], [255]], dtype), 70, axis=1)
    shortlists = np.array([[2, -1, 0, 1], [0, 2, 2**32 - 1, 0]])
    found = reranker(p, points.dtype)(points, points[1:], shortlists, 3)
    assert found.tolist() == [[1, 0, 2], [2, 0, -1]]


@pytest.mark.parametrize(
    ("kind", "time_limit", "reason"),
    [
        (fake_peers.Missing, 60, f"needs a_module_that_nobody_has: {how_to_install('peers')}"),
        (fake_peers.Raising, 60, "failed: RuntimeError: too few points"),
        (fake_peers.Crashing, 60, "failed: its build crashed"),
        (fake_peers.Endless, 0.2, "ran out of time: its build took over 0.2 s"),
        (fake_peers.Unsearchable, 60, "failed: ZeroDivisionError: division by zero"),
        (fake_peers.Working, 0, "has no cached build"),
    ],
)
def test_a_peer_left_out_is_named_and_stops_no_other(kind, time_limit, reason, tmp_path):
    space, points = space_for(matrices("symmetric"), norm="schatten")
    problem = Problem(space, points, points[:2], 1)
    peers = open_peers([kind, NumpyScan], problem, 1, BuildStore(tmp_path, time_limit))
    assert peers.left_out == {kind.name: reason}
    assert [method.name for method in peers.methods] == [NumpyScan.name]


def test_a_build_is_made_by_a_child_and_reused_for_the_same_points_and_norm_only(tmp_path):
    def opened(judge, time_limit):
        return open_peers([fake_peers.Working], judge.problem, 1, BuildStore(tmp_path, time_limit))

    first = opened(vector_judge(), 60)
    (path,) = tmp_path.glob("*.index")
    assert int(path.read_text()) != os.getpid()
    assert opened(vector_judge(), 0).builds == first.builds
    assert list(opened(vector_judge(seed=1), 0).left_out) == ["working"]
    assert list(opened(vector_judge(p=3), 0).left_out) == ["working"]


def test_a_build_does_not_run_the_calling_script_again(tmp_path):
    script = tmp_path / "unguarded.py"
    script.write_text(
        f"import sys; sys.path[:0] = {[str(Path(entry).resolve()) for entry in sys.path]}\n"
        "import pathlib, numpy, support.fake_peers as fakes, nnsembed.spaces as spaces\n"
        "from nnsembed.bench.peers.builds import BuildStore\n"
        "peer = fakes.Working(*spaces.space_for(numpy.ones((9000, 9))), 1)\n"
        "print(BuildStore(pathlib.Path(), 60).fetch(peer)[0].suffix)\n"
    )
    assert (
        subprocess.check_output([sys.executable, script], cwd=tmp_path, timeout=60) == b".index\n"
    )
