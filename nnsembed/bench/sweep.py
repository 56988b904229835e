"""Finding each method's settings: a climb up its knob, then a bisection at each stated recall."""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from nnsembed.bench.method import Answers, Method
from nnsembed.bench.scoring import Judge, Score
from nnsembed.bench.timing import interleaved, timed
from nnsembed.neighbours import Neighbours

_FULL_RECALL = 0.995
_GROWTH = 1.5
_RESOLUTION = 1.03
_SCAN_SECONDS = 0.3
_BRIEF_SECONDS = 0.05  # one hiccup would swamp a shorter run, so it is repeated
# One timing is noisy, so a setting is dropped only if it has under this share of the best speed.
_CONTENDING = 0.6


@dataclass(frozen=True, eq=False)
class Trial:
    """One setting of a method, run on `queries`."""

    method: Method
    knob: int
    queries: np.ndarray
    score: Score
    distance_evaluations: float | None
    seconds: float
    is_refinement: bool = False  # found by bisection, so close to its neighbours

    @property
    def speed(self) -> float:
        """Queries per second."""
        return len(self.queries) / self.seconds

    @property
    def setting(self) -> str:
        return self.method.describe(self.knob)

    def run(self) -> Answers:
        return self.method.search(self.queries, self.knob)

    def to_document(self) -> dict[str, Any]:
        return {
            "method": self.method.name,
            "setting": self.setting,
            "queries": len(self.queries),
            "recall": self.score.recall,
            "worst_ratio": self.score.worst_ratio,
            "queries_per_second": self.speed,
            "distance_evaluations": self.distance_evaluations,
        }


def try_setting(method: Method, knob: int, judge: Judge) -> Trial:
    """Run all the queries, or for an exact method just enough of them to show its speed."""
    everything = judge.problem.queries
    count = 1 if method.exact else len(everything)
    while True:
        queries = everything[:count]
        answers, seconds = timed(partial(method.search, queries, knob))
        if count >= len(everything) or seconds >= _SCAN_SECONDS:
            break
        count *= 2
    if seconds < _BRIEF_SECONDS:
        seconds = min(seconds, *interleaved([partial(method.search, queries, knob)] * 2, rounds=1))
    if isinstance(answers, Neighbours):
        ids, evaluations = answers.ids, float(answers.distance_evaluations.mean())
    else:
        ids, evaluations = answers, None
    return Trial(method, knob, queries, judge.score(ids), evaluations, seconds)


def sweep(
    methods: Sequence[Method], judge: Judge, recalls: Sequence[float], whole_curves: bool = False
) -> list[Trial]:
    """Trials of one side's methods, among them its fastest setting at each of `recalls`.

    A climb ends at the highest recall, or once an earlier method is far faster even there. For
    `whole_curves` it aims higher, and goes on to the lowest recall unless a scan is far faster.
    """
    lowest, highest = (
        (min(recalls), max(*recalls, _FULL_RECALL)) if whole_curves else (0, max(recalls))
    )
    ladders: list[list[Trial]] = []

    def is_last(trial: Trial) -> bool:
        recall = trial.score.recall
        slowest = _speed_to_contend(itertools.chain(*ladders), 1 if recall < lowest else highest)
        return recall >= highest or trial.speed < slowest

    for method in methods:
        ladders.append(_climb(method, judge, is_last))
    for recall, ladder in itertools.product(recalls, ladders):
        _bisect(ladder, judge, recall, _speed_to_contend(itertools.chain(*ladders), recall))
    return list(itertools.chain(*ladders))


def _climb(method: Method, judge: Judge, is_last: Callable[[Trial], bool]) -> list[Trial]:
    ladder, knob = [], method.knobs[0]
    while True:
        ladder.append(try_setting(method, knob, judge))
        if is_last(ladder[-1]) or knob == method.knobs[-1]:
            return ladder
        knob = min(math.ceil(_GROWTH * knob) + 2, method.knobs[-1])


def _bisect(ladder: list[Trial], judge: Judge, recall: float, slowest: float) -> None:
    """Insert trials until the first to reach `recall` is close to the last that does not."""
    while place := next((i for i, trial in enumerate(ladder) if trial.score.recall >= recall), 0):
        below, above = ladder[place - 1], ladder[place]
        if above.knob <= _RESOLUTION * below.knob + 1 or max(below.speed, above.speed) < slowest:
            return
        between = try_setting(below.method, (below.knob + above.knob) // 2, judge)
        ladder.insert(place, replace(between, is_refinement=True))


def _speed_to_contend(trials: Iterable[Trial], recall: float) -> float:
    best = fastest(trials, recall)
    return 0 if best is None else _CONTENDING * best.speed


def fastest(trials: Iterable[Trial], recall: float) -> Trial | None:
    """The fastest trial at `recall` or above."""
    reaching = (trial for trial in trials if trial.score.recall >= recall)
    return max(reaching, key=lambda trial: trial.speed, default=None)


def finalists(trials: Sequence[Trial], recall: float) -> list[Trial]:
    """Each method's cheapest setting at `recall` or above, if it might prove the fastest."""
    slowest = _speed_to_contend(trials, recall)
    found = []
    for _, ladder in itertools.groupby(trials, key=lambda trial: trial.method):
        reaching = [trial for trial in ladder if trial.score.recall >= recall]
        if any(trial.speed >= slowest for trial in reaching):
            found.append(reaching[0])
    return found


def frontier(trials: Sequence[Trial]) -> list[Trial]:
    """The trials that no other of the same name beats in both speed and recall."""
    found: list[Trial] = []
    for name in dict.fromkeys(trial.method.name for trial in trials):
        own = [trial for trial in trials if trial.method.name == name]
        unbeaten = [trial for trial in own if fastest(own, trial.score.recall) is trial]
        found += sorted(unbeaten, key=lambda trial: trial.score.recall)
    return found


def retime(*sides: Sequence[Trial], rounds: int) -> list[list[Trial]]:
    """The same trials, with the times of rounds in which all the sides take turns."""
    times = iter(interleaved([trial.run for trial in itertools.chain(*sides)], rounds))
    return [[replace(trial, seconds=next(times)) for trial in side] for side in sides]
