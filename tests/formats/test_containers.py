import gzip
import sys
import zipfile

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.io
import scipy.sparse
from support.point_files import POINTS, written

from nnsembed.errors import DataError
from nnsembed.formats import ReadOptions, stream_points

pytestmark = pytest.mark.filterwarnings("ignore::nnsembed.errors.NnsembedWarning")

STACK = np.arange(36.0).reshape(4, 3, 3) * (1 + 2j)


def npz(**arrays):
    return written(np.savez_compressed, **arrays)


def mat5(**arrays):
    return written(scipy.io.savemat, arrays)


def hdf5(**arrays):
    def save(file):
        with h5py.File(file, "w") as root:
            root.update(arrays)

    return written(save)


def mat73(**arrays):
    def save(file):
        with h5py.File(file, "w", userblock_size=512) as root:
            for name, array in arrays.items():
                stored = np.atleast_2d(array).T
                if stored.dtype.kind == "c":
                    stored = np.rec.fromarrays([stored.real, stored.imag], names="real,imag")
                root.create_dataset(name, data=stored).attrs["MATLAB_class"] = np.bytes_("double")
            note = root.create_dataset("note", data=np.ones((9, 9), "u2"))
            note.attrs["MATLAB_class"] = np.bytes_("char")

    return b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM" + written(save)[128:]


def parquet(**columns):
    return written(lambda file: pq.write_table(pa.table(columns), file, row_group_size=3))


each_container = pytest.mark.parametrize("container", [npz, mat5, hdf5, mat73])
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
        with pytest.raises(DataError, match=r"'A' \(7 x 5\), 'B' \(4 x 3 x 3\)"):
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
def test_sparse_matrices_are_made_dense(layout, saved, read):
    dense = np.triu(POINTS)
    path = saved(written(scipy.sparse.save_npz, scipy.sparse.coo_array(dense).asformat(layout)))
    np.testing.assert_array_equal(read(path)[0].values, dense)
    np.testing.assert_array_equal(next(stream_points(path)).values, dense)


def test_a_sparse_matlab_variable_is_made_dense(saved, read):
    table, _ = read(saved(mat5(S=scipy.sparse.csc_array(POINTS.astype(float))), "a.mat"))
    np.testing.assert_array_equal(table.values, POINTS)


def test_what_would_not_fit_in_memory_is_refused(saved, read):
    sparse = written(scipy.sparse.save_npz, scipy.sparse.coo_array((10**8, 10**7)))
    with h5py.File(hollow := saved(b"", "a.h5"), "w") as file:
        file.create_dataset("X", (10**8, 10**7), "f4", chunks=True)
    for path in (saved(sparse, "a.npz"), hollow):
        with pytest.raises(DataError, match="of memory"):
            read(path)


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
    [("h5py", "hdf5", hdf5), ("pyarrow.parquet", "parquet", parquet)],
)
def test_a_missing_extra_is_named(module, extra, container, saved, read, monkeypatch):
    path = saved(container(X=POINTS[0]), "a")
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(DataError, match=rf'pip install "\.\[{extra}\]"'):
        read(path)


def test_parquet_columns_are_matched_by_name(saved, read):
    columns = {"b": POINTS[:, 1], "word": list("abcdefg"), "a": POINTS[:, 0]}
    path = saved(parquet(**columns, __index_level_0__=np.arange(7)), "a.parquet")
    table, notes = read(path)
    assert (table.labels, table.column_names) == (list("abcdefg"), ["b", "a"])
    assert table.values.dtype == np.float32
    assert "row numbers" in notes
    blocks = stream_points(path, ReadOptions(expected_names=["a", "b"]))
    np.testing.assert_array_equal(np.concatenate([b.values for b in blocks]), POINTS[:, :2])


@pytest.mark.parametrize("points", [POINTS, STACK.real])
def test_a_parquet_list_column_holds_the_points(points, saved, read):
    path = saved(parquet(id=np.arange(len(points)), v=points.tolist()), "a.parquet")
    table, _ = read(path, label_column="id")
    np.testing.assert_array_equal(table.values, points)
    assert table.labels[:2] == ["0", "1"]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"x": [1, 2, 3, 4, None]}, r"row 4, column 1 \('x'\) has a null"),
        ({"v": [[1, 2], [3, None]]}, "row 1, .* has a null"),
        ({"v": [[1, 2], [3, 4], [5]]}, "row 2, .* is not 2 long"),
        ({"v": [[1]], "w": [[2]]}, "pick one with --columns"),
        ({"x": [2**53 + 1], "y": [0.5]}, "too long for float64"),
    ],
)
def test_parquet_faults_are_located(columns, message, saved, read):
    with pytest.raises(DataError, match=message):
        read(saved(parquet(**columns), "a.parquet"))


@pytest.mark.parametrize("variable", [POINTS, scipy.sparse.csc_array(POINTS.astype(float))])
def test_a_wrong_matlab_type_code_does_not_reach_scipy(variable, saved, read):
    content = bytearray(mat5(X=variable))
    content[177] ^= 0x40  # in the tag that follows the variable's name
    with pytest.raises(DataError, match="unknown type code"):
        read(saved(bytes(content), "a.mat"))
