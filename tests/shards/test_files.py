"""Manifests, their shards, and what reruns and interruptions do to them."""

import shutil
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from support.oracles import assert_exact, assert_same, distance_table
from support.samples import gaussian
from support.shards import contents_of, identities, shard_files

import nnsembed
from nnsembed import DataError, NnsembedWarning, UsageError
from nnsembed.index.segment import Segment
from nnsembed.shards import MANIFEST_FORMAT, MANIFEST_VERSION
from nnsembed.storage.container import read_document, write_document

GOLDEN = Path(__file__).parents[1] / "golden"
POINTS, QUERIES = gaussian(60, 4), gaussian(5, 4, seed=1)


def build(path, points=POINTS, **options):
    return nnsembed.build(points, output=path, **({"shards": 3} | options))


def edit(manifest, change):
    body = read_document(manifest, {MANIFEST_FORMAT: MANIFEST_VERSION})
    del body["format"], body["version"]
    change(body)
    write_document(manifest, MANIFEST_FORMAT, MANIFEST_VERSION, body)


@pytest.fixture
def manifest(tmp_path):
    (tmp_path / "built").mkdir()
    build(tmp_path / "built" / "index.msgpack")
    return tmp_path / "built" / "index.msgpack"


@pytest.mark.parametrize("version", range(1, MANIFEST_VERSION + 1))
def test_a_manifest_of_each_version_still_loads(version):
    points = np.arange(12.0).reshape(6, 2) ** 2
    index = nnsembed.load(GOLDEN / f"manifest-v{version}.msgpack")
    assert_exact(index.query(points + 1, 4), distance_table(points + 1, points, 3))
    assert (index.labels, index.column_names) == (list("abcdef"), ["x", "y"])


def test_each_shard_is_an_index_with_global_ids(manifest):
    shards = [nnsembed.load(path) for path in shard_files(manifest.parent)]
    assert [shard.ids.tolist() for shard in shards] == np.arange(60).reshape(3, 20).tolist()
    assert len(contents_of(manifest.parent)) == 4


def test_a_manifest_masks_the_removed_points_of_its_shards(manifest):
    gone = np.array([20, 33, 39])
    edit(manifest, lambda body: body["shards"][1].update(removed=gone))
    index, is_live = nnsembed.load(manifest), ~np.isin(np.arange(60), gone)
    assert (len(index), index.ids.tolist()) == (57, np.flatnonzero(is_live).tolist())
    table = np.where(is_live, distance_table(QUERIES, POINTS, 2), np.inf)
    assert_exact(index.query(QUERIES, 60), table)
    is_odd = np.arange(60) % 2 == 1
    assert_exact(index.query(QUERIES, allow=is_odd[is_live]), np.where(is_odd, table, np.inf))
    assert index.neighbour_graph(2).ids.shape == (57, 2)


def test_a_manifest_that_needs_a_later_feature_is_newer_and_not_malformed(manifest):
    edit(manifest, lambda body: body.update(features=["holograms"]))
    with pytest.raises(DataError, match=r"comes from a newer nnsembed .*holograms"):
        nnsembed.load(manifest)


def test_the_folder_can_be_moved_and_the_manifest_linked(manifest, tmp_path):
    expected = nnsembed.load(manifest).query(QUERIES)
    moved = manifest.parent.rename(tmp_path / "moved")
    (tmp_path / "link").symlink_to(moved / manifest.name)
    assert_same(nnsembed.load(tmp_path / "link").query(QUERIES), expected)


def flip_a_byte(path):
    damaged = bytearray(path.read_bytes())
    damaged[len(damaged) // 2] ^= 1
    path.write_bytes(damaged)


def add_a_point(path):
    shard = nnsembed.load(path)
    shard.add(QUERIES[0])
    shard.save(path)


@pytest.mark.parametrize(
    ("harm", "complaint"),
    [
        (Path.unlink, "is missing"),
        (flip_a_byte, "is damaged"),
        (add_a_point, "does not match"),
        (lambda path: path.write_bytes(b""), "does not match"),
        (lambda path: shutil.copy(shard_files(path.parent)[0], path), "does not match"),
    ],
)
def test_a_harmed_shard_is_an_error_and_a_rerun_mends_only_that(manifest, harm, complaint):
    before, (*others, victim) = contents_of(manifest.parent), shard_files(manifest.parent)
    untouched = identities(others)
    harm(victim)
    with pytest.raises(DataError, match=f"{victim.name} {complaint}"):
        nnsembed.load(manifest)
    build(manifest, threads=1)
    assert contents_of(manifest.parent) == before
    assert identities(others) == untouched


@pytest.mark.parametrize(
    "change",
    [
        {"p": 3},
        {"seed": 1},
        {"method": "boxes"},
        {"expect": 5},
        {"weights": [1, 2, 3, 4]},
        {"labels": range(60)},
        {"column_names": list("abcd")},
        {"calibrate": QUERIES},
        {"radius": 0.1},
        {"norm": "schatten", "shape": "2x2"},
        {"shards": 2},
        {"points": POINTS.astype(np.float32)},
        {"points": np.vstack([POINTS[:-1], QUERIES[:1]])},
    ],
    ids=lambda change: next(iter(change)),
)
@pytest.mark.filterwarnings("ignore:at radius")
def test_a_changed_rerun_equals_a_fresh_build(manifest, tmp_path, change):
    before = contents_of(manifest.parent)
    (tmp_path / "fresh").mkdir()
    build(tmp_path / "fresh" / manifest.name, **change)
    build(manifest, **change)
    assert contents_of(manifest.parent) == contents_of(tmp_path / "fresh") != before


def interrupt_at_the_last_shard(manifest, **options):
    real = Segment.build

    def stop_at_40(rows, *rest):
        if rows.ids[0] == 40:
            raise KeyboardInterrupt
        return real(rows, *rest)

    with mock.patch.object(Segment, "build", stop_at_40), pytest.raises(KeyboardInterrupt):
        build(manifest, **options)


@pytest.mark.filterwarnings("error::nnsembed.NnsembedWarning")
def test_an_interrupted_rebuild_keeps_the_old_index_and_is_resumed(manifest):
    before = contents_of(manifest.parent)
    interrupt_at_the_last_shard(manifest, p=1)
    assert contents_of(manifest.parent).items() >= before.items()
    finished = [path for path in shard_files(manifest.parent) if path.name not in before]
    as_written = identities(finished)
    assert_exact(build(manifest, p=1).query(QUERIES), distance_table(QUERIES, POINTS, 1))
    assert len(finished) == 2
    assert identities(finished) == as_written
    assert len(shard_files(manifest.parent)) == 3


def test_a_rebuild_spares_the_shards_of_a_renamed_manifest(manifest):
    kept = manifest.rename(manifest.with_name("kept.msgpack"))
    with pytest.warns(NnsembedWarning, match="does not use \\(3 in all"):
        build(manifest, p=1)
    assert len(nnsembed.load(kept)) == 60


def test_building_over_a_copied_manifest_spares_the_original(manifest):
    build(shutil.copy(manifest, manifest.with_name("copy.msgpack")), p=1)
    assert len(nnsembed.load(manifest)) == 60


def test_an_open_index_outlives_a_rebuild(manifest):
    index = nnsembed.load(manifest)
    build(manifest, p=1)
    assert_exact(index.query(QUERIES), distance_table(QUERIES, POINTS, 2))


def test_a_bad_row_is_named_by_its_global_number(tmp_path):
    points = POINTS.copy()
    points[47, 2] = np.nan
    with pytest.raises(DataError, match="row 47, column 2 holds NaN"):
        build(tmp_path / "index", points)
    assert not (tmp_path / "index").exists()


def test_changes_to_a_copy_on_write_map_are_indexed_and_kept(tmp_path):
    np.save(tmp_path / "points.npy", POINTS)
    points = np.load(tmp_path / "points.npy", mmap_mode="c")
    points += 1
    found = build(tmp_path / "index", points).query(QUERIES)
    assert_exact(found, distance_table(QUERIES, POINTS + 1, 2))
    assert (points == POINTS + 1).all()


@pytest.mark.parametrize(
    "spoil",
    [
        lambda shards: shards.clear(),
        lambda shards: shards.reverse(),
        lambda shards: shards[0].update(first_id=1),
        lambda shards: shards[1].update(removed=np.array([0])),
        lambda shards: shards[1].update(removed=np.array([20, 20])),
        lambda shards: shards[2].update(points=0),
        lambda shards: shards[2].update(points="many"),
        lambda shards: shards[2].update(file=f"../built/{shards[2]['file']}"),
    ],
)
def test_a_senseless_manifest_is_refused(manifest, spoil):
    edit(manifest, lambda body: spoil(body["shards"]))
    with pytest.raises(DataError, match=r"is malformed|does not match"):
        nnsembed.load(manifest)


@pytest.mark.parametrize(
    "options",
    [
        {"shards": 2},
        {"output": "index"},
        {"scheduler": "tcp://127.0.0.1:1"},
        {"shards": 0, "output": "index"},
        {"shards": 2, "output": "-"},
        {"shards": 2, "output": "index", "scheduler": ""},
    ],
    ids=str,
)
def test_options_that_make_no_sharded_build_are_refused(tmp_path, monkeypatch, options):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(UsageError):
        nnsembed.build(POINTS, **options)
    assert not contents_of(tmp_path)
