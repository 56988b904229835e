"""Sweeps of made-up methods, on a clock that only they advance."""

import types

import numpy as np
import pytest

from nnsembed.bench import timing
from nnsembed.bench.method import Method, exact_method
from nnsembed.bench.scoring import Judge, Problem
from nnsembed.bench.sweep import fastest, finalists, frontier, retime, sweep, try_setting
from nnsembed.spaces import space_for

QUERIES = 200


@pytest.fixture
def clock(monkeypatch):
    clock = types.SimpleNamespace(now=0.0)
    monkeypatch.setattr(timing, "time", types.SimpleNamespace(perf_counter=lambda: clock.now))
    return clock


@pytest.fixture
def judge():
    """Point 0 is the right answer to every query, and point 1 the wrong one."""
    space, points = space_for([[1.0], [2.0]])
    return Judge(Problem(space, points, np.zeros((QUERIES, 1)), 1), np.zeros((QUERIES, 1), int))


def linear(clock, name, cost, knobs=range(1, 1000)):
    """Answers `knob` queries rightly, in `cost * knob` seconds."""

    def search(queries, knob):
        clock.now += cost * knob
        return (np.arange(len(queries))[:, None] >= knob).astype(int)

    return Method(name, search, str, knobs)


@pytest.mark.parametrize("recall", [0.05, 0.5, 0.9, 0.95])
def test_the_setting_found_is_close_to_the_cheapest(clock, judge, recall):
    best = fastest(sweep([linear(clock, "a", 1)], judge, [recall]), recall)
    assert recall * QUERIES <= best.knob <= 1.03 * recall * QUERIES + 1


def test_a_later_method_can_win(clock, judge):
    trials = sweep([linear(clock, "a", 1), linear(clock, "b", 0.9)], judge, [0.95])
    assert fastest(trials, 0.95).method.name == "b"
    assert [trial.method.name for trial in finalists(trials, 0.95)] == ["a", "b"]


def test_a_hopeless_method_is_given_up_early(clock, judge):
    trials = sweep([linear(clock, "a", 1), linear(clock, "b", 100)], judge, [0.95])
    assert max(trial.knob for trial in trials if trial.method.name == "b") < 10
    assert [trial.method.name for trial in finalists(trials, 0.95)] == ["a"]


def test_a_whole_curve_takes_a_losing_method_to_the_lowest_recall(clock, judge):
    capped, slow = linear(clock, "a", 1, range(1, QUERIES)), linear(clock, "b", 100)
    trials = sweep([capped, slow], judge, [0.3, 0.95], whole_curves=True)
    best = {trial.method.name: trial.score.recall for trial in trials}
    assert best["a"] == 0.995
    assert 0.3 <= best["b"] < 0.5


def test_a_climb_stops_at_its_recall_or_its_last_knob(clock, judge):
    assert max(trial.knob for trial in sweep([linear(clock, "a", 1)], judge, [0.1])) < 35
    short = sweep([linear(clock, "a", 1, range(1, 51))], judge, [0.9])
    assert short[-1].knob == 50
    assert fastest(short, 0.9) is None


def test_a_slow_scan_meets_few_queries(clock, judge):
    def scan(queries):
        clock.now += 0.1 * len(queries)
        return np.zeros((len(queries), 1), int)

    trial = try_setting(exact_method("scan", scan), 0, judge)
    assert len(trial.queries) < 10
    assert (trial.speed, trial.score.recall) == pytest.approx((10, 1))


def test_the_frontier_joins_the_methods_of_one_name(clock, judge):
    slow, quick, other = linear(clock, "a", 2), linear(clock, "a", 1), linear(clock, "b", 9)
    settings = [(slow, 100), (quick, 150), (slow, 10), (other, 10)]
    kept = frontier([try_setting(method, knob, judge) for method, knob in settings])
    assert [(trial.method, trial.knob) for trial in kept] == [(slow, 10), (quick, 150), (other, 10)]


def test_retiming_replaces_each_time_with_its_own(clock, judge):
    ours, theirs = (try_setting(linear(clock, "a", 1), knob, judge) for knob in (3, 5))
    sides = retime([ours], [], [theirs, ours], rounds=3)
    assert [[trial.seconds for trial in side] for side in sides] == [[3], [], [5, 3]]


def test_tasks_take_turns_and_one_slow_round_is_ignored(clock):
    order, costs = [], iter([1, 2, 50, 90, 1, 2])

    def task(name):
        order.append(name)
        clock.now += next(costs)

    assert timing.interleaved([lambda: task("a"), lambda: task("b")], 3) == [1, 2]
    assert order == list("ababab")
