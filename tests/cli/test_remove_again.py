"""`remove --ignore-missing` never takes a label that has gone for the id of another point."""

import pytest
from support.cli import run
from support.samples import gaussian

import nnsembed

pytestmark = pytest.mark.usefixtures("folder")


def remove(labels, *runs):
    """Save an index with these labels, run `remove` on each list, and give the last outcome."""
    nnsembed.build(gaussian(len(labels), 2), labels=labels).save("named")
    for listed, *flags in runs:
        outcome = run("remove", "named", "-", "--ignore-missing", *flags, stdin=listed)
    return outcome, nnsembed.load("named").labels


@pytest.mark.parametrize(
    ("by", "left"), [("labels", ["50", "51", "52"]), ("ids", ["3", "50", "51"])]
)
def test_numbers_that_could_be_either_need_by(by, left):
    outcome, labels = remove([3, 50, 51, 52], [b"3\n", "--by", by], [b"3\n"])
    assert "--by labels" in outcome.refusal(2)
    assert labels == left


def test_the_last_numeric_label_is_not_taken_for_an_id_once_it_has_gone():
    outcome, labels = remove(["a", "b", 1], [b"1\n", "--by", "labels"], [b"1\n"])
    assert "--by labels" in outcome.refusal(2)
    assert labels == ["a", "b"]


@pytest.mark.parametrize(
    ("labels", "listed", "left"),
    [
        ([70, 80, 90], b"80\n81\n", ["70", "90"]),
        ([0, 1, 2], b"1\n7\n", ["0", "2"]),
        ([2, "b", 0], b"b\n0\n", ["2"]),
        ([2, 1, 0], b"", ["2", "1", "0"]),
    ],
)
def test_a_list_with_one_reading_can_be_run_twice(labels, listed, left):
    outcome, remaining = remove(labels, [listed], [listed])
    outcome.succeeded()
    assert remaining == left
