"""Auditing a batch: a few of its queries get exact answers, which decide the effort for all.

A pilot of the batch is searched first. If its neighbours lie as far away as the calibration's did,
the calibration is strong evidence, and a small sample only has to show no clear shortfall. Any
other batch must prove its recall in a sequential test, at rising efforts, or is answered exactly.
No clock or random number is read, so the same batch always gets the same answers.
"""

import math
from collections.abc import Callable
from enum import Enum, auto
from functools import partial
from typing import NamedTuple

import numpy as np

from nnsembed import costs
from nnsembed.arrays import NONE, Answers, scattered
from nnsembed.neighbours import Audit
from nnsembed.planning.method import Methods
from nnsembed.planning.plans import DEFAULT_K, Batch, Request
from nnsembed.recall.estimate import RecallEstimate
from nnsembed.recall.exact import settled, settled_own
from nnsembed.recall.sample import Sample
from nnsembed.recall.top_k import Tentative, TopK

_FIRST_PILOT = 12  # A dear pilot starts with these, and stops if most are doubtful.
_PILOT_SIZES, _PILOT_SHARE = (100, 1024), 1 / 4
_WHOLE_PILOT_GAIN = 7  # A small batch is all pilot, if exact answers cost so many times as much.
_FEW_DOUBTS = 0.06  # With a larger share of doubtful queries, more effort for all beats retries.
_TRIED_DOUBTS, _COUNTED = 16, 8

# A spot check may cost this share of a batch of at most so many queries, or else this much.
_SPOT_SHARE, _SPOT_QUERIES, _SPOT_NS = 0.05, 16_000, 2e6
_SPOT_SIZES, _BELIEVED = (6, 128), 32
_SPOT_ERRORS = 1.0, 1.25  # Each of its looks passes a shortfall of so many standard errors.

_TOLERANCE = 0.02  # The sequential test must rule out a recall this far below the request.
_FIRST_TEST, _LARGEST_SAMPLE = 0.64, 512  # The first over the tolerance gives 32 queries at 0.95.
_STEP, _MOST_FACTOR = math.sqrt(2), 256
# The effort may fall to the first factor, if the sample costs at most this share of the batch.
_LEAST_FACTOR, _LOWERING_SHARE = 0.51, 0.09
_MOST_FORCED_FACTOR = 3  # Up to this, a forced method is tried whatever it costs.
_LEAST_GAIN = 1.3  # Hard queries cost more than is predicted, so a search must promise this much.
_PATIENCE = 4  # So many steps may pass before they have cut the misses by a fifth.
# The trials may take this share of what exact answers to the whole batch would.
_TRIALS_SHARE, _NS_PER_TRIAL = 0.1, 6e5

# A search at this times the effort stands in for exact ones, if those cost so many times as much.
_WIDE_FACTOR, _WIDE_GAIN = 6, 4
_VERIFIED = 2, 16  # So many of its answers are compared with exact ones first.


class Ladder(NamedTuple):
    """An approximate method's searches for one request, at rising efforts."""

    # It takes a factor on the effort, and whether doubtful queries get further tries.
    search: Callable[[float, bool], TopK | None]
    scout: TopK  # It finds the nearest few. For a request with no radius it is the usual search.
    is_familiar: Callable[[np.ndarray], bool]  # It judges the distances that the scout found.
    exactly: Callable[[Batch], Answers]


class _Verdict(Enum):
    MET = auto()
    OPEN = auto()
    SHORT = auto()


class Auditor:
    """Answers one batch at the requested recall, and reports to it what was measured."""

    def __init__(
        self, usual: TopK, ladder: Ladder, exact: Methods, request: Request, batch: Batch
    ) -> None:
        self._usual, self._ladder, self._exact = usual, ladder, exact
        self._request, self._batch, self._count = request, batch, len(batch.queries)
        self._plan = exact.plan(request.exactly)
        self._exact_cost = min(self._plan.cost, self._plan.cost_in_batch)
        if batch.radii is not None and self._plan.count_cost:
            # Within the radii that other segments have left, bounds may rule out nearly all.
            counted = self._plan.count_cost(batch.only(scattered(self._count, _COUNTED)))
            self._exact_cost = min(self._exact_cost, counted)
        self._spot_budget = max(
            _SPOT_NS, _SPOT_SHARE * min(self._count, _SPOT_QUERIES) * usual.cost
        )
        self._tolerance = min(_TOLERANCE, 1.5 * (1 - request.recall))
        # These are the places and the answers of queries that the usual search has settled.
        self._settled = np.arange(0), Answers.none(0, 0)

    def answers(self) -> Answers:
        usual, batch, request, count = self._usual, self._batch, self._request, self._count
        saving = count * (2 * self._exact_cost - usual.cost)  # The exact cost may be far too low.
        if saving < _SPOT_NS and not self._exact.forced:
            return self._ladder.exactly(batch)
        places, has_few_doubts, is_familiar = scattered(count, _LARGEST_SAMPLE), True, True
        if batch.are_own and usual.run_own and request.is_plain:
            found = self._less_rare_doubts(usual.run_own(batch.threads), None)
            own = settled_own(self._exact, request, found, batch.threads)
            self._settled, first_answers = (np.arange(count), own), own.only(places)
        else:
            pilot, scouted, doubtful = self._scouted()
            has_few_doubts = bool(doubtful.mean() <= _FEW_DOUBTS)
            is_familiar = has_few_doubts and self._ladder.is_familiar(scouted.distances)
            # Every few queries of this order span the range from easy to doubtful.
            ranked = np.lexsort((scouted.distances[:, -1], doubtful))
            ranked = ranked[scattered(len(pilot), _LARGEST_SAMPLE)]
            places, first_answers = np.append(pilot[ranked], places[len(pilot) :]), None
            if usual is self._ladder.scout:
                self._settled = pilot[~doubtful], scouted.only(~doubtful)
                first_answers = scouted.only(ranked)
        sample = Sample(self._plan, request, batch, places, self._exact_cost)
        if has_few_doubts:
            self._offer_wide_search(sample)
        if is_familiar and (estimate := self._spot_check(sample, first_answers)):
            return self._at_usual_effort(sample, estimate)
        return self._tested(sample, retries=has_few_doubts)

    def _scouted(self) -> tuple[np.ndarray, Answers, np.ndarray]:
        """Return the places of a pilot, its first answers, and which of those are doubtful."""
        count, batch = self._count, self._batch._replace(may_retry=False)
        scout, sizes = self._ladder.scout, [int(np.clip(_PILOT_SHARE * count, *_PILOT_SIZES))]
        is_cheap = scout is self._usual and _WHOLE_PILOT_GAIN * scout.cost <= self._exact_cost
        if is_cheap and count <= _PILOT_SIZES[1]:  # In two parts, they would share fewer lists.
            return np.arange(count), *scout.run(batch).flagged()
        if sizes[0] * self._usual.cost > _TRIALS_SHARE / 2 * count * self._exact_cost:
            sizes.insert(0, _FIRST_PILOT)
        for size in sizes:
            pilot = scattered(count, size)
            found, doubtful = scout.run(batch.only(pilot)).flagged()
            if doubtful.mean() >= 1 / 2:
                break
        return pilot, found, doubtful

    def _offer_wide_search(self, sample: Sample, factor: float = _WIDE_FACTOR) -> None:
        """Among very many points, or for matrices, even a few exact answers cost too much."""
        is_dear = self._exact_cost > 3 * _WIDE_GAIN * self._usual.cost
        if not is_dear or self._request.radius < math.inf or self._batch.radii is not None:
            return
        wide = self._ladder.search(factor * self._request.boost, True)
        if wide and _WIDE_GAIN * wide.cost < self._exact_cost:
            verified = int(np.clip(self._spot_budget / 2 / self._exact_cost, *_VERIFIED))
            sample.trust(partial(self._run, wide), factor, wide.cost, verified)

    def _spot_check(self, sample: Sample, found: Answers | None) -> RecallEstimate | None:
        """Return None for a shortfall, once a second look on twice the queries has shown it too."""
        wanted, k = self._request.recall, self._request.k
        first = int(np.clip(min(self._spot_budget / sample.cost, self._count / 4), *_SPOT_SIZES))
        found = found or self._run(self._usual, sample.places[: 2 * first])
        for size, errors in zip((first, 2 * first), _SPOT_ERRORS, strict=True):
            estimate = sample.estimate(found.only(slice(size)))
            error = math.sqrt(wanted * (1 - wanted) / len(sample) / min(4, k or 4))
            # A sample that is large enough to be believed gets no benefit of the doubt.
            allowance = errors * error if len(sample) < _BELIEVED else 0
            if estimate.recall >= wanted - max(allowance, self._tolerance / 2):
                return estimate
        return None

    def _at_usual_effort(self, sample: Sample, estimate: RecallEstimate) -> Answers:
        """A batch that can afford the whole sample may go lower, while that has recall to spare."""
        search, factor, wanted = self._usual, 1.0, self._request.recall
        whole, rest = len(sample.places), self._count - len(self._settled[0])
        may_lower = whole * sample.cost <= _LOWERING_SHARE * rest * search.cost
        while may_lower and estimate.recall >= wanted + self._tolerance * 3 / 4:
            if not (lower := self._search_at(factor / _STEP, retries=True)):
                break
            found = self._run(lower, sample.places)
            trial = sample.estimate(found, factor / _STEP)
            if trial.recall < wanted + self._tolerance / 2:
                break
            search, factor, estimate = lower, factor / _STEP, trial
            may_lower = factor > _LEAST_FACTOR
        self._report(estimate, len(sample.exact.rows), factor * self._request.boost)
        return self._completed(partial(self._run, search), *self._settled)

    def _tested(self, sample: Sample, retries: bool) -> Answers:
        """Grow the sample while that promises a verdict, and else raise the effort."""
        factor, size = 1.0, max(len(sample), math.ceil(_FIRST_TEST / self._tolerance))
        misses, budget = list[float](), _TRIALS_SHARE * self._count * self._exact_cost
        while not _has_stalled(misses) and (search := self._search_at(factor, retries)):
            size = min(size, len(sample.places))
            budget -= _NS_PER_TRIAL + size * search.cost
            rest, searching = self._count - size, _LEAST_GAIN * self._count * search.cost
            is_forced = self._exact.forced and factor <= (_MOST_FORCED_FACTOR if retries else 1)
            if (budget < 0 or searching > rest * self._exact_cost) and not is_forced:
                break
            if factor > sample.wide_factor / 4:
                sample.distrust()
                self._offer_wide_search(sample, _WIDE_FACTOR * factor)
            found = self._run(search, sample.places[:size])
            estimate = sample.estimate(found, factor)
            if self._counted_cost(found) > self._exact_cost and not is_forced:
                break
            # Doubling the sample is weighed against a step up for the whole batch.
            is_cheap = 2 * size * sample.cost <= (_STEP - 1) * self._count * search.cost
            verdict = self._verdict(estimate, sample, factor, bool(is_cheap or is_forced))
            if verdict is _Verdict.MET:
                if retries and factor == 1:
                    return self._at_usual_effort(sample, estimate)
                self._report(estimate, len(sample.exact.rows), factor * self._request.boost)
                return self._run(search, slice(None))
            if verdict is _Verdict.OPEN:
                size *= 2
            else:
                misses.append(1 - estimate.recall)
                factor *= _STEP**2 if misses[-1] > 4 * (1 - self._request.recall) else _STEP
        self._report(RecallEstimate(1.0, 1.0, 1.0), self._count, math.inf)
        known = sample.places[: len(sample.exact.rows)], sample.exact
        return self._completed(lambda rest: self._ladder.exactly(self._batch.only(rest)), *known)

    def _counted_cost(self, found: Answers) -> float:
        """Price what a search has met. Under a filter much of that is read in order, and cheap."""
        least = found.evaluations.mean() * costs.NS_PER_COUNTED_EVALUATION
        visiting = _LEAST_GAIN * np.median(found.evaluations) * costs.NS_PER_VISITED_CODE
        return float(max(least, visiting if self._batch.allowed is None else 0))

    def _verdict(
        self, estimate: RecallEstimate, sample: Sample, factor: float, may_grow: bool
    ) -> _Verdict:
        wanted, tolerance = self._request.recall, self._tolerance
        # The usual effort has the calibration on its side, and a raised one only the sample.
        is_whole = len(sample) == len(sample.places)
        aim = wanted - tolerance * (1 / 2 if factor == 1 else 1 / 4 if is_whole else 0)
        # A query says less of the recall if it has few neighbours.
        floor = wanted - tolerance * max(1, DEFAULT_K / (self._request.k or DEFAULT_K)) ** 0.3
        if estimate.recall >= aim and (is_whole or estimate.low >= floor):
            return _Verdict.MET
        # Where the interval cannot be narrowed in proportion to the job, the estimate must do.
        if sample.is_wide and not may_grow and estimate.recall >= aim + tolerance / 4:
            return _Verdict.MET
        is_close = estimate.high >= aim + tolerance / 4
        is_ample = estimate.recall >= (1 + wanted) / 2  # More effort could then prove no more.
        is_open = is_close and (may_grow or is_ample) and not is_whole
        return _Verdict.OPEN if is_open else _Verdict.SHORT

    def _search_at(self, factor: float, retries: bool) -> TopK | None:
        """Without retries the test speaks for all the answers, and only short ones are doubted."""
        search = self._ladder.search(factor * self._request.boost, retries)
        if factor > _MOST_FACTOR or search is None:
            return None
        if retries or self._request.radius < math.inf:
            return search

        def run(batch: Batch) -> Tentative:
            return _doubting_short_rows(search.run(batch._replace(may_retry=False)).answers)

        return search._replace(run=run)

    def _completed(
        self, answer: Callable[[np.ndarray], Answers], places: np.ndarray, known: Answers
    ) -> Answers:
        """Answer the queries that are not at these places."""
        is_open = np.ones(self._count, bool)
        is_open[places] = False
        rest = np.flatnonzero(is_open)
        found = [(rest, answer(rest))] if len(rest) else []
        return Answers.gathered(self._count, [(places, known), *found])

    def _run(self, search: TopK, places: np.ndarray | slice) -> Answers:
        batch = self._batch.only(places)
        found = self._less_rare_doubts(search.run(batch), batch)
        return settled(self._exact, self._request, batch, found)

    def _less_rare_doubts(self, found: Tentative, batch: Batch | None) -> Tentative:
        """A few doubts cannot move the mean, and their exact answers might double the time.

        More of them are as harmless if exact answers to some show that they miss little.
        """
        answers, doubtful = found
        if doubtful is None:
            return found
        share, places = doubtful.mean(), np.flatnonzero(doubtful)
        if batch and self._tolerance / 4 < share < _FEW_DOUBTS and len(places) > 2 * _TRIED_DOUBTS:
            tried = places[scattered(len(places), _TRIED_DOUBTS)]
            sample = Sample(self._plan, self._request, batch, tried, self._exact_cost)
            share *= 1 - sample.estimate(answers.only(tried)).low
        return _doubting_short_rows(answers) if share <= self._tolerance / 4 else found

    def _report(self, estimate: RecallEstimate, queries: int, factor: float) -> None:
        self._batch.report(Audit(estimate.recall, estimate[1:], queries, factor))


def _doubting_short_rows(found: Answers) -> Tentative:
    return Tentative(found, found.rows[:, -1] == NONE)


def _has_stalled(misses: list[float]) -> bool:
    """More effort cannot free a walk that is caught among near copies, or sharpen blunt codes."""
    return len(misses) > _PATIENCE and misses[-1] > 0.8 * misses[-1 - _PATIENCE] > 0.05
