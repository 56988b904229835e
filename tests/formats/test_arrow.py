from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from support.point_files import POINTS, parquet, written

from nnsembed.errors import DataError
from nnsembed.formats import ReadOptions, read_lines, stream_points

pytestmark = pytest.mark.filterwarnings("ignore::nnsembed.errors.NnsembedWarning")

STACK = np.arange(24.0).reshape(4, 2, 3)
ROWS = POINTS.tolist()


def ipc(opener, whole=None, /, **columns):
    def save(file):
        table = pa.table(columns) if whole is None else whole
        with opener(file, table.schema) as writer:
            writer.write_table(table, max_chunksize=3)

    return written(save)


WRITERS = {
    "parquet": parquet,
    "file": partial(ipc, pa.ipc.new_file),
    "stream": partial(ipc, pa.ipc.new_stream),
}
each_writer = pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)


@each_writer
@pytest.mark.parametrize(
    "column",
    [
        ROWS,
        pa.array(ROWS, pa.large_list(pa.float32())),
        pa.array(ROWS, pa.list_(pa.float32(), 5)),
        [{"type": 1, "size": None, "indices": None, "values": row} for row in ROWS],
        [{"model": "m", "out": {"n": 5, "v": row}} for row in ROWS],
        pa.FixedShapeTensorArray.from_numpy_ndarray(POINTS),
        [list(map(str, row)) for row in ROWS],
    ],
    ids=["list", "large", "fixed", "spark", "nested", "tensor", "strings"],
)
def test_a_vector_is_found_in_any_arrow_type(write, column, saved, piped, read):
    content = write(year=range(7), features=column)
    for source in (saved(content, "nameless"), piped(content)):
        table, notes = read(source)
        np.testing.assert_array_equal(table.values, POINTS)
        assert "read 7 points of 5 values from column" in notes


@each_writer
@pytest.mark.parametrize("order", [[0, 1], [1, 0]])
def test_a_tensor_keeps_its_shape_and_the_order_of_its_axes(write, order, saved, read):
    kind = pa.fixed_shape_tensor(pa.float64(), [2, 3], permutation=order)
    storage = pa.array(STACK.reshape(4, 6).tolist(), kind.storage_type)
    table, _ = read(saved(write(m=pa.ExtensionArray.from_storage(kind, storage))))
    np.testing.assert_array_equal(table.values, STACK.transpose(0, 2, 1) if order[0] else STACK)


@each_writer
def test_spark_mixes_dense_and_sparse_rows(write, saved, read):
    whole = {"type": 1, "size": None, "indices": None, "values": [1.0, 2.0, 3.0]}
    sparse = {"type": 0, "size": 3, "indices": [2], "values": [5.0]}
    empty = {"type": 0, "size": 3, "indices": [], "values": []}
    table, _ = read(saved(write(v=[whole] * 4 + [sparse, empty, whole])))
    assert table.values.toarray().tolist() == [[1, 2, 3]] * 4 + [[0, 0, 5], [0, 0, 0], [1, 2, 3]]


def test_the_numbers_of_a_struct_are_columns(saved, read):
    path = saved(parquet(mass=[5.0], at=[{"x": 1.0, "y": 2.0}]))
    with pytest.raises(DataError, match="numbers in different fields"):
        read(path)
    assert read(path, columns="at")[0].values.tolist() == [[1, 2]]
    assert read(path, columns="at.y,mass")[0].values.tolist() == [[2, 5]]


@pytest.mark.parametrize("method", ["write_parquet", "write_ipc", "write_ipc_stream"])
def test_what_polars_writes(method, saved, read):
    frame = pl.DataFrame({"word": pl.Series(list("abcdefg"), dtype=pl.Categorical), "v": POINTS})
    table, _ = read(saved(written(getattr(frame, method))))
    assert (table.values.tolist(), table.labels) == (ROWS, list("abcdefg"))


@pytest.mark.parametrize(
    "column",
    [
        [row.tobytes() for row in POINTS],
        [[{"at": 1, "weight": 0.5}]] * 7,
        pa.array([[(1, 0.5)]] * 7, pa.map_(pa.int32(), pa.float32())),
        [{"numRows": 1, "numCols": 1, "colPtrs": [0, 1], "values": [1.0]}] * 7,
        [{"indices": [1], "values": [0.5]}] * 7,
    ],
    ids=["bytes", "structs", "map", "spark matrix", "sparse without a size"],
)
def test_what_could_be_the_points_is_not_passed_over(column, saved, read):
    with pytest.raises(DataError, match=r"may hold the points|with their 'size'") as caught:
        read(saved(parquet(year=range(7), v=column)))
    assert "--columns" not in str(caught.value)


def test_a_range_index_that_no_longer_fits_the_rows_gives_no_labels(saved, read):
    table = pa.table(pd.DataFrame({"x": [1.5, 2, 3]}, pd.RangeIndex(5, 8)))[1:]
    assert read(saved(written(lambda file: pq.write_table(table, file))))[0].labels is None


def test_dates_and_periods_are_no_coordinates(saved, read):
    times = {"day": pd.date_range("2020", periods=2), "q": pd.period_range("2020", periods=2)}
    table, _ = read(saved(pd.DataFrame({"x": [1.5, 2], **times}).to_parquet()))
    assert table.values.tolist() == [[1.5], [2]]


@each_writer
def test_files_run_together_are_refused(write, saved, piped, read):
    content = write(v=ROWS[:2]) + write(v=ROWS[2:])
    for source in (saved(content), piped(content)):
        with pytest.raises(DataError, match="each file by name"):
            read(source)


def test_a_column_serves_as_a_file_of_labels(saved):
    assert read_lines(saved(parquet(word=["a", "é"], x=[1, 2])) + ":word") == ["a", "é"]


def test_parquet_columns_are_matched_by_name(saved, read):
    columns = {"b": POINTS[:, 1], "word": list("abcdefg"), "a": POINTS[:, 0]}
    path = saved(parquet(**columns, __index_level_0__=np.arange(7)), "a.parquet")
    table, notes = read(path)
    assert (table.labels, table.column_names) == (list("abcdefg"), ["b", "a"])
    assert table.values.dtype == np.float32
    assert "row numbers" in notes
    blocks = stream_points(path, ReadOptions(expected_names=["a", "b"]))
    np.testing.assert_array_equal(np.concatenate([b.values for b in blocks]), POINTS[:, :2])


@pytest.mark.parametrize("points", [POINTS, STACK])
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


@pytest.mark.parametrize(
    "unused",
    [
        pl.Series([["a"], None, ["b"]]),
        pl.Series([[b"\xff"], None, []]),
        pl.Series([{"tags": ["a"]}, None, {"tags": None}]),
        pl.Series([["a"], None, ["b"]], dtype=pl.List(pl.Categorical)),
        pl.Series([b"a", None, b"b"]),
        pl.Series(["a", None, "b"], dtype=pl.Enum(["a", "b"])),
        pl.Series([None] * 3),
    ],
    ids=lambda series: str(series.dtype)[:20],
)
@pytest.mark.parametrize("method", ["write_ipc", "write_ipc_stream", "write_parquet"])
def test_a_null_in_another_column_of_polars_does_no_harm(unused, method, saved, read):
    frame = pl.DataFrame({"embedding": ROWS[:3], "other": unused})
    assert read(saved(written(getattr(frame, method)), "a"))[0].values.tolist() == ROWS[:3]


@each_writer
def test_a_tensor_of_variable_shape_is_permuted(write, saved, read):
    kind = pa.struct({"data": pa.list_(pa.float64()), "shape": pa.list_(pa.int32(), 2)})
    cells = pa.array([{"data": each.ravel(), "shape": each.shape} for each in STACK], kind)
    metadata = {
        "ARROW:extension:name": "arrow.variable_shape_tensor",
        "ARROW:extension:metadata": '{"permutation": [1, 0]}',
    }
    table = pa.table([cells], pa.schema([pa.field("m", kind, metadata=metadata)]))
    path = saved(write(table), "a")
    np.testing.assert_array_equal(read(path)[0].values, STACK.transpose(0, 2, 1))


def test_a_null_among_lists_of_fixed_size_is_no_damage(saved, read):
    frame = pl.DataFrame({"v": pl.Series([[1.0], None], dtype=pl.Array(pl.Float64, 1))})
    with pytest.raises(DataError, match=r"null\W+(so )?fill it"):
        read(saved(written(frame.write_parquet), "a"))
