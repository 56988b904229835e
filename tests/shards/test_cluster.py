"""A real scheduler and two worker processes."""

import gc
import signal
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from support import cli, named_metrics
from support.oracles import assert_exact, assert_same, distance_table, recall
from support.samples import classes, gaussian, matrices_of
from support.shards import LoopbackCluster, closed_port, contents_of, shard_files, wait_until

import nnsembed

POINTS, QUERIES = gaussian(2000, 8).astype(np.float32), gaussian(50, 8, seed=1)
OPTIONS = {"p": 4, "labels": range(2000), "shards": 4}


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    with LoopbackCluster(tmp_path_factory.mktemp("cluster")) as cluster:
        yield cluster


@pytest.fixture(autouse=True)
def _close_connections():
    """Left to a later collection, Dask's finalisers would run in the middle of another test."""
    yield
    gc.collect()


@pytest.fixture
def cluster(running):
    running.staff(2)
    return running


@pytest.fixture(scope="module")
def local(tmp_path_factory):
    """The manifest of a build without a cluster."""
    path = tmp_path_factory.mktemp("local") / "index.msgpack"
    nnsembed.build(POINTS, output=path, **OPTIONS)
    return path


def test_a_cluster_answers_like_one_machine(cluster, local):
    there, here = nnsembed.load(local, scheduler=cluster.address), nnsembed.load(local)
    for question in ({}, {"exact": True, "k": 600}, {"within": 1.5}, {"allow": ["7", "1999"]}):
        found, expected = there.query(QUERIES, **question), here.query(QUERIES, **question)
        assert_same(found, expected)
        assert_array_equal(found.labels, expected.labels)
    assert_same(there.neighbour_graph(3), here.neighbour_graph(3))
    assert there.info() == here.info()
    with pytest.raises(nnsembed.UsageError, match=r"^near needs an index with a radius"):
        there.query(QUERIES, near=True)


@pytest.mark.parametrize("metric", ["inner-product", "mahalanobis"])
def test_a_metric_travels_to_the_workers(cluster, tmp_path, metric):
    options = {"shards": 3, "output": tmp_path / "index", "scheduler": cluster.address}
    index = nnsembed.build(POINTS, metric=metric, expect=1000, **options)
    table = named_metrics.distance_table(metric, QUERIES, POINTS, POINTS.astype(float))
    assert_exact(index.query(QUERIES, exact=True), table)


def test_a_workers_error_names_flags_for_a_command(cluster, local, tmp_path):
    np.save(queries := tmp_path / "queries.npy", QUERIES)
    outcome = cli.run("query", local, queries, "--near", "--scheduler", cluster.address)
    assert "--near needs an index with a radius" in outcome.refusal(2)


@pytest.mark.parametrize("view", [lambda mapped: mapped[10:], lambda mapped: mapped[::-2, :, 1:]])
def test_workers_build_the_same_bytes_from_any_view_of_a_mapped_file(cluster, tmp_path, view):
    np.save(tmp_path / "matrices.npy", matrices_of("complex", 300, 3, 4))
    matrices = view(np.load(tmp_path / "matrices.npy", mmap_mode="r"))
    for name, scheduler in {"here": None, "there": cluster.address}.items():
        (tmp_path / name).mkdir()
        options = {"shards": 3, "output": tmp_path / name / "index", "scheduler": scheduler}
        nnsembed.build(matrices, norm="schatten", p=3, radius=0.2, **options)
    assert contents_of(tmp_path / "there") == contents_of(tmp_path / "here")


def test_workers_encode_their_own_rows_and_share_out_the_queries(cluster, tmp_path):
    points, queries = classes(5000), classes(4100, seed=5)
    for name, scheduler in {"here": None, "there": cluster.address}.items():
        (tmp_path / name).mkdir()
        options = {"shards": 3, "output": tmp_path / name / "index", "scheduler": scheduler}
        there = nnsembed.build(points, method="ivf", expect=2000, **options)
    assert contents_of(tmp_path / "there") == contents_of(tmp_path / "here")
    here = nnsembed.load(tmp_path / "here" / "index")
    assert_same(there.query(queries[:300]), here.query(queries[:300]))
    assert_same(
        there.query(queries, within=0.5, exact=True), here.query(queries, within=0.5, exact=True)
    )
    doomed = cluster.doom_a_worker("nnsembed.planning.method", "Methods", "search")
    found = there.query(queries)
    assert doomed.wait(60) == -signal.SIGKILL
    assert recall(found.ids[::10], distance_table(queries[::10], points, 2)) >= 0.93
    assert_same(there.query(queries), found)
    with pytest.raises(nnsembed.UsageError, match="with no scheduler"):
        there.add(queries[0])


def test_a_file_that_differs_on_the_workers_is_an_error(cluster, tmp_path):
    np.save(tmp_path / "points.npy", POINTS)
    mapped = np.load(tmp_path / "points.npy", mmap_mode="r")
    (tmp_path / "points.npy").unlink()
    np.save(tmp_path / "points.npy", POINTS + 1)
    with pytest.raises(nnsembed.DataError, match="file system that all workers share"):
        nnsembed.build(mapped, shards=2, output=tmp_path / "index", scheduler=cluster.address)


def test_shards_stay_open_on_their_workers(cluster, tmp_path):
    expected = nnsembed.build(POINTS, shards=2, output=tmp_path / "index").query(QUERIES)
    index = nnsembed.load(tmp_path / "index", scheduler=cluster.address)
    for path in shard_files(tmp_path):
        path.unlink()
    for _ in range(5):
        assert_same(index.query(QUERIES), expected)
    with pytest.raises(nnsembed.DataError, match="is missing"):
        nnsembed.load(tmp_path / "index", scheduler=cluster.address)
    del index

    def is_empty():
        gc.collect()  # Dask's own thread may hold the error, and so the index, a moment longer.
        return not any(cluster.client.has_what().values())

    wait_until(is_empty)


def test_a_shard_lost_with_its_worker_is_an_error(cluster, tmp_path):
    nnsembed.build(POINTS, shards=2, output=tmp_path / "index")
    index = nnsembed.load(tmp_path / "index", scheduler=cluster.address)
    for path in shard_files(tmp_path):
        path.unlink()
    cluster.doom_a_worker("nnsembed.planning.method", "Methods", "search")
    with pytest.raises(nnsembed.DataError, match="is missing"):
        index.query(QUERIES)


def test_the_commands_work_on_a_cluster(cluster, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = "".join(f"{x},{y}\n" for x, y in POINTS[:, :2].tolist()).encode()
    there = ["--scheduler", cluster.address]
    assert cli.spawn("build", "-", "--shards", 3, *there, stdin=table) == (0, b"", "")
    assert len(contents_of(tmp_path)) == 4
    query = ["query", "index.msgpack", "-"]
    assert cli.spawn(*query, *there, stdin=table) == cli.run(*query, stdin=table).succeeded()
    outcome = cli.run("build", "-", "--shards", 3, *there, stdin=table + b"1,inf\n")
    assert "inf" in outcome.refusal()


def test_an_unreachable_scheduler_is_one_line(local, monkeypatch):
    monkeypatch.setattr("nnsembed.shards.cluster.CONNECT_SECONDS", 0.5)
    with closed_port() as address:
        outcome = cli.run("query", local, "--self", "--scheduler", address)
    assert f"no Dask scheduler answers at {address}" in outcome.refusal()


@pytest.mark.parametrize("address", ["", "127.0.0.1:port", "carrier-pigeon://127.0.0.1:1"])
def test_a_senseless_address_is_bad_usage(local, address):
    outcome = cli.run("query", local, "--self", "--scheduler", address)
    assert "--scheduler takes an address" in outcome.refusal(2)


def test_only_the_scheduler_option_needs_dask(local, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    monkeypatch.delitem(sys.modules, "nnsembed.shards.cluster", raising=False)
    nnsembed.build(POINTS[:20], shards=2, output=tmp_path / "index").query(QUERIES)
    outcome = cli.run("query", local, "--self", "--scheduler", "tcp://127.0.0.1:1")
    assert 'pip install ".[dask]"' in outcome.refusal(2)


def test_a_worker_killed_during_a_build_changes_no_byte(cluster, local, tmp_path):
    doomed = cluster.doom_a_worker("nnsembed.storage.atomic", "_SyncingFile", "write")
    nnsembed.build(POINTS, output=tmp_path / local.name, scheduler=cluster.address, **OPTIONS)
    assert doomed.wait(60) == -signal.SIGKILL
    finished = {name: data for name, data in contents_of(tmp_path).items() if name[0] != "."}
    assert finished == contents_of(local.parent)


def test_a_worker_killed_during_a_query_changes_no_answer(cluster, local):
    index = nnsembed.load(local, scheduler=cluster.address)
    doomed = cluster.doom_a_worker("nnsembed.planning.method", "Methods", "search")
    assert_same(index.query(QUERIES), nnsembed.load(local).query(QUERIES))
    assert doomed.wait(60) == -signal.SIGKILL


def test_without_workers_it_says_so_and_losing_the_scheduler_ends_the_wait(tmp_path, local):
    with LoopbackCluster(tmp_path) as empty:
        process = cli.start("query", local, "--self", "--scheduler", empty.address)
        note = process.stderr.readline()
    assert b"has no workers" in note
    assert "lost the Dask scheduler" in cli.finish(process).refusal()


def test_a_scheduler_that_stops_answering_is_an_error_and_the_process_ends(tmp_path, local):
    script = (
        "import os, signal, sys, nnsembed, nnsembed.shards.cluster as cluster;"
        "cluster.ANSWER_SECONDS = 3; index = nnsembed.load(sys.argv[1], scheduler=sys.argv[2]);"
        "os.kill(int(sys.argv[3]), signal.SIGSTOP); index.neighbour_graph()"
    )
    with LoopbackCluster(tmp_path) as own:
        own.staff(1)
        command = [sys.executable, "-P", "-c", script, local, own.address, str(own.scheduler.pid)]
        try:
            errors = subprocess.run(command, capture_output=True, text=True, timeout=200).stderr
        finally:
            own.scheduler.send_signal(signal.SIGCONT)
    assert "has not answered for 3 seconds" in errors
