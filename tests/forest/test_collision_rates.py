"""The chances that the guarantee multiplies together are those of the real hash functions."""

import numpy as np
import pytest
from support.samples import gaussian

from nnsembed.model.hashing import Projections, Thresholds

FUNCTIONS = 40_000
NOISE = 4 * 0.5 / FUNCTIONS**0.5  # four standard errors
LOW, HIGH = np.float32([-1, 0, 5, 2, 0]), np.float32([1, 10, 6, 2, 7])
EDGES = 20


@pytest.mark.parametrize("direction", [np.full(9, 1 / 3), np.eye(9)[4]], ids=["dense", "single"])
@pytest.mark.parametrize("distance", [0.05, 1, 4, 40])
def test_projections_collide_as_the_formula_says(direction, distance):
    rng, width = np.random.default_rng(0), 4
    pair = np.float32(gaussian(9) + np.outer([0, distance], direction))
    values = Projections.draw(9, FUNCTIONS, rng).values(pair)
    keys = np.floor((values + width * rng.random(FUNCTIONS)) / width)
    rate = Projections.collision_rate(np.array(distance), width)
    assert np.mean(keys[0] == keys[1]) == pytest.approx(rate, abs=NOISE)


def test_projections_part_a_pair_no_more_often_than_the_linear_bound():
    distances = np.geomspace(1e-6, 1e6, 200)
    rates = Projections.collision_rate(distances, 3.0)
    assert (np.diff(rates) < 0).all()
    assert (1 - rates <= np.sqrt(2 / np.pi) * distances / 3 + 1e-12).all()


def threshold_rate(pair, tests):
    hashes = Thresholds.draw(LOW, HIGH, FUNCTIONS, tests, np.random.default_rng(0))
    values = hashes.values(np.float32(pair))
    return np.mean(values[0] == values[1])


@pytest.mark.parametrize(
    "step", [[0.5, 0.5, 0.5, 0, 0.5], [0, 2, 0, 0, 0]], ids=["dense", "single"]
)
@pytest.mark.parametrize("tests", [1, 5, 20])
def test_thresholds_collide_as_the_formula_says(step, tests):
    point = np.array([0, 3, 5.2, 2, 1])
    rate = Thresholds.collision_rate(np.array(2.0), EDGES, tests)
    assert threshold_rate([point, point + step], tests) == pytest.approx(rate, abs=NOISE)


def test_leaving_the_box_only_makes_thresholds_collide_more():
    rate = Thresholds.collision_rate(np.array(4.0), EDGES, 5)
    assert threshold_rate([[0, 9, 5, 2, 0], [0, 13, 5, 2, 0]], 5) > rate + NOISE
