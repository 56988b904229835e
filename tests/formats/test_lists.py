import numpy as np
import pytest
from support.point_files import written

from nnsembed.errors import DataError
from nnsembed.formats import read_lines, read_weights

pytestmark = pytest.mark.filterwarnings("ignore::nnsembed.errors.NnsembedWarning")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_each_line_is_a_label_as_it_stands(encoding, saved):
    labels = ["Zoë", "", "a\tb", '"quoted"', "=1+1", "#tag", "007", "x, y"]
    text = "\r\n".join(labels) + " \r\n\r\n"
    assert read_lines(saved(text.encode(encoding), "labels.txt")) == labels


def test_csv_quotes_enclose_a_label(saved):
    assert read_lines(saved('"x, y"\n"two\nlines"\nz\n', "a.csv")) == ["x, y", "two\nlines", "z"]


def test_arrays_give_labels_and_ids(saved):
    path = saved(written(np.savez, names=["é", "b"], ids=[3, 2**60]), "a.npz")
    assert read_lines(f"{path}:names") == ["é", "b"]
    assert read_lines(f"{path}:ids") == ["3", str(2**60)]


def test_an_empty_list_of_ids_is_empty(saved):
    assert read_lines(saved("", "ids.txt")) == []
    assert read_lines(saved(written(np.save, np.arange(0)), "ids.npy")) == []


@pytest.mark.parametrize(
    "content",
    ["1 2.5 3", "1\n2.5\n3\n", "1;2,5;3", "weight\n1\n2.5\n3", "[1, 2.5, 3]",
     written(np.save, [1, 2.5, 3])],
)  # fmt: skip
def test_weights_are_a_row_or_a_column(content, saved):
    assert read_weights(saved(content, "w")).tolist() == [1, 2.5, 3]


@pytest.mark.parametrize("text", ["y,x\n2,1\n", "y,2\nx,1\n"])
def test_named_weights_follow_the_columns_of_the_data(text, saved):
    assert read_weights(saved(text), ["x", "y"]).tolist() == [1, 2]
    with pytest.raises(DataError, match="not the data's columns"):
        read_weights(saved(text), ["x", "z"])


def test_a_table_is_no_list_of_weights(saved):
    with pytest.raises(DataError, match="2 x 2 values"):
        read_weights(saved("1,2\n3,4\n"))
