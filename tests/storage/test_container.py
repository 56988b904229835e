"""Documents round-trip, any msgpack reader opens them, and no damage goes unnoticed."""

import hashlib
import os
import threading
import tracemalloc
from contextlib import suppress

import msgpack
import numpy as np
import pytest
import xxhash

from nnsembed.errors import DataError
from nnsembed.limits import MAX_NESTING
from nnsembed.storage import encoding
from nnsembed.storage.container import (
    array_field,
    malformed_as_data_error,
    read_document,
    write_document,
)

INDEX = {"nnsembed-index": 1}
DTYPES = ["?", "u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "f2", "f4", "f8", "c8", "c16"]
SMALL = {
    "norm": {"name": "lp", "p": float("inf"), "weights": None},
    "labels": ["é", "b"],
    "trees": [{"offsets": np.array([0, 2], "i4")}, {"offsets": np.array([], "i4")}],
    "points": np.array([[1, 2], [3, 4]], "f4"),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "index.msgpack"


def written(path, body=SMALL, format_name="nnsembed-index", version=1):
    write_document(path, format_name, version, body)
    return path.read_bytes()


def round_trip(path, body):
    written(path, body)
    return read_document(path, INDEX)


def refusal(path, contents):
    path.unlink(missing_ok=True)
    path.write_bytes(contents)
    with pytest.raises(DataError, match=path.name) as caught:
        read_document(path, INDEX)
    return str(caught.value)


def through_a_pipe(tmp_path, contents):
    fifo = tmp_path / "fifo"
    os.mkfifo(fifo)

    def feed():
        with suppress(BrokenPipeError):
            fifo.write_bytes(contents)

    threading.Thread(target=feed, daemon=True).start()
    return read_document(fifo, INDEX)


def peak_bytes(action):
    tracemalloc.start()
    try:
        action()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def resealed(contents, payloads=()):
    """With the last checksum made right again, as docs/file-format.md defines it."""
    covered = contents[:-16]
    for payload in payloads:
        covered = covered.replace(payload, b"")
    return contents[:-16] + xxhash.xxh3_64_hexdigest(covered).encode()


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", [(), (0,), (3, 0), (7,), (2, 3, 5)])
def test_arrays_come_back_equal_aligned_and_read_only(path, dtype, shape):
    array = np.asarray(np.random.default_rng(0).integers(0, 100, shape)).astype(dtype)
    found = round_trip(path, {"a": array})["a"]
    np.testing.assert_array_equal(found, array, strict=True)
    assert not found.flags.writeable
    assert found.size == 0 or found.ctypes.data % 64 == 0


def test_plain_values_come_back_equal(path):
    body = {
        "numbers": [0, -1, 2**64 - 1, -(2**63), 0.1, float("inf"), True, None],
        "labels": [f"ラベル {i}" for i in range(70_000)] + ["x" * 70_000, ""],
        "mixed": ["text", {"a": []}, {}, [[1], [2]]],
        "wide": {str(i): i for i in range(20)},
    }
    assert round_trip(path, body) == {"format": "nnsembed-index", "version": 1} | body


def test_an_array_may_follow_scalars_in_a_list(path):
    found = round_trip(path, {"a": [None, "x", np.arange(3), np.float32(0.5), (1, 2)]})["a"]
    np.testing.assert_equal(found, [None, "x", np.arange(3), 0.5, [1, 2]])


def test_bytes_do_not_depend_on_an_arrays_layout(path):
    array = np.arange(12.0).reshape(3, 4)
    layouts = [array, np.asfortranarray(array), array.astype(">f8"), array.repeat(2, 1)[:, ::2]]
    assert len({written(path, {"a": layout}) for layout in layouts}) == 1


def test_the_layout_never_changes(path):
    assert hashlib.sha256(written(path)).hexdigest()[:32] == "965ac52895d723dfa73b43afeb0006d6"


@pytest.mark.parametrize("chunk_bytes", [encoding.CHUNK_BYTES, 1000])
def test_a_plain_msgpack_reader_gets_everything(path, monkeypatch, chunk_bytes):
    monkeypatch.setattr(encoding, "CHUNK_BYTES", chunk_bytes)
    points = np.random.default_rng(0).random((100, 3)).astype(">f8")
    contents = written(path, {"graph": {"points": points}})
    document = msgpack.unpackb(contents)
    assert list(document.items())[:2] == [("format", "nnsembed-index"), ("version", 1)]
    assert document["size"] == len(contents)
    stored = document["graph"]["points"]
    payloads = [chunk["data"] for chunk in stored["chunks"]]
    assert len(payloads) == -(-points.nbytes // chunk_bytes)
    assert all(contents.index(payload) % 64 == 0 for payload in payloads)
    assert (stored["dtype"], stored["shape"]) == ("<f8", [100, 3])
    assert b"".join(payloads) == points.astype("<f8").tobytes()
    assert stored["checksum"] == xxhash.xxh3_64_hexdigest(b"".join(payloads))
    assert resealed(contents, payloads) == contents


@pytest.mark.parametrize("chunk_bytes", [encoding.CHUNK_BYTES, 1 << 20])
def test_large_arrays_are_not_copied_either_way(path, monkeypatch, chunk_bytes):
    monkeypatch.setattr(encoding, "CHUNK_BYTES", chunk_bytes)
    array = np.arange(1_000_003.0)
    assert peak_bytes(lambda: write_document(path, "nnsembed-index", 1, {"a": array})) < 2e6
    assert peak_bytes(lambda: read_document(path, INDEX)) < 1e6
    np.testing.assert_array_equal(read_document(path, INDEX)["a"], array)


def test_chunks_may_split_a_number(path, monkeypatch):
    monkeypatch.setattr(encoding, "CHUNK_BYTES", 101)
    np.testing.assert_array_equal(round_trip(path, {"a": np.arange(40.0)})["a"], range(40))


def test_a_pipe_reads_like_a_file(path, tmp_path, monkeypatch):
    monkeypatch.setattr(encoding, "CHUNK_BYTES", 1 << 16)
    body = SMALL | {"long": np.arange(50_000)}
    found = through_a_pipe(tmp_path, written(path, body))
    np.testing.assert_equal({key: found[key] for key in body}, body)
    assert found["points"].ctypes.data % 64 == 0


@pytest.mark.parametrize(("end", "extra", "verdict"), [(-1, b"", "cut"), (None, b"x", "damaged")])
def test_a_pipe_of_the_wrong_length_is_refused(path, tmp_path, end, extra, verdict):
    with pytest.raises(DataError, match=f"is {verdict}"):
        through_a_pipe(tmp_path, written(path)[:end] + extra)


def test_a_reader_keeps_its_arrays_when_the_file_is_replaced(path):
    old = round_trip(path, {"a": np.arange(100_000)})["a"]
    assert round_trip(path, {"a": np.zeros(1)})["a"].tolist() == [0]
    np.testing.assert_array_equal(old, np.arange(100_000))


def test_every_flipped_bit_is_called_damage(path):
    contents = written(path)
    for bit in range(8 * len(contents)):
        flipped = bytearray(contents)
        flipped[bit // 8] ^= 1 << bit % 8
        assert " is damaged " in refusal(path, flipped), bit


def test_every_cut_is_called_a_cut(path):
    contents = written(path)
    for length in range(1, len(contents)):
        assert " is cut short " in refusal(path, contents[:length]), length


@pytest.mark.parametrize(
    ("contents", "verdict"),
    [
        (b"", "is empty"),
        (b"\x93NUMPY\x01\x00" + bytes(200), "is not an nnsembed file"),
        (b"notes on the nnsembed-index format\n", "is not an nnsembed file"),
        (msgpack.packb({"format": "other", "version": 1}), "is not an nnsembed file"),
        (b"\x1f\x8b\x08" + bytes(20), "unzip it"),
    ],
)
def test_foreign_files_are_called_foreign(path, contents, verdict):
    assert verdict in refusal(path, contents)


@pytest.mark.parametrize("version", [2, 300])
def test_a_newer_file_asks_for_an_upgrade(path, version):
    assert "upgrade nnsembed" in refusal(path, written(path, version=version))


def test_an_older_file_is_read(path):
    written(path, version=1)
    assert read_document(path, {"nnsembed-index": 2})["version"] == 1


def test_a_map_is_not_taken_for_an_index(path):
    assert "is an embedding map" in refusal(path, written(path, format_name="nnsembed-map"))


@pytest.mark.parametrize(
    ("honest", "forged"),
    [
        (b"<f8", b"|O8"),
        (b"<f8", b">f8"),
        (b"shape\x91\x02", b"shape\x91\x03"),
        (b"shape\x91\x02", b"shape\x91\xff"),
        (b"\xc6\x00\x00\x00\x10", b"\xc6\xff\x00\x00\x10"),
        (b"\xd9\x40" + b"x" * 64, b"\x91" * 65 + b"\x00"),
        (b"\xd9\x40xxx", b"\xdd\xff\xff\xff\xff"),
    ],
)
def test_right_checksums_do_not_excuse_a_wrong_structure(path, honest, forged):
    array = np.array([np.pi, np.e])
    contents = written(path, {"a": array, "note": "x" * 64})
    assert honest in contents
    assert "damaged" in refusal(path, resealed(contents.replace(honest, forged), [array.tobytes()]))


def test_resealed_mutants_are_read_or_refused_but_never_crash(path):
    contents, random = written(path), np.random.default_rng(0)
    payloads = [SMALL["points"].tobytes(), SMALL["trees"][0]["offsets"].tobytes()]
    verdicts = set()
    for _ in range(1500):
        mutant = np.frombuffer(contents, np.uint8).copy()
        mutant[random.integers(len(mutant), size=2)] = random.integers(256, size=2)
        path.unlink()
        path.write_bytes(resealed(mutant.tobytes(), payloads))
        try:
            verdicts.add(read_document(path, INDEX)["format"])
        except DataError:
            verdicts.add("refused")
    assert verdicts == {"nnsembed-index", "refused"}


@pytest.mark.parametrize("leaf", [1, ["text"], np.arange(2)])
def test_whatever_depth_is_written_can_be_read(path, leaf):
    body = {"a": leaf}
    with pytest.raises(TypeError, match="nested"):
        for _ in range(MAX_NESTING + 1):
            np.testing.assert_equal(round_trip(path, body)["a"], body["a"])
            body = {"a": body}


@pytest.mark.parametrize(
    "body", [{"a": np.array([None])}, {"a": np.array(["x"])}, {"a": {1: 2}}, {"size": 1}]
)
def test_what_cannot_be_read_back_is_not_written(path, body):
    with pytest.raises(TypeError):
        written(path, body)
    assert not path.exists()


def test_text_that_is_not_unicode_is_named(path):
    with pytest.raises(DataError, match="caf"):
        written(path, {"labels": ["caf\udce9"]})


def test_array_field_passes_what_fits():
    assert array_field(SMALL, "points", (np.uint8, "f4"), (None, 2)) is SMALL["points"]


@pytest.mark.parametrize(
    ("key", "dtype", "shape"),
    [
        ("absent", "f4", (2, 2)),
        ("labels", "f4", (2,)),
        ("points", "f8", (2, 2)),
        ("points", "f4", (None, 3)),
        ("points", "f4", (2,)),
    ],
)
def test_a_wrong_field_is_named_with_its_file(key, dtype, shape):
    expected = f"^x.msgpack is malformed .*'{key}'"
    with pytest.raises(DataError, match=expected), malformed_as_data_error("x.msgpack"):
        array_field(SMALL, key, dtype, shape)
