import numpy as np
import pytest
import scipy.io
import scipy.sparse
from sklearn.datasets import dump_svmlight_file
from support.point_files import POINTS, dense, written

from nnsembed.errors import DataError
from nnsembed.formats import read_weights
from nnsembed.formats.vectors import floats

ROWS = np.triu(POINTS).astype(float)[::-1]  # the first rows have no entries
SQUARE = POINTS[:5] + POINTS[:5].T
BANNER = "%%MatrixMarket matrix coordinate real general\n"


def svmlight(rows, **options):
    return written(lambda file: dump_svmlight_file(rows, np.arange(len(rows)), file, **options))


@pytest.mark.parametrize("store", [np.asarray, scipy.sparse.coo_array])
@pytest.mark.parametrize(
    "matrix",
    [ROWS, ROWS.astype(int), SQUARE, POINTS[:5] - POINTS[:5].T, ROWS * (1 + 2j)],
    ids=["real", "integer", "symmetric", "skew", "complex"],
)
def test_matrix_market_gives_its_rows(store, matrix, saved, read):
    path = saved(written(scipy.io.mmwrite, store(matrix)), "nameless")
    values = read(path)[0].values
    assert isinstance(values, np.ndarray if store is np.asarray else scipy.sparse.csr_array)
    np.testing.assert_array_equal(dense(values), matrix)
    np.testing.assert_array_equal(dense(read(path, stack_axis="last")[0].values), matrix.T)


def test_a_pattern_is_ones(saved, read):
    text = BANNER.replace("real", "pattern") + "2 2 1\n2 1\n"
    assert read(saved(text.encode("utf-16")))[0].values.toarray().tolist() == [[0, 0], [1, 0]]


@pytest.mark.parametrize(
    "options", [{}, {"zero_based": False}, {"query_id": np.ones(7, int), "comment": "a: b"}]
)
def test_libsvm_gives_sparse_rows_and_its_targets(options, saved, read):
    table, notes = read(saved(svmlight(ROWS, **options), "nameless"))
    np.testing.assert_array_equal(table.values.toarray(), ROWS)
    assert table.labels == list("0123456")
    assert "read 7 points of 5 values from features" in notes


@pytest.mark.parametrize("zero_based", [True, False])
def test_libsvm_queries_are_numbered_as_the_data_was(zero_based, saved, read):
    names = read(saved(svmlight(ROWS, zero_based=zero_based)))[0].column_names
    query = np.array([[0, 3.0, 0, 0, 0]])
    table, _ = read(saved(svmlight(query, zero_based=zero_based)), expected_names=names)
    np.testing.assert_array_equal(table.values.toarray(), query)
    named = read(saved("a,b,c,d,e\n0,3,0,0,0\n"), expected_names=names)[0]
    np.testing.assert_array_equal(named.values, query)


def test_libsvm_queries_for_other_data_must_show_their_numbering(saved, read):
    def row(text, **options):
        return read(saved(text), expected_shape=(3,), **options)[0].values.toarray().tolist()

    assert row("1 0:5\n") == row("1 1:5\n", columns="1-3") == [[5, 0, 0]]
    assert row("1 3:5\n") == [[0, 0, 5]]
    with pytest.raises(DataError, match="--columns 1-3 or 0-2"):
        row("1 1:5\n")
    with pytest.raises(DataError, match="has feature 4"):
        row("1 4:5\n")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (BANNER + "2 2 2\n1 1 1\n2 2 1,5\n", "line 4 holds '2 2 1,5'"),
        (BANNER + "2 2 1\n1 1 1 7\n", "line 3 holds"),
        (BANNER.replace("real", "integer") + "2 2 1\n1 1 1.5\n", "line 3 holds"),
        (BANNER + "2 2 999999999999\n1 1 1\n", "claims 999,999,999,999 entries"),
        (BANNER + "2 2 1\n3 1 1\n", "Matrix Market"),
        (BANNER + "2 99999999999 1\n1 1 1\n", "a point holds from 1 to"),
        (BANNER + "%metadata_json: {}\n2 2 1\n1 1 1\n", "--stack-axis last"),
        ("% by me\n" + BANNER + "2 2 1\n1 1 1\n", "its first line is not"),
        ("1 1:1\n1 2:1\n1 2:1 7\n", "line 3 is not a target"),
        ("1 1:1\n1 2:1 2:3\n", "line 2 gives one index twice"),
        ("1 1:1\n1 2:1\n1 2:nan\n", "line 3 value 1 is 'nan'"),
        ("1 999999999:1\n", "line 1 has a feature beyond the limit of 16,777,216"),
        ("1 1:1\n1 2:1 4294967296:1\n", "line 2 has a feature beyond the limit"),
        (f"1 {'9' * 400}:1\n", "line 1 has a feature beyond the limit"),
    ],
)
def test_a_fault_is_named(text, message, saved, read):
    with pytest.raises(DataError, match=message):
        read(saved(text, "nameless"))


def test_named_weights_for_libsvm_data_go_by_position(saved):
    assert read_weights(saved("b,a\n1,2\n"), ["1:", "2:"]).tolist() == [1, 2]


@pytest.mark.parametrize("text", [BANNER + "1 2 1\n1 2 5\n", 'v\n"[0, 5]"\n'])
def test_scipy_reads_on_one_thread(text, saved, read, monkeypatch):
    reader, seen = scipy.io._fast_matrix_market, []
    mmread, usual = reader.mmread, reader.PARALLELISM
    monkeypatch.setattr(
        reader, "mmread", lambda file: seen.append(reader.PARALLELISM) or mmread(file)
    )
    monkeypatch.setattr(floats, "_WORTH_IMPORTING_SCIPY", 0)
    assert dense(read(saved(text))[0].values).tolist() == [[0, 5]]
    assert (seen, reader.PARALLELISM) == ([1], usual)


@pytest.mark.parametrize(
    "text",
    [
        "%%MatrixMarket matrix array real general\n2 2\n+1.0\n+0\n-0.0\n+2e+01\n",
        BANNER + "+2 +2 +2\n+1 +1 +1.0\n2\t2\t+2E+1\n",
        BANNER.replace("real", "integer") + "2 2 2\n1 1 +1\n2 2 +20\n",
    ],
)
def test_matrix_market_may_have_plus_signs(text, saved, read):
    assert dense(read(saved(text, "a.mtx"))[0].values).tolist() == [[1, 0], [0, 20]]
