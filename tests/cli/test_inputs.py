"""Parts, sparse rows, packed triangles and id columns, through every command that reads them."""

from pathlib import Path
from uuid import UUID

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.io
import scipy.sparse
from scipy.spatial.distance import cdist
from sklearn.datasets import dump_svmlight_file
from support.cli import run
from support.point_files import mat5, parquet, written

import nnsembed

TRIANGLES = {
    "upper": np.triu_indices(4),
    "lower": np.tril_indices(4),
    "upper-strict": np.triu_indices(4, 1),
    "lower-strict": np.tril_indices(4, -1),
}
each_build = pytest.mark.parametrize("flags", [[], ["--shards", 2]], ids=["whole", "shards"])


def nearest(*arguments):
    """The id and the distance of each query's nearest point in `new`."""
    rows = run("query", "new", *arguments, "-k", 1, "--exact").rows()
    return [int(row[2]) for row in rows], [float(row[3]) for row in rows]


def assert_finds(found, distances):
    assert found[0] == distances.argmin(axis=1).tolist()
    np.testing.assert_allclose(found[1], distances.min(axis=1), rtol=1e-6, atol=1e-9)


@each_build
def test_parts_of_different_dtypes_are_one_data_set(flags, data, queries):
    Path("parts").mkdir()
    data[:100] = data[:100].round()
    np.save("parts/2.npy", data[:100].astype("i1"))
    np.save("parts/10.npy", data[100:])
    for inputs in (["parts"], ["parts/10.npy", "parts/2.npy"]):
        run("build", *inputs, "-o", "new", *flags).succeeded()
        assert_finds(nearest("queries.npy"), cdist(queries, data))
    assert "both an input" in run("build", "parts", "-o", "parts/2.npy").refusal(2)


def test_add_and_embed_take_several_files(data, queries):
    run("add", "index.msgpack", "queries.npy", "data.npy").succeeded()
    assert nnsembed.load("index.msgpack").query(queries[3], k=1, exact=True).ids[0, 0] == 303
    np.save("both.npy", np.concatenate([queries, data]))
    one = run("embed", "both.npy", "-o", "-").succeeded().output
    assert run("embed", "queries.npy", "data.npy", "-o", "-").succeeded().output == one


@pytest.fixture
def sparse(data):
    data[np.abs(data) < 0.5] = 0
    scipy.io.mmwrite("data.mtx", scipy.sparse.coo_array(data))
    dump_svmlight_file(data, np.zeros(300), "data.svm")
    dump_svmlight_file(np.array([[0, 2.0, 0, 0]]), [0], "narrow.svm")
    return data


@each_build
@pytest.mark.parametrize("name", ["data.mtx", "data.svm"])
def test_sparse_rows_are_built_on_and_asked_about(name, flags, sparse, queries):
    run("build", name, "-o", "new", "--calibrate", name, *flags).succeeded()
    assert_finds(nearest("queries.npy"), cdist(queries, sparse))
    assert_finds(nearest(name), cdist(sparse, sparse))


def test_a_narrow_libsvm_file_is_asked_about_and_added(sparse):
    run("build", "data.svm", "-o", "new").succeeded()
    assert_finds(nearest("narrow.svm"), cdist([[0, 2, 0, 0]], sparse))
    run("add", "new", "narrow.svm").succeeded()
    assert nearest("narrow.svm") == ([300], [0])


def test_sparse_rows_are_embedded_and_benchmarked(sparse):
    np.save("dense.npy", sparse)
    for name in ("dense.npy", "data.mtx"):
        run("embed", name, "--p", 4, "--save", "map", "-o", f"{name}.npy").succeeded()
    run("embed", "data.svm", "--using", "map", "-o", "again.npy").succeeded()
    for name in ("data.mtx.npy", "again.npy"):
        np.testing.assert_allclose(np.load(name), np.load("dense.npy.npy"), atol=1e-12)
    assert "300" in run("bench", "data.svm", "narrow.svm").succeeded().stdout


@each_build
def test_sparse_rows_too_large_to_make_dense_are_refused(flags, folder, monkeypatch):
    monkeypatch.setattr("nnsembed.formats.large.dense", pytest.fail)  # rather than fill the disk
    scipy.sparse.save_npz("vast.npz", scipy.sparse.coo_array((10**7, 10**7)))
    error = run("build", "vast.npz", "-o", "new", "--radius", 1, *flags).refusal()
    assert "vast.npz" in error
    assert "made dense" in error


@each_build
@pytest.mark.parametrize("packing", TRIANGLES)
def test_packed_triangles_are_whole_matrices(packing, flags, folder):
    halves = np.random.default_rng(0).normal(size=(25, 4, 4, 2)) @ [1, 1j]
    matrices = halves + halves.conj().transpose(0, 2, 1)
    if packing.endswith("strict"):
        matrices *= 1 - np.eye(4)
    np.save("packed.npy", matrices[:20, *TRIANGLES[packing]])
    np.save("more.npy", matrices[20:, *TRIANGLES[packing]])
    np.save("whole.npy", matrices[20:])
    schatten = "--norm", "schatten", "--p", 1
    run("build", "packed.npy", "--packed", packing, *schatten, "-o", "new", *flags).succeeded()
    distances = np.linalg.norm(matrices[20:, None] - matrices[:20], "nuc", axis=(2, 3))
    assert_finds(nearest("whole.npy"), distances)
    assert_finds(nearest("more.npy", "--packed", packing), distances)
    if not flags:
        assert "--packed" in run("add", "new", "more.npy").refusal()
        run("add", "new", "more.npy", "--packed", packing).succeeded()
        assert nearest("whole.npy")[0] == [20, 21, 22, 23, 24]


@pytest.mark.parametrize("shape", [[], ["--shape", "4x4"]])
def test_a_triangular_width_is_pointed_out(shape, folder):
    np.save("packed.npy", np.ones((5, 10)))
    error = run("build", "packed.npy", "--norm", "schatten", *shape).refusal()
    assert "--packed upper or lower for 4 x 4" in error
    assert "no triangle" in run("build", "data.npy", "--packed", "upper").refusal()


def test_an_error_in_a_matrix_names_the_matrix_and_the_entry(folder):
    stack = np.ones((5, 3, 4))
    stack[2, 1, 3] = np.nan
    np.save("stack.npy", stack)
    error = run("build", "stack.npy", "--norm", "schatten").refusal()
    assert "matrix 2, entry (1, 3) holds NaN" in error


def test_id_columns_label_the_data_and_are_left_out_of_queries(folder):
    Path("a.csv").write_text("id,x,y\n70,0,0\n80,3,4\n")
    Path("b.csv").write_text("y,id,x\n8,90,6\n")
    run("build", "a.csv", "-o", "new").succeeded()
    assert run("query", "new", "b.csv", "-k", 1).rows() == [["0", "1", "1", "5", "80"]]
    run("add", "new", "b.csv").succeeded()
    assert nnsembed.load("new").labels == ["70", "80", "90"]


@pytest.mark.parametrize(("names", "distance"), [(["id", "x"], 5), (["x"], 4)])
def test_an_index_without_labels_keeps_the_columns_it_was_built_on(names, distance, folder):
    nnsembed.build([[0] * len(names)], column_names=names).save("new")
    Path("a.csv").write_text("x,id\n4,3\n")
    assert nearest("a.csv") == ([0], [distance])
    run("add", "new", "a.csv").succeeded()
    assert nearest("a.csv") == ([1], [0])


KEYS = [UUID(int=2**127 + number) for number in (1, 2)]
VECTORS = [[0.0, 0], [3, 4]]
SHOPS = pd.DataFrame({"id": [70, 80], "shop": ["a", "b"], "embedding": VECTORS})


@pytest.mark.parametrize(
    ("ids", "spelt"),
    [
        (pa.array([key.bytes for key in KEYS], pa.uuid()), list(map(str, KEYS))),
        (pa.array([key.bytes for key in KEYS], pa.binary(16)), [key.hex for key in KEYS]),
        (pa.array([b"ab", b"cd"], pa.binary(2)), ["ab", "cd"]),
        (pa.array([100, 10**30], pa.decimal128(38, 0)), ["100", str(10**30)]),
    ],
    ids=["uuid", "bytes", "text as bytes", "decimal"],
)
def test_ids_of_any_type_are_spelt_and_can_be_listed(ids, spelt, folder):
    Path("a.parquet").write_bytes(parquet(id=ids, embedding=VECTORS))
    Path("second.parquet").write_bytes(parquet(id=ids[1:]))
    Path("second.txt").write_text(spelt[1])
    run("build", "a.parquet", "-o", "new").succeeded()
    assert [row[-1] for row in run("query", "new", "a.parquet", "-k", 1).rows()] == spelt
    for listing in "second.txt", "second.parquet:id":
        assert nearest("a.parquet", "--allow", listing)[0] == [1, 1]


def test_decimal_ids_stay_whole_numbers_when_others_join_them(folder):
    ids = pa.array([70, 80], pa.decimal128(38, 0))
    Path("a.parquet").write_bytes(parquet(id=ids, embedding=VECTORS))
    Path("more.csv").write_text('id,embedding\n90,"[9, 9]"\n')
    run("build", "a.parquet", "-o", "new").succeeded()
    assert nnsembed.load("new").query([0, 0]).to_pandas()["label"].tolist() == [70, 80]
    run("add", "new", "more.csv").succeeded()
    assert nnsembed.load("new").query([0, 0]).to_pandas()["label"].tolist() == [70, 80, 90]


def test_a_null_label_is_pointed_out(folder):
    Path("a.parquet").write_bytes(parquet(id=["a", None], embedding=VECTORS))
    assert "('id') has nulls" in run("build", "a.parquet", "-o", "new").succeeded().stderr


@pytest.mark.parametrize("command", ["query new", "nearest a.parquet", "embed --using map"])
@pytest.mark.parametrize("asked", ["none.parquet", "none.arrow", "parts"])
@pytest.mark.parametrize(
    "ids",
    [pa.array([7, 8], pa.int32()), pa.array(["a", "b"]), pa.array([bytes(16)] * 2, pa.uuid())],
    ids=lambda ids: str(ids.type),
)
def test_no_queries_give_the_columns_that_some_would(command, asked, ids, folder):
    pq.write_table(table := pa.table({"id": ids, "embedding": VECTORS}), "a.parquet")
    Path("parts").mkdir()
    for path in "none.parquet", "parts/0.parquet", "parts/1.parquet":
        pq.write_table(table[:0], path)
    pa.ipc.new_file("none.arrow", table.schema).close()
    run("build", "a.parquet", "-o", "new").succeeded()
    run("embed", "a.parquet", "--p", 4, "--save", "map").succeeded()
    run(*command.split(), "a.parquet", "-o", "some.pq").succeeded()
    run(*command.split(), asked, "-o", "none.pq").succeeded()
    assert pq.read_table("none.pq") == pq.read_table("some.pq")[:0]


ORIENTS = "columns", "index", "records", "split", "table"
EMPTY_INPUTS = {
    "header.csv": b"id,shop,embedding\n",
    "one_column.csv": b"embedding\n",
    "spark/_SUCCESS": b"",
    "list": b"[]",
    "object": b"{}\n",
    "columns.json": b'{"ids": [], "vectors": []}',
    **{f"{orient}.json": SHOPS[:0].to_json(orient=orient).encode() for orient in ORIENTS},
    "a.parquet": written(SHOPS[:0].to_parquet),
    "a.xlsx": written(SHOPS[:0].to_excel, engine="openpyxl"),
    "a.npy": written(np.save, []),
    "a.mat": mat5(X=np.empty((0, 2))),
}


@pytest.mark.parametrize("name", EMPTY_INPUTS)
@pytest.mark.parametrize("flags", [[], ["--group-column", "shop"]], ids=["plain", "groups"])
def test_an_empty_input_adds_nothing_and_asks_nothing_but_is_no_data(name, flags, folder):
    SHOPS.to_parquet("shops.parquet")
    run("build", "shops.parquet", "--label-column", "id", *flags, "-o", "new").succeeded()
    (path := Path(name)).parent.mkdir(exist_ok=True)
    path.write_bytes(EMPTY_INPUTS[name])
    before, empty = Path("new").read_bytes(), path.parts[0]
    assert "Added no points" in run("add", "new", empty).succeeded().stderr
    assert Path("new").read_bytes() == before
    assert run("query", "new", empty).rows() == []
    assert empty in run("build", empty, "-o", "other").refusal()


def test_an_unmarked_empty_folder_is_an_input_only_to_add(folder):
    Path("empty").mkdir()
    assert "Added no points" in run("add", "index.msgpack", "empty").succeeded().stderr
    assert "no data files" in run("query", "index.msgpack", "empty").refusal()


@pytest.mark.parametrize("text", ["hello", '{"id": 7, "embedding": []}', "id,embedding\n7,\n"])
def test_a_faulty_point_is_no_empty_input(text, folder):
    Path("faulty").write_text(text)
    assert "faulty" in run("add", "index.msgpack", "faulty").refusal()


@pytest.mark.parametrize(
    ("labels", "listed", "taken"),
    [([9, 8, 7, 6], 1, "ids"), ([9, 8, 7, 2], 2, "labels"), ([9, 8, 7, 6], 9, None),
     ([0, 1, 2, 3], 1, None), ("abcd", 1, None)],
)  # fmt: skip
def test_allow_tells_when_its_numbers_could_be_meant_the_other_way(labels, listed, taken, folder):
    index = nnsembed.build(np.eye(4), labels=list(labels))
    index.remove([2], by="ids")
    index.save("new")
    Path("listed").write_text(f"{listed}\n")
    command = "query", "new", "queries.npy", "--allow", "listed"
    notes = run(*command).succeeded().stderr
    assert f"were taken as {taken}" in notes if taken else not notes
    assert "were taken as" not in run(*command, "--by", taken or "ids").succeeded().stderr


@pytest.mark.parametrize("method", ["auto", "graph", "ivf"])
def test_a_vast_factor_is_answered(method, data, queries):
    found = nnsembed.nearest(data, queries, 1, c=1e200, method=method)
    np.testing.assert_allclose(
        found.distances[:, 0], np.linalg.norm(data[found.ids[:, 0]] - queries, axis=1), rtol=1e-6
    )
