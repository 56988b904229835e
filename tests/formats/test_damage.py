"""Damage is refused wherever a format can show it, and nothing else is called damage."""

import warnings
import zipfile
import zlib

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.io
import scipy.sparse
import zstandard
from support.point_files import COMPRESSORS, POINTS, dense, mat5, npz, written

from nnsembed.errors import DataError

HALVES = b"1,0,0\n9,9,9\n", b"1,0,1\n5,5,0\n"
ROWS = [[1, 0, 0], [9, 9, 9], [1, 0, 1], [5, 5, 0]]
each_compression = pytest.mark.parametrize("compress", COMPRESSORS.values(), ids=COMPRESSORS)


def flipped(content, at):
    changed = bytearray(content)
    changed[at] ^= 2
    return bytes(changed)


@each_compression
@pytest.mark.parametrize("padding", [0, 4, 1 << 17])
def test_every_stream_is_read_whatever_pads_it(compress, padding, saved, piped, read):
    content = b"".join(compress(half) + bytes(padding) for half in (*HALVES, b""))
    for source in saved(content), piped(content):
        assert read(source)[0].values.tolist() == ROWS


@each_compression
@pytest.mark.parametrize(
    "spoil",
    [lambda it: flipped(it, 0), lambda it: it[:-3], lambda it: it[:2], lambda _: HALVES[1]],
    ids=["signature", "end", "start", "plain"],
)
def test_a_damaged_later_stream_is_refused(compress, spoil, saved, read):
    first, second = map(compress, HALVES)
    with pytest.raises(DataError, match="cut or damaged"):
        read(saved(first + spoil(second)))


@pytest.mark.parametrize("window", [28, 31])
def test_zstd_may_have_a_long_window(window, saved, read):
    stream = zstandard.ZstdCompressor().compressobj()
    content = bytearray(stream.compress(b"".join(HALVES)) + stream.flush())
    content[5] = (window - 10) << 3  # The frame's header states its window.
    assert read(saved(bytes(content)))[0].values.tolist() == ROWS


def test_the_checksum_of_a_parquet_page_is_verified(saved, read):
    plain = {"use_dictionary": False, "write_statistics": False, "compression": "none"}
    table = pa.table({"v": np.float64(ROWS).tolist()})
    content = written(lambda file: pq.write_table(table, file, write_page_checksum=True, **plain))
    assert read(saved(content))[0].values.tolist() == ROWS
    with pytest.raises(DataError, match="checksum"):
        read(saved(flipped(content, content.find(np.float64(9).tobytes()) + 7)))


@pytest.mark.parametrize("spoil", [lambda it: flipped(it, 6), lambda it: it[:12]])
def test_the_checksums_that_hadoop_keeps_beside_a_file_are_verified(spoil, tmp_path, saved, read):
    saved(b"crc\0\0\0\0\x0c" + b"".join(zlib.crc32(it).to_bytes(4) for it in HALVES), ".a.csv.crc")
    saved(content := b"".join(HALVES), "a.csv")
    assert read(tmp_path)[0].values.tolist() == ROWS
    saved(spoil(content), "a.csv")
    with pytest.raises(DataError, match=r"fails the checksums in \.a\.csv\.crc"):
        read(tmp_path)


@pytest.mark.parametrize("category", [DeprecationWarning, FutureWarning])
def test_a_warning_of_changes_to_scipy_is_no_damage(category, saved, read, monkeypatch):
    def loadmat(*arguments, load=scipy.io.loadmat, **keywords):
        warnings.warn("the default of spmatrix will change", category, stacklevel=2)
        return load(*arguments, **keywords)

    monkeypatch.setattr(scipy.io, "loadmat", loadmat)
    table, _ = read(saved(mat5(X=scipy.sparse.csc_array(POINTS.astype(float))), "a.mat"))
    np.testing.assert_array_equal(dense(table.values), POINTS)


def archive(name, **attributes):
    def save(file):
        with zipfile.ZipFile(file, "w") as opened:
            opened.writestr(name, written(np.save, POINTS))
            for attribute, value in attributes.items():
                setattr(opened.getinfo(name), attribute, value)

    return written(save)


def nested(depth):
    return {"inner": nested(depth - 1)} if depth else POINTS


def with_dictionary():
    words = zstandard.train_dictionary(1000, [b"%d,%d,7\n" % (n, n * n) * 9 for n in range(300)])
    return zstandard.ZstdCompressor(dict_data=words).compress(HALVES[0])


SOUND_FILES = {
    "locked.npz": (archive("X.npy", flag_bits=1), "without encryption"),
    "deflate64.npz": (archive("X.npy", compress_type=9), "the usual compression"),
    "a.xlsb": (archive("xl/workbook.bin"), "save it as .xlsx"),
    "a.ods": (archive("content.xml"), "save it as .xlsx"),
    "text.parquet": (HALVES[0], "is its suffix wrong"),
    "text.h5": (HALVES[0], "is its suffix wrong"),
    "a.csv.zst": (with_dictionary(), "its dictionary"),
    "deep.mat": (mat5(X=nested(40)), "nest more than"),
    "wide.npy": (written(np.save, np.zeros(1, "f4," * 2000)), "records"),
    "floats.npz": (
        npz(shape=[2, 3], data=[1.0], indices=[1.0], indptr=[0, 1, 1]),
        "integer type",
    ),
}


@pytest.mark.parametrize("name", SOUND_FILES)
def test_a_sound_file_is_refused_for_its_own_reason(name, saved, read):
    content, reason = SOUND_FILES[name]
    with pytest.raises(DataError, match=reason) as refusal:
        read(saved(content, name))
    assert "damaged" not in str(refusal.value)
