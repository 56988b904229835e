"""Updates of manifests and of files of many segments, against a plain table of points."""

import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
from support import cli, oracles
from support.samples import classes, gaussian
from support.shards import contents_of, identities, shard_files

import nnsembed
from nnsembed.index import merge_policy

pytestmark = pytest.mark.filterwarnings("error")

GOLDEN = Path(__file__).parents[1] / "golden"
COUNT = 8000
POINTS, QUERIES = classes(COUNT), classes(200, seed=5)
SHARED = {"p": 4, "method": "ivf", "expect": 2000}


def names(ids):
    return [f"<{id_}>" for id_ in ids]


def mixed(count, seed):
    return classes(count, which=np.arange(count) % 8, seed=seed)


@pytest.fixture(scope="module")
def template(tmp_path_factory):
    folder = tmp_path_factory.mktemp("template")
    nnsembed.build(POINTS, labels=names(range(COUNT)), shards=4, output=folder / "index", **SHARED)
    return folder


@pytest.fixture
def manifest(template, tmp_path):
    return shutil.copytree(template, tmp_path / "copy") / "index"


def model_of(index):
    return index._snapshot.union.shared.model


def assert_holds(index, points, is_live, queries=QUERIES):
    assert index.ids.tolist() == np.flatnonzero(is_live).tolist()
    table = np.where(is_live, oracles.distance_table(queries, points, 4), np.inf)
    oracles.assert_exact(index.query(queries[::10], exact=True), table[::10])
    oracles.assert_honest(found := index.query(queries), table)
    assert oracles.recall(found.ids, table) >= 0.93
    is_even = np.arange(len(points)) % 2 == 0
    found = index.query(queries[:3], allow=is_even[is_live], exact=True)
    oracles.assert_exact(found, np.where(is_even, table[:3], np.inf))


@pytest.mark.parametrize("layout", ["shared shards", "separate shards", "one large file"])
def test_any_run_of_updates_matches_a_plain_table(layout, tmp_path, monkeypatch):
    monkeypatch.setattr(merge_policy, "SMALLEST", 50)
    path, rng, labels = tmp_path / "index", np.random.default_rng(1), names(range(COUNT))
    if layout == "one large file":
        monkeypatch.setattr("nnsembed.index.source.LARGE_BYTES", 1000)
        nnsembed.build(POINTS, labels=labels, **SHARED).save(path)
    else:
        options = SHARED if layout == "shared shards" else {"p": 4, "expect": 100}
        nnsembed.build(POINTS, labels=labels, shards=4, output=path, **options)
    index, points, is_live = nnsembed.load(path), POINTS, np.ones(COUNT, bool)
    for step in range(24):
        live, count = np.flatnonzero(is_live), rng.choice([1, 30, 70, 400])
        if step % 3 == 2:
            # A run of ids may empty a whole segment, the first or the last among them.
            gone = [rng.permutation(live)[:count], live[: 5 * count], live[-count:]][step // 3 % 3]
            index.remove(names(gone) if step % 2 else gone)
            is_live[gone] = False
        else:
            new = mixed(count, seed=10 + step) + np.float32(30 * (step == 7))
            ids = len(points) + np.arange(count)
            np.testing.assert_array_equal(index.add(new, labels=names(ids)), ids)
            points, is_live = np.vstack([points, new]), np.append(is_live, np.ones(count, bool))
        if step % 4 < 2:
            index.save(path)
            index = nnsembed.load(path) if step % 4 else index
        if step % 2:
            assert_holds(index, points, is_live, np.vstack([QUERIES, points[-20:] + 0.1]))
    assert index.labels == names(np.flatnonzero(is_live))
    assert_holds(pickle.loads(pickle.dumps(index)), points, is_live)


def test_a_small_update_writes_only_what_is_new(manifest):
    built = shard_files(manifest.parent)
    before, index = identities(built), nnsembed.load(manifest)
    index.remove(range(0, COUNT, 100))
    index.add(mixed(8, seed=1), labels=names(range(COUNT, COUNT + 8)))
    assert len(nnsembed.load(manifest)) == COUNT
    index.save(manifest)
    assert identities(built) == before
    (new,) = set(shard_files(manifest.parent)) - set(built)
    assert new.stat().st_size < built[0].stat().st_size / 50
    assert len(nnsembed.load(manifest)) == COUNT - 72


def test_no_id_is_given_again_after_the_last_shard_has_gone(manifest):
    index = nnsembed.load(manifest)
    index.remove(range(6000, COUNT))
    index.save(manifest)
    assert len(shard_files(manifest.parent)) == 3
    assert nnsembed.load(manifest).add(POINTS[0], labels=["new"]).tolist() == [COUNT]


def test_a_removed_point_stays_in_its_shard_until_compact_and_a_note_says_so(manifest):
    def is_stored():
        stored = b"".join(contents_of(manifest.parent).values())
        assert (POINTS[2500].tobytes() in stored) == (b"<2500>" in stored)
        return b"<2500>" in stored

    assert "compact" in cli.run("remove", manifest, "-", stdin=b"<2500>\n").succeeded().stderr
    assert is_stored()
    cli.run("compact", manifest).succeeded()
    assert not is_stored()
    assert len(contents_of(manifest.parent)) == 5
    assert_holds(nnsembed.load(manifest), POINTS, np.arange(COUNT) != 2500)


def test_points_like_the_others_join_the_lists_and_strangers_do_not(manifest, monkeypatch):
    monkeypatch.setattr(merge_policy, "SMALLEST", 50)
    index = nnsembed.load(manifest)
    model, like, strange = model_of(index), mixed(300, 1), classes(300, which=np.full(300, 12))
    index.add(like, labels=names(range(COUNT, COUNT + 300)))
    assert len(index._snapshot.searched) == 1
    index.add(strange, labels=names(range(COUNT + 300, COUNT + 600)))
    assert [len(each) for each in index._snapshot.searched] == [COUNT + 300, 300]
    assert model_of(index) is model
    more = classes(900, which=np.full(900, 12), seed=3)
    index.add(more, labels=names(range(COUNT + 600, COUNT + 1500)))
    assert model_of(index) is not model
    assert len(index._snapshot.searched) == 1
    points = np.vstack([POINTS, like, strange, more])
    assert_holds(index, points, np.ones(len(points), bool), strange[:200] + np.float32(0.1))


def test_wider_values_lose_nothing(manifest, monkeypatch):
    monkeypatch.setattr(merge_policy, "SMALLEST", 50)
    index, wide = nnsembed.load(manifest), mixed(100, 1) + 1e-12 * gaussian(100, 16)
    index.add(wide, labels=names(range(COUNT, COUNT + 100)))
    for _ in ("as added", "compacted"):
        np.testing.assert_array_equal(index.points(COUNT + np.arange(100)), wide)
        assert_holds(index, np.vstack([POINTS, wide]), np.ones(COUNT + 100, bool))
        index.compact()


def test_saving_under_another_name_leaves_the_original_alone(manifest):
    before, index = contents_of(manifest.parent), nnsembed.load(manifest)
    index.remove(range(10))
    index.save(other := manifest.with_name("other"))
    assert contents_of(manifest.parent).items() >= before.items()
    for name in before:
        (manifest.parent / name).unlink()
    assert_holds(nnsembed.load(other), POINTS, np.arange(COUNT) >= 10)


def test_a_save_writes_again_the_shards_that_another_writer_has_deleted(manifest):
    first, second = nnsembed.load(manifest), nnsembed.load(manifest)
    first.remove(range(3000))
    first.save(manifest)
    second.remove([7])
    second.save(manifest)
    assert_holds(nnsembed.load(manifest), POINTS, np.arange(COUNT) != 7)


@pytest.mark.parametrize("name", ["0.1/manifest", "0.2/manifest", "manifest-v1", "manifest-v2"])
def test_older_manifests_can_be_updated(name, tmp_path):
    path = shutil.copytree(GOLDEN, tmp_path / "golden") / f"{name}.msgpack"
    index = nnsembed.load(path)
    ids, labels, point = index.ids, index.labels and ["new"], index.points(index.ids[0]) + 0.25
    index.remove(ids[-1:])
    (new,) = index.add(point, labels=labels)
    for _ in ("as updated", "compacted"):
        index.save(path)
        index = nnsembed.load(path)
        assert index.ids.tolist() == [*ids[:-1], ids[-1] + 1]
        assert index.query(point, 1).ids.item() == new
        index.compact()


def test_a_guarantee_survives_updates_of_its_shards(tmp_path):
    points = 10 * gaussian(900, 8)
    index = nnsembed.build(points[:800], p=4, radius=0.5, shards=2, output=tmp_path / "index")
    index.add(points[800:])
    index.remove(range(10))
    index.save(tmp_path / "index")
    found = nnsembed.load(tmp_path / "index").query(points + 0.1, near=True).ids[:, 0]
    assert (found[:10] == -1).all()
    assert (found[10:] == np.arange(10, 900)).mean() >= 0.9


@pytest.mark.parametrize("count", [1, 40, 1000])
def test_no_merge_of_encoded_segments_rewrites_much_of_the_index(count):
    sizes = [125_000] * 8
    for _ in range(200):
        sizes.append(1000 + count)
        runs = merge_policy.runs_to_merge(sizes, [True] * len(sizes), largest=125_000)
        assert all(sum(sizes[run]) < sum(sizes) / 60 for run in runs if len(sizes[run]) > 1)
        sizes = [sum(sizes[run]) for run in runs]
    assert len(sizes) < 60
