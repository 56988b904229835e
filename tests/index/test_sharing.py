"""One index across threads, processes and pickles."""

import multiprocessing
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from support import oracles
from support.samples import gaussian, matrices_of

import nnsembed
from nnsembed.index.document import FORMAT, VERSION
from nnsembed.storage.container import read_document


@pytest.mark.parametrize(
    ("method", "points", "options"),
    [
        ("graph", gaussian(3000, 100).astype("f4") * np.geomspace(1e-3, 1, 100), {"p": 2.7}),
        ("auto", gaussian(9000, 6)[:, np.arange(120) % 6], {"p": 1}),
        ("auto", gaussian(300_000, 2), {"p": 4}),
        ("auto", gaussian(1500, 9), {"p": 4, "radius": 0.05}),
        ("auto", gaussian(1500, 9), {"p": np.inf, "radius": 0.02, "hash": "l1"}),
        ("auto", matrices_of("hermitian", 800, 3, 3), {"norm": "schatten", "p": 3, "radius": 0.05}),
    ],
    ids=["graph", "scan", "boxes", "l2 hash", "l1 hash", "matrices"],
)
def test_the_file_does_not_depend_on_the_thread_count(method, points, options, tmp_path):
    def file_from(threads):
        index = nnsembed.build(points[50:], method=method, seed=5, threads=threads, **options)
        index.add(points[:50], threads=threads)
        index.remove(range(0, 500, 10), threads=threads)
        index.save(tmp_path / "index")
        return (tmp_path / "index").read_bytes()

    assert file_from(1) == file_from(3)


def test_another_seed_gives_another_forest(tmp_path):
    def members(seed):
        nnsembed.build(gaussian(3000, 40), seed=seed).save(tmp_path / "index")
        return read_document(tmp_path / "index", {FORMAT: VERSION})["forest"]["members"]

    assert not np.array_equal(members(0), members(1))


@pytest.mark.parametrize(
    "how", [{}, {"exact": True}, {"allow": range(0, 12_000, 2)}, {"allow": range(0, 12_000, 20)}]
)
def test_an_answer_depends_on_neither_threads_nor_the_others_of_a_small_batch(any_cloud, how):
    cloud = any_cloud
    together = cloud.index.query(cloud.queries, threads=1, **how)
    oracles.assert_same(cloud.index.query(cloud.queries, threads=5, **how), together)
    alone = [cloud.index.query(query, **how).ids[0] for query in cloud.queries[:20]]
    np.testing.assert_array_equal(alone, cloud.index.query(cloud.queries[:20], **how).ids)


def test_threads_may_query_at_once(cloud):
    expected = cloud.index.query(cloud.queries)
    with ThreadPoolExecutor(4) as pool:
        for found in pool.map(cloud.index.query, [cloud.queries] * 12):
            oracles.assert_same(found, expected)


def test_updates_from_several_threads_are_all_kept_while_others_query():
    points = gaussian(524, 4)
    index = nnsembed.build(points[:500])

    def add_and_find(point):
        return index.add(point).item(), index.query(point, 1, exact=True).ids.item()

    with ThreadPoolExecutor(4) as pool:
        given, found = zip(*pool.map(add_and_find, points[500:]), strict=True)
    assert given == found
    assert sorted(given) == index.ids[500:].tolist() == list(range(500, 524))


@pytest.mark.parametrize("protocol", [2, pickle.HIGHEST_PROTOCOL])
def test_a_pickle_outlives_the_file_it_was_mapped_from(cloud, protocol, tmp_path):
    cloud.index.save(tmp_path / "index")
    pickled = pickle.dumps(nnsembed.load(tmp_path / "index"), protocol)
    (tmp_path / "index").unlink()
    oracles.assert_same(
        pickle.loads(pickled).query(cloud.queries), cloud.index.query(cloud.queries)
    )


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_can_query_on_threads(cloud):
    expected = cloud.index.query(cloud.queries, threads=2)
    child = multiprocessing.get_context("fork").Process(
        target=lambda: oracles.assert_same(cloud.index.query(cloud.queries, threads=2), expected),
        daemon=True,
    )
    child.start()
    child.join(60)
    assert child.exitcode == 0
