"""A folder that says which of its files hold the data is believed."""

import json

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from support.point_files import parquet

from nnsembed.errors import DataError

ROWS = [[1, 0, 0], [9, 9, 9]]
LIVE, STALE = parquet(v=ROWS), parquet(v=[[7, 7, 7]])


@pytest.fixture
def tree(tmp_path):
    """Write files by their paths, and return the folder that holds them."""

    def write(files):
        for name, content in files.items():
            (path := tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path

    return write


def state(*names):
    return json.dumps({"_data_files": [{"filename": name} for name in names]})


@pytest.mark.parametrize("other", ["cache-0123456789abcdef.arrow", "data-1-of-2.arrow", "tmpx1"])
def test_a_saved_dataset_is_the_files_in_its_state(other, tree, read):
    folder = tree({"state.json": state("data-0.arrow"), "data-0.arrow": LIVE, other: STALE})
    table, notes = read(folder)
    assert table.values.tolist() == ROWS
    assert (other in notes) != other.startswith("cache")


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"state.json": state("a.arrow", "b.arrow")}, r"b\.arrow: it is listed .* but is missing"),
        ({"state.json": state("a.arrow")[:-3]}, r"state\.json: cannot be read"),
        ({"state.json": '{"_indices_data_files": [{}]}'}, "flatten_indices"),
        ({"dataset_dict.json": '{"splits": ["train", "test"]}'}, "splits train, test"),
    ],
)
def test_a_saved_dataset_that_is_not_just_its_files_is_refused(files, message, tree, read):
    with pytest.raises(DataError, match=message):
        read(tree(files | {"a.arrow": LIVE}))


def test_the_summary_of_parquet_lists_its_parts(tree, read):
    folder = tree({"day=1/part.0.parquet": LIVE, "day=1/part.1.parquet": STALE})
    summary = pq.read_metadata(pa.BufferReader(LIVE))
    summary.set_file_path("day=1/part.0.parquet")
    summary.write_metadata_file(str(folder / "_metadata"))
    for source in folder, folder / "day=1":
        table, notes = read(source)
        assert table.values.tolist() == ROWS
        assert "part.1.parquet" in notes
    assert "is not among the files" in read(folder / "day=1/part.1.parquet")[1]


def test_the_log_of_a_spark_stream_lists_its_parts(tree, read):
    entry = json.dumps({"path": "file:///moved/day=a%20b/part-0.parquet", "action": "add"})
    files = {"day=a b/part-0.parquet": LIVE, "day=a b/part-1.parquet": STALE}
    logs = dict.fromkeys(["_spark_metadata/8", "_spark_metadata/9.compact"], f"v1\n{entry}")
    assert read(tree(files | logs))[0].values.tolist() == ROWS


@pytest.mark.parametrize(
    ("kind", "marks"),
    [
        ("Iceberg", ["metadata/00001-ab.metadata.json"]),
        ("Iceberg", ["metadata/v1.gz.metadata.json"]),
        ("Delta", ["_delta_log/0.json"]),
        ("Hudi", [".hoodie/hoodie.properties"]),
        ("Paimon", ["snapshot/snapshot-1", "schema/schema-0"]),
        ("Lance", ["_versions/1.manifest"]),
    ],
)
def test_no_folder_in_or_around_a_versioned_table_is_read(kind, marks, tree, read, monkeypatch):
    root = tree({f"table/{mark}": "" for mark in marks} | {"table/data/day=1/a.parquet": LIVE})
    (root / "link").symlink_to(inner := root / "table/data/day=1")
    monkeypatch.chdir(inner)
    for folder in root, root / "table", inner.parent, inner, root / "link", ".":
        with pytest.raises(DataError, match=f"{kind} table, whose files may hold deleted rows"):
            read(folder)
    table, notes = read("a.parquet")
    assert table.values.tolist() == ROWS
    assert "may hold deleted rows" in notes


def test_other_metadata_makes_no_table(tree, read):
    root = tree({"metadata/vectors.metadata.json": "{}", "data/a.parquet": LIVE})
    assert read(root / "data")[0].values.tolist() == ROWS
