import gzip
import pickle
import struct
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from support.point_files import (
    COMPRESSORS,
    POINTS,
    binary_word2vec,
    counted,
    idx,
    stream_files,
    vecs,
    written,
)

from nnsembed.errors import DataError, UsageError
from nnsembed.formats import ReadOptions, read_points, stream_points

pytestmark = pytest.mark.filterwarnings("ignore::nnsembed.errors.NnsembedWarning")

FILES = stream_files()
NEED_A_NAME = ("a.fbin", "a.u8bin", "a.i8bin")


def npy_claiming(shape):
    fields = {"descr": "<f4", "fortran_order": False, "shape": shape}
    return written(np.lib.format.write_array_header_1_0, fields) + bytes(64)


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("zipped", [False, True])
@pytest.mark.parametrize("on_stdin", [False, True])
def test_every_stream_format_gives_the_same_points(name, zipped, on_stdin, saved, piped):
    content = gzip.compress(FILES[name]) if zipped else FILES[name]
    options = ReadOptions(input_format=name[2:] if on_stdin and name in NEED_A_NAME else None)

    def source():
        return piped(content) if on_stdin else saved(content, name + ".gz" * zipped)

    np.testing.assert_array_equal(read_points(source(), options).values, POINTS)
    blocks = [table.values for table in stream_points(source(), options)]
    np.testing.assert_array_equal(np.concatenate(blocks), POINTS)


@pytest.mark.parametrize("suffix", COMPRESSORS)
@pytest.mark.parametrize("name", ["a.csv", "a.npy", "a.fbin"])
def test_each_compression_is_undone_to_its_very_end(suffix, name, saved):
    compress, content = COMPRESSORS[suffix], FILES[name]
    in_two_streams = compress(content[:50]) + compress(content[50:])
    table = read_points(saved(in_two_streams, f"{name}.{suffix}"))
    np.testing.assert_array_equal(table.values, POINTS)
    with pytest.raises(DataError, match="cut or damaged"):
        read_points(saved(in_two_streams[:-3], f"{name}.{suffix}"))


@pytest.mark.parametrize("line_end", [b"\n", b""])
@pytest.mark.parametrize("points", [POINTS, np.random.default_rng(1).normal(size=(9000, 40))])
def test_binary_word2vec_gives_its_words_as_labels(points, line_end, saved, read):
    table, _ = read(saved(binary_word2vec(points, line_end), "nameless"))
    np.testing.assert_array_equal(table.values, points.astype("f4"))
    assert table.labels == [f"w\xe9{number}" for number in range(len(points))]


@pytest.mark.parametrize("dtype", ["u1", "f2", ">i4", "c16", "?"])
def test_npy_is_mapped_in_its_own_dtype(dtype, saved):
    path = saved(written(np.save, np.zeros((3, 2, 2), dtype)), "misnamed.csv")
    values = read_points(path).values
    assert (values.dtype, values.shape, values.flags.writeable) == (dtype, (3, 2, 2), False)
    with Path(path).open("r+b") as file:
        file.seek(-1, 2)
        file.write(b"\x01")
    assert values.any()


def test_reading_npy_loads_no_other_reader(saved):
    script = (
        "import sys; from nnsembed import formats; list(formats.stream_points(sys.argv[1]));"
        "print(*sys.modules)"
    )
    command = [sys.executable, "-c", script, saved(FILES["a.npy"], "a.npy")]
    loaded = set(subprocess.check_output(command, text=True).split())
    assert "nnsembed.formats.binary" in loaded
    assert not loaded & {"scipy", "h5py", "pyarrow", "gzip", "json", "nnsembed.formats.text"}


def test_a_row_count_that_spells_the_gzip_signature_is_a_row_count(saved):
    points = np.ones((0x088B1F, 1), "u1")
    assert read_points(saved(counted(points, "u1"), "a.u8bin")).values.shape == points.shape


def test_one_vector_is_never_cut_into_blocks(saved):
    (table,) = stream_points(saved(written(np.save, np.ones(10_000)), "a.npy"))
    assert table.values.shape == (10_000,)


def test_numpy_stacks_count_first_unless_told(saved, read):
    stack = np.arange(20.0).reshape(2, 2, 5)
    path = saved(written(np.save, stack), "a.npy")
    table, notes = read(path)
    assert table.values.shape == (2, 2, 5)
    assert "--stack-axis last" in notes
    np.testing.assert_array_equal(read(path, stack_axis="last")[0].values[3], stack[:, :, 3])


def test_columns_of_a_bare_array_can_be_picked(saved, read):
    table, _ = read(saved(FILES["a.npy"], "a.npy"), columns="3,1-2", label_column="-1")
    np.testing.assert_array_equal(table.values, POINTS[:, [2, 0, 1]])
    assert table.labels == [str(int(value)) for value in POINTS[:, -1]]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.npy", npy_claiming((10**9, 1000)), "claims 1000000000 x 1000 of float32"),
        ("a.npy.gz", gzip.compress(npy_claiming((10**9, 10**6))), "of memory"),
        ("a.npy.gz", gzip.compress(npy_claiming((10**10, 1))), "the limit is"),
        ("a.npy.gz", gzip.compress(npy_claiming((-4, -4))), "the limit is"),
        ("a.npy.gz", gzip.compress(npy_claiming((100, 4))), "but 64 follow"),
        ("a.npy.gz", gzip.compress(FILES["a.npy"] * 2), "more follows"),
        ("a.npy.gz", gzip.compress(FILES["a.npy"])[:-6], "cut or damaged"),
        ("a.npy", written(np.save, np.array([{}, {}])), "pickled"),
        ("a.npy", pickle.dumps(POINTS), "pickle"),
        ("a.npy", written(np.save, np.array(["a", "b"])), "dtype is <U1"),
        ("a.npy", written(np.save, np.ones((0, 3))), "holds no numbers"),
        ("a.npy", b"1,2,3\n4,5,6\n", "no .npy file"),
        ("a.npy", b"", "ends inside its header"),
        ("a.fbin", FILES["a.fbin"][:-1], "claims 7 x 5"),
        ("a.fbin", FILES["a.u8bin"], "another format"),
        ("a.fvecs", FILES["a.fvecs"][:-4], "ends in row 6"),
        ("a.fvecs", struct.pack("<i", 2**31 - 1) + bytes(8), "a point holds from 1 to"),
        ("a.fvecs", vecs(POINTS, "f4") + vecs(POINTS[:2, :2], "f4"), "row 7 claims 2 values"),
        ("a.idx", idx(POINTS)[:-3], "claims 7 x 5"),
        ("w.bin", FILES["w.bin"][:-9], "ends in row 6 of the 7"),
        ("w.bin", FILES["w.bin"] * 2, "more follows the 7"),
        ("w.bin", b"1 99999999999\nw \0\0\0\0", "a point holds from 1 to"),
        ("w.bin", b"2 1\nw \0\0\0\0" + b"w" * 70_000, "word 1 is longer than the limit"),
        ("a.bin", FILES["a.fbin"], "--input-format"),
        ("a.csv.xz", b"\xfd7zXZ\0\0\4", "cut or damaged"),
        ("a.csv.lz4", b"\x04\x22\x4d\x18\x64\x40", "unpack it first"),
        ("a.db", b"SQLite format 3\0", "export the points"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_file_is_refused_by_name(name, content, message, saved):
    with pytest.raises(DataError, match=message) as caught:
        read_points(saved(content, name))
    assert name in str(caught.value)


def test_paths_that_are_no_files_are_refused(tmp_path):
    for path in (tmp_path / "absent.npy", tmp_path):
        with pytest.raises(DataError, match="cannot be read"):
            read_points(str(path))


def test_an_option_that_cannot_apply_is_refused(saved, read):
    with pytest.raises(DataError, match="drop ':X'"):
        read(saved(FILES["a.npy"], "a.npy") + ":X")
    with pytest.raises(UsageError, match="drop --stack-axis"):
        read(saved(FILES["lists.jsonl"]), stack_axis="last")
    with pytest.raises(UsageError, match="drop --columns"):
        read(saved(written(np.save, np.ones((4, 2, 2))), "a.npy"), columns="1")
