import numpy as np
import pytest

from nnsembed.bench.scoring import Judge, Problem
from nnsembed.spaces import space_for


def judge_on_a_line(positions, k=2, dtype=float):
    """One query at zero. The points must come nearest first."""
    space, points = space_for(np.array(positions, dtype)[:, None], p=3)
    return Judge(Problem(space, points, np.zeros((1, 1), dtype), k), np.arange(k)[None])


@pytest.mark.parametrize(
    ("ids", "recall", "worst_ratio"),
    [
        ([0, 1], 1, 1),
        ([1, 0], 1, 1),
        ([0, 2], 1, 1),  # a tie with the true second
        ([0, 3], 0.5, 2.5),
        ([1, 2], 1, 2),
        ([0, 0], 0.5, np.inf),
        ([0, -1], 0.5, np.inf),
        ([0, 99], 0.5, np.inf),
        ([0], 0.5, np.inf),
        ([-1, -1], 0, np.inf),
    ],
)
def test_answers_are_scored_by_distance(ids, recall, worst_ratio):
    score = judge_on_a_line([1, 2, -2, 5]).score(np.array([ids]))
    assert (score.recall, score.worst_ratio) == pytest.approx((recall, worst_ratio))


@pytest.mark.parametrize("scale", [1e-30, 1, 1e30])
def test_slack_is_relative(scale):
    judge = judge_on_a_line(scale * np.array([1, 1 + 1e-7, 1.001]), k=1)
    assert [judge.score(np.array([[point]])).recall for point in range(3)] == [1, 1, 0]


def test_a_copy_of_the_query_has_ratio_one():
    assert judge_on_a_line([0, 0, 1], k=1).score(np.array([[1]])).worst_ratio == 1


def test_byte_differences_do_not_wrap_round():
    space, points = space_for(np.array([[0], [255]], np.uint8))
    problem = Problem(space, points, np.array([[3]], np.uint8), 1)
    assert problem.distances(np.array([0, 0]), np.array([0, 1])).tolist() == [3, 252]


def test_a_wrong_ground_truth_is_noticed():
    with pytest.raises(AssertionError, match="nearer than the exact"):
        judge_on_a_line([2, 1], k=1).score(np.array([[1]]))


def test_matrices_are_scored_in_their_own_norm():
    """Nearer in the Frobenius norm, but farther in the nuclear one: 2.83 against 2.5."""
    space, points = space_for([[[2.5, 0], [0, 0]], [[1, 1], [1, -1]]], norm="schatten", p=1)
    judge = Judge(Problem(space, points, np.zeros((1, 2, 2)), 1), np.array([[0]]))
    score = judge.score(np.array([[1]]))
    assert (score.recall, score.worst_ratio) == pytest.approx((0, 8**0.5 / 2.5))
