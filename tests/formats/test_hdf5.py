import h5py
import numpy as np
import pytest
import scipy.sparse
from support.point_files import POINTS, dense, hdf5

from nnsembed.errors import DataError
from nnsembed.formats import read_lines

NAMES = list("abcdefé")
PLOT = np.ones((7, 2))


def store_sparse(group, matrix, **attributes):
    group.update(data=matrix.data, indices=matrix.indices, indptr=matrix.indptr)
    group.attrs.update(attributes)


@pytest.fixture
def virtual(tmp_path, saved):
    """A dataset whose rows lie in two files beside it, away from the working folder."""
    layout = h5py.VirtualLayout(POINTS.shape, "f4")
    for name, rows in {"a.h5": slice(0, 3), "b.h5": slice(3, 7)}.items():
        saved(hdf5(X=POINTS[rows]), name)
        layout[rows] = h5py.VirtualSource(name, "X", shape=POINTS[rows].shape)
    with h5py.File(tmp_path / "whole.h5", "w") as file:
        file.create_virtual_dataset("X", layout)
        file["plot"] = PLOT[0]
    return tmp_path / "whole.h5"


def test_a_virtual_dataset_is_read_from_its_sources(virtual, read):
    np.testing.assert_array_equal(read(virtual)[0].values, POINTS)


def test_a_virtual_dataset_is_never_filled_in(virtual, saved, piped, read):
    with pytest.raises(DataError, match="pass the file by name"):
        read(piped(virtual.read_bytes()))
    saved(hdf5(X=POINTS[:2]), "b.h5")
    with pytest.raises(DataError, match=r"b\.h5:X is smaller"):
        read(virtual)
    virtual.with_name("b.h5").unlink()
    with pytest.raises(DataError, match=r"b\.h5:X cannot be opened"):
        read(virtual)


def test_a_virtual_dataset_with_gaps_is_refused(tmp_path, read):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file["rows"] = POINTS
        for name, count in {"whole": 4, "gappy": 5}.items():
            layout = h5py.VirtualLayout((count, 5), "f4")
            layout[:4] = h5py.VirtualSource(file["rows"])[2:6]
            file.create_virtual_dataset(name, layout)
    np.testing.assert_array_equal(read(f"{path}:whole")[0].values, POINTS[2:6])
    with pytest.raises(DataError, match="gaps"):
        read(f"{path}:gappy")


def test_links_are_followed_and_a_second_name_is_no_second_array(saved, read):
    saved(hdf5(**{"deep/X": POINTS}), "other.h5")
    links = {"X": h5py.ExternalLink("other.h5", "deep/X"), "again": h5py.SoftLink("/X")}
    path = saved(hdf5(**links, loop=h5py.SoftLink("/"), y=PLOT[:, 0]), "a.h5")
    for source in (path, f"{path}:again", f"{path}:loop/X"):
        np.testing.assert_array_equal(read(source)[0].values, POINTS)


@pytest.mark.parametrize(
    ("item", "message"),
    [
        (h5py.ExternalLink("absent.h5", "X"), "link to absent.h5:X"),
        (h5py.SoftLink("/absent"), "link to /absent"),
        (np.rec.fromarrays(POINTS.T), "table of records"),
    ],
)
def test_a_smaller_array_never_stands_in(item, message, saved, read):
    with pytest.raises(DataError, match=message):
        read(saved(hdf5(X=item, plot=PLOT), "a.h5"))


@pytest.mark.parametrize("dtype", [h5py.vlen_dtype("f4"), np.dtype(("f4", (5,)))])
def test_each_element_may_be_a_point(dtype, tmp_path, read):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        rows = file.create_dataset("X", (7,), dtype)
        for at, row in enumerate(POINTS):
            rows[at] = row
    np.testing.assert_array_equal(read(path)[0].values, POINTS)


@pytest.mark.parametrize("layout", ["csr", "csc", None])
def test_anndata_gives_x_and_the_names_of_its_rows(layout, tmp_path, read):
    with h5py.File(path := tmp_path / "a.h5ad", "w") as file:
        if layout:
            matrix = scipy.sparse.coo_array(POINTS).asformat(layout)
            encoding = {"encoding-type": f"{layout}_matrix", "shape": POINTS.shape}
            store_sparse(file.create_group("X"), matrix, **encoding)
        else:
            file["X"] = POINTS
        file.update({"obsm/X_umap": PLOT, "obs/cell": NAMES})
        file["obs"].attrs["_index"] = "cell"
    table, notes = read(path)
    assert (dense(table.values).tolist(), table.labels) == (POINTS.tolist(), NAMES)
    assert "read 7 points of 5 values from the array 'X'" in notes
    np.testing.assert_array_equal(read(f"{path}:obsm/X_umap")[0].values, PLOT)


def test_10x_has_a_column_for_each_cell(tmp_path, read):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        store_sparse(group := file.create_group("matrix"), scipy.sparse.csc_array(POINTS.T))
        group.update({"shape": [5, 7], "barcodes": np.char.encode(NAMES), "features/n": [1] * 5})
    table, _ = read(path)
    assert (table.values.toarray().tolist(), table.labels) == (POINTS.tolist(), NAMES)


@pytest.mark.parametrize("names", [NAMES, np.char.encode(NAMES)], ids=["strings", "bytes"])
def test_strings_serve_as_labels(names, saved):
    assert read_lines(saved(hdf5(X=POINTS, names=names), "a.h5") + ":names") == NAMES


@pytest.mark.parametrize("name", ["a.loom", "nameless"])
def test_loom_has_a_column_for_each_cell(name, saved, read):
    items = {"matrix": POINTS.T, "layers/spliced": 2 * POINTS.T, "col_attrs/CellID": NAMES}
    path = saved(hdf5(**items, **{"col_attrs/umap": PLOT, "row_attrs/Gene": NAMES[:5]}), name)
    for source, points in (path, POINTS), (f"{path}:layers/spliced", 2 * POINTS):
        table, _ = read(source)
        assert (table.values.tolist(), table.labels) == (points.tolist(), NAMES)
    np.testing.assert_array_equal(read(f"{path}:col_attrs/umap")[0].values, PLOT)
    np.testing.assert_array_equal(read(path, stack_axis="first")[0].values, POINTS.T)


@pytest.mark.parametrize(("chunks", "rows"), [(None, 0), ((2, 5), 0), ((2, 5), 4)])
def test_what_was_never_written_is_zero_only_if_the_file_says_so(chunks, rows, tmp_path, read):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        for name, fill in {"cut": None, "meant": 0}.items():
            dataset = file.create_dataset(name, (7, 5), "f4", chunks=chunks, fillvalue=fill)
            if rows:
                dataset[:rows] = POINTS[:rows]
    with pytest.raises(DataError, match="never written"):
        read(f"{path}:cut")
    expected = POINTS * (np.arange(7) < rows)[:, None]
    np.testing.assert_array_equal(read(f"{path}:meant")[0].values, expected)


def test_a_raw_file_that_is_too_short_is_not_filled_in(tmp_path, saved, read):
    raw = saved(POINTS.tobytes(), "raw")
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file.create_dataset("X", (7, 5), "f4", external=[(raw, 0, POINTS.nbytes)])
    np.testing.assert_array_equal(read(path)[0].values, POINTS)
    saved(POINTS[:5].tobytes(), "raw")
    with pytest.raises(DataError, match="too short"):
        read(path)


@pytest.mark.parametrize(
    ("attribute", "harmless", "harmful", "message"),
    [
        ("_FillValue", -9999, POINTS[3, 3], "missing values"),
        ("scale_factor", 1, 0.01, "scale"),
        ("add_offset", 0, 273, "offset"),
    ],
)
def test_the_attributes_of_netcdf_are_heeded(attribute, harmless, harmful, message, saved, read):
    with h5py.File(path := saved(hdf5(good=POINTS, bad=POINTS), "a.nc"), "a") as file:
        file["good"].attrs[attribute], file["bad"].attrs[attribute] = [harmless], [harmful]
    np.testing.assert_array_equal(read(f"{path}:good")[0].values, POINTS)
    with pytest.raises(DataError, match=message):
        read(f"{path}:bad")


@pytest.mark.parametrize(("code", "name"), [(32001, "Blosc"), (32015, "Zstandard"), (400, "400")])
def test_a_filter_that_is_not_installed_is_named(code, name, tmp_path, read):
    if h5py.h5z.filter_avail(code):
        pytest.skip("the filter is installed")
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        filtered = {"chunks": (7, 5), "compression": code, "allow_unknown_filter": True}
        dataset = file.create_dataset("X", (7, 5), "f4", **filtered)
        dataset.id.write_direct_chunk((0, 0), b"packed")
    with pytest.raises(DataError, match=f"filter {name}, .* hdf5plugin"):
        read(path)


def test_the_sources_of_a_virtual_dataset_may_interleave(tmp_path, read):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        layout = h5py.VirtualLayout(POINTS.shape, "f4")
        for name, rows in {"even": slice(0, 7, 2), "odd": slice(1, 7, 2)}.items():
            layout[rows] = h5py.VirtualSource(file.create_dataset(name, data=POINTS[rows]))
        file.create_virtual_dataset("X", layout)
    np.testing.assert_array_equal(read(f"{path}:X")[0].values, POINTS)
