import gzip
import struct
import sys
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from support.point_files import (
    COMPRESSORS,
    POINTS,
    cells,
    hdf5,
    mat5,
    mat73,
    npz,
    parquet,
    safetensors,
    written,
)

from nnsembed.errors import DataError
from nnsembed.formats import read_lines, stream_points

pytestmark = pytest.mark.filterwarnings("ignore::nnsembed.errors.NnsembedWarning")

STACK = np.arange(36, dtype="f4").reshape(4, 3, 3) * np.complex64(1 + 2j)


each_container = pytest.mark.parametrize("container", [npz, mat5, hdf5, mat73, safetensors])
each_matlab = pytest.mark.parametrize("container", [mat5, mat73])


@each_container
def test_the_one_plausible_array_needs_no_name(container, saved, piped, read):
    content = container(X=POINTS, y=np.arange(7.0))
    for source in (saved(content, "nameless"), piped(gzip.compress(content))):
        table, notes = read(source)
        np.testing.assert_array_equal(table.values, POINTS)
        assert "'X' (7 x 5)" in notes


@each_container
def test_several_arrays_are_listed_and_picked_by_name(container, saved, read):
    path = saved(container(A=POINTS, B=STACK), "with:colon")
    for source in (path, f"{path}:C"):
        with pytest.raises(DataError, match=r"(?=.*'A' \(7 x 5\)).*'B' \(4 x 3 x 3\)"):
            read(source)
    np.testing.assert_array_equal(read(f"{path}:B")[0].values, STACK)


@each_container
def test_the_role_picks_train_or_test(container, saved, read):
    path = saved(container(train=POINTS, test=POINTS[:2], neighbors=np.ones((2, 9))), "a")
    assert len(read(path)[0].values) == 7
    assert len(read(path, role="queries")[0].values) == 2


@each_container
def test_containers_stream_in_blocks(container, saved):
    points = np.arange(10_000.0).reshape(-1, 2)
    blocks = [table.values for table in stream_points(saved(container(X=points), "a"))]
    assert len(blocks) > 1
    np.testing.assert_array_equal(np.concatenate(blocks), points)


@each_container
def test_a_cut_container_is_refused(container, saved, read):
    with pytest.raises(DataError, match="cut or damaged"):
        read(saved(container(X=POINTS)[:-40], "a"))


@each_matlab
def test_square_matrices_show_where_matlab_stacks_them(container, saved, read):
    table, notes = read(saved(container(C=np.moveaxis(STACK, 0, -1)), "a.mat"))
    np.testing.assert_array_equal(table.values, STACK)
    assert "stacked last" in notes


@each_matlab
@pytest.mark.parametrize("shape", [(2, 3, 4), (3, 3, 3)])
def test_an_ambiguous_matlab_stack_needs_the_axis(container, shape, saved, read):
    array = np.random.default_rng(0).random(shape)
    path = saved(container(C=array), "a.mat")
    with pytest.raises(DataError, match="--stack-axis"):
        read(path)
    np.testing.assert_array_equal(read(path, stack_axis="first")[0].values[1], array[1])
    np.testing.assert_array_equal(read(path, stack_axis="last")[0].values[1], array[:, :, 1])


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "dia", "bsr"])
def test_sparse_matrices_stay_sparse(layout, saved, read):
    dense = np.triu(POINTS)
    path = saved(written(scipy.sparse.save_npz, scipy.sparse.coo_array(dense).asformat(layout)))
    np.testing.assert_array_equal(read(path)[0].values.toarray(), dense)
    np.testing.assert_array_equal(next(stream_points(path)).values.toarray(), dense)


@each_matlab
def test_a_sparse_matlab_variable_stays_sparse(container, saved, read):
    table, _ = read(saved(container(S=scipy.sparse.csc_array(POINTS.astype(float))), "a.mat"))
    np.testing.assert_array_equal(table.values.toarray(), POINTS)


def test_what_would_not_fit_in_memory_is_refused(saved, read):
    with h5py.File(hollow := saved(b"", "a.h5"), "w") as file:
        file.create_dataset("X", (10**8, 10**7), "f4", chunks=True, fillvalue=0)
    with pytest.raises(DataError, match="of memory"):
        read(hollow)


def test_sparse_indices_are_not_trusted(saved, read):
    content = npz(format="csr", shape=[1, 2], data=[1.0], indices=[10**9], indptr=[0, 1])
    with pytest.raises(DataError, match="indices"):
        read(saved(content, "a.npz"))


def test_pickles_and_other_zip_files_are_refused(saved, read):
    with pytest.raises(DataError, match="pickled"):
        read(saved(npz(X=np.array([{}, {}])), "a.npz"))
    with zipfile.ZipFile(path := saved(b"", "a.xlsx"), "w") as archive:
        archive.writestr("sheet.xml", "")
    with pytest.raises(DataError, match="export CSV"):
        read(path)


@pytest.mark.parametrize(
    ("module", "extra", "container"),
    [
        ("zstandard", "zstd", lambda X: COMPRESSORS["zst"](b"1")),
        ("h5py", "hdf5", hdf5),
        ("pyarrow.parquet", "parquet", parquet),
    ],
)
def test_a_missing_extra_is_named(module, extra, container, saved, read, monkeypatch):
    path = saved(container(X=POINTS[0]), "a")
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(DataError, match=rf'pip install "\.\[{extra}\]"'):
        read(path)


@pytest.mark.parametrize("variable", [POINTS, scipy.sparse.csc_array(POINTS.astype(float))])
def test_a_wrong_matlab_type_code_does_not_reach_scipy(variable, saved, read):
    content = bytearray(mat5(X=variable))
    content[177] ^= 0x40  # in the tag that follows the variable's name
    with pytest.raises(DataError, match="unknown type code"):
        read(saved(bytes(content), "a.mat"))


@each_matlab
@pytest.mark.parametrize(
    ("variable", "name"),
    [
        ({"covs": np.moveaxis(STACK, 0, -1), "rate": 250}, "run.covs"),
        ({"inner": {"covs": STACK}}, "run/inner/covs"),
        (cells(*STACK), "run"),
        (cells(*({"cov": matrix, "who": "a"} for matrix in STACK)), "run.cov"),
        (cells("a title", STACK), "run{2}"),
    ],
    ids=["struct", "nested", "cells", "structs in cells", "mixed cells"],
)
def test_structs_and_cells_are_looked_into(container, variable, name, saved, read):
    path = saved(container(run=variable), "a.mat")
    for source in (path, f"{path}:{name}"):
        np.testing.assert_array_equal(read(source)[0].values, STACK)


@each_matlab
def test_settings_in_a_struct_do_not_rival_a_larger_table(container, saved, read):
    table, _ = read(saved(container(X=POINTS, settings={"rotation": np.eye(2)}), "a.mat"))
    np.testing.assert_array_equal(table.values, POINTS)


def matlab_object(name, kind):
    """A variable as MATLAB stores a table or a string: its class, and a reference to its data."""

    def element(code, data):
        return struct.pack("<II", code, len(data)) + data + bytes(-len(data) % 8)

    names = b"".join(element(1, word) for word in (name, b"MCOS", kind))
    reference = mat5(r=np.ones((6, 1), "u4"))[128:]
    return element(14, element(6, struct.pack("<II", 17, 0)) + names + reference)


def test_a_matlab_table_could_be_the_points_but_a_string_could_not(saved, read):
    table, _ = read(saved(mat5(X=POINTS) + matlab_object(b"s", b"string"), "a.mat"))
    np.testing.assert_array_equal(table.values, POINTS)
    with pytest.raises(DataError, match="is a MATLAB table"):
        read(saved(mat5(X=POINTS) + matlab_object(b"t", b"table"), "a.mat"))


def test_the_parts_of_a_sparse_matrix_are_put_together(saved, read):
    rows = scipy.sparse.csr_array(POINTS)
    content = npz(data=rows.data, indices=rows.indices, indptr=rows.indptr, shape=rows.shape)
    np.testing.assert_array_equal(read(saved(content))[0].values.toarray(), POINTS)


def test_an_array_of_structs_gives_a_point_each(saved, read):
    runs = np.array([(row, "a") for row in POINTS], [("v", object), ("who", object)])
    np.testing.assert_array_equal(read(saved(mat5(runs=runs), "a.mat"))[0].values, POINTS)


@each_matlab
def test_cells_of_text_serve_as_labels(container, saved):
    path = saved(container(X=POINTS, names=cells("a", "Zoë", "b c")), "a.mat")
    assert read_lines(f"{path}:names") == ["a", "Zoë", "b c"]


def test_byte_strings_serve_as_labels(saved):
    assert read_lines(saved(npz(X=POINTS, n=[b"a", "é".encode()]), "a.npz") + ":n") == ["a", "é"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (mat5(X=cells(POINTS, POINTS[1:]), small=np.eye(2)), "cell 2 is 6 x 5"),
        (mat73(X=cells(POINTS, POINTS[1:]), small=np.eye(2)), "cell 2 is 6 x 5"),
        (npz(X=cells(*POINTS), small=np.eye(2)), "pickled"),
        (npz(X=POINTS.ravel(), small=np.eye(2)), "as in .*:X"),
        (npz(data=[1.0, 2], indices=[0, 1], indptr=[0, 1, 2]), "does not state its shape"),
    ],
    ids=["cells", "cells in 7.3", "pickled rows", "flat", "sparse parts"],
)
def test_a_smaller_array_never_stands_in(content, message, saved, read):
    with pytest.raises(DataError, match=message):
        read(saved(content, "a"))


def test_pickled_names_do_not_hold_up_the_points(saved, read):
    table, _ = read(saved(npz(X=POINTS, names=cells(*np.array(["a long name"] * 7))), "a.npz"))
    np.testing.assert_array_equal(table.values, POINTS)


def test_bfloat16_is_widened_exactly(saved, read):
    halves = (POINTS.view("u4") >> 16).astype("u2")  # whole numbers below 256 lose nothing
    content = safetensors(X=halves).replace(b'"dtype":"U16"', b'"dtype":"BF16"')
    length = int.from_bytes(content[:8], "little") + 1
    table, _ = read(saved(length.to_bytes(8, "little") + content[8:], "a"))
    np.testing.assert_array_equal(table.values, POINTS)
