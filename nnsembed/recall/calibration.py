"""Measuring an approximate method's recall against its effort, on sample queries."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from nnsembed.parallel import blocks, ordered_map
from nnsembed.planning.job import DEFAULT_EXPECT, Job
from nnsembed.planning.method import Builder, Method
from nnsembed.planning.plans import DEFAULT_K, DEFAULT_RECALL, Request
from nnsembed.planning.probes import MOST_PROBES, Probes
from nnsembed.recall.curves import Curve
from nnsembed.recall.truth import FEWEST_EXACT, Allowance, Truth, WideSearch

# These ranks share their true neighbours, and get so many probes. A larger k needs fewer, since it
# averages over more neighbours.
RANKS = {(1, 3, 10): MOST_PROBES, (30, 100): 128, (300, 1000): 32}
_FEW_RANKS: dict[tuple[int, ...], int] = {(1, 10): MOST_PROBES, (100,): 64}
_QUERIES_FOR_ALL_PROBES, _QUERIES_FOR_ALL_RANKS = 50_000, 250_000
_LEAST_TRUTH_NS = 2e8  # Each group of ranks gets this, if it gets all the probes.
_RESERVE = 4  # A few dozen probes would confirm a recall only at many times the effort.
_QUERIES_PER_PROBE = 6  # All the trials of one rank cost each probe about so many queries.
_NS_PER_TRIAL, _FEWEST_PROBES = 4e8, 128
_HIGH_RECALL_NS = 300  # A trial above the default recall gets this for each expected query.
_NS_PER_BLOCK, _PROBES_PER_BLOCK = 2e8, 250
_ENOUGH_RECALL, _STALLED_RECALL = 0.996, 0.9
_LEAST_GAIN = 1.5  # An effort that saves less than this over an exact answer is the last one tried.
_FORCED_NS = 5e4  # A forced method is tried until it costs this much more than brute force.
# These multiply the candidates. Where the codes' norm only stands in for the true one, as for
# matrices, new queries needed a quarter more than the data's own points did.
_MARGIN, _PROXY_MARGIN = 1.05, 1.3
# A recall is stated this many standard errors low: the first at least, and the second less the
# shortfall that is tolerated. Users check it on a sample too, which adds an error as large.
_LEAST_CONFIDENCE, _CONFIDENCE, _TOLERANCE = 0.5, 3.0, 0.01


class Sweep(NamedTuple):
    """How a method is tried at rising efforts."""

    route: str  # It names what an effort means, for methods that have several ways to search.
    efforts: Iterable[tuple[float, int]]  # Each comes with the most candidates worth listing.
    # For a block of the probes, an effort and a length, it gives each probe's candidate vertices,
    # the best first, and what finding them cost.
    rank: Callable[[slice, float, int], tuple[np.ndarray, np.ndarray]]
    is_proxy: bool = False  # The candidates are then ranked in another norm than the true one.
    # The list may be cut short by so much of its misses, or of its hits if those are fewer. A rough
    # ranking needs this bound, or the cheapest list would hold next to nothing.
    slack: float | None = None
    growth: float = 3  # A long list slows the search, so it grows by at most this in each trial.


class _Trial(NamedTuple):
    effort: float
    candidates: float
    recall: float
    cost: float


def usable_ranks(ranks: Iterable[int], vertices: int) -> list[int]:
    """Leave out a k above a tenth of the points, for which no search beats brute force."""
    return [k for k in ranks if k + 2 <= vertices and (k <= 10 or 10 * k <= vertices)]


def calibration_cost(job: Job, query_cost: float, exact_cost: float) -> float:
    """Price the true neighbours and the trials, for a method whose query costs so much."""
    allowance, ranks = _allowance(job, 0), _ranks_for(job)
    truths = (
        max(FEWEST_EXACT * exact_cost, min(allowance.budget, count * exact_cost))
        for count in ranks.values()
    )
    return sum(truths) + _QUERIES_PER_PROBE * allowance.probes * query_cost * sum(map(len, ranks))


def find_truths(
    method: Method, widely: WideSearch | None, probes: Probes, budget: float, builder: Builder
) -> list[Truth]:
    """Find the true neighbours for each rank that the job needs, by rising k."""
    methods = builder.methods.followed_by(method).without_copies()
    truth, truths, allowance = None, list[Truth](), _allowance(builder.job, budget)
    with builder.progress.stage("finding true neighbours"):
        for ranks, count in reversed(_ranks_for(builder.job).items()):
            if usable := usable_ranks(ranks, methods.collection.vertices):
                some = probes.part(slice(count))
                truth = Truth.find(
                    methods, widely, some, usable[-1], truth, allowance, builder.threads
                )
                truths = [*(truth.cut(k=k) for k in usable), *truths]
    return truths


def _allowance(job: Job, budget: float) -> Allowance:
    """Fewer probes need a wider margin on the recall, which each of the job's queries pays for."""
    # A kept index is measured on stand-ins, which say less of its queries.
    enough = DEFAULT_EXPECT if job.is_kept else _QUERIES_FOR_ALL_PROBES
    share = min(1, math.sqrt(job.queries / enough))
    budget = max(budget, share * _LEAST_TRUTH_NS)
    # A kept index measures many ranks, and could not afford the reserve for each.
    return Allowance(budget, round(share * MOST_PROBES), 0 if job.is_kept else _RESERVE * budget)


def _ranks_for(job: Job) -> dict[tuple[int, ...], int]:
    """A one-step job needs its own k alone, and ten neighbours to see how distances grow."""
    if job.is_kept and job.queries < _QUERIES_FOR_ALL_RANKS:
        return _FEW_RANKS
    if job.is_kept or not ((k := job.request.k) and job.request.is_plain):
        return dict(RANKS.items())
    count = next((count for ranks, count in RANKS.items() if k <= 2 * ranks[-1]), 0)
    ranks: dict[tuple[int, ...], int] = {(k,): count} if count else {}
    return ranks | {(DEFAULT_K,): FEWEST_EXACT} if k < DEFAULT_K else ranks


def neighbour_growth(truths: list[Truth]) -> float:
    """Estimate the power of j that the j-th neighbour's distance follows."""
    truth = [truths[0], *(each for each in truths if each.k <= 100)][-1]
    near = max(1, truth.k // 10)
    with np.errstate(all="ignore"):
        ratios = truth.radii / truth.nearest.distances[:, near - 1]
        powers = np.log(ratios) / np.log(truth.k / near)
    return float(np.clip(np.median(np.nan_to_num(powers, posinf=1)), 0, 1))


def measure_curve(sweep: Sweep, truth: Truth, builder: Builder) -> Curve:
    """Raise the effort until recall is all but perfect, or an exact answer would be cheaper."""
    collection, count, trials = truth.collection, len(truth.radii), list[_Trial]()
    most = builder.methods.exact.plan(Request(truth.k)).cost / _LEAST_GAIN
    if builder.job.forced:
        most = max(most, _FORCED_NS + collection.vertices * collection.space.streaming_cost)
    job = builder.job
    is_one_request = not job.is_kept and job.request.is_plain and not job.request.effort
    enough = job.request.recall or DEFAULT_RECALL if is_one_request else 1
    for effort, longest in sweep.efforts:
        cost = trials[-1].cost if trials else 1
        if trials:
            longest = int(min(longest, sweep.growth * round(trials[-1].candidates) + 16))
        if (
            sweep.slack
            and len(trials) > 1
            and trials[-1].recall <= trials[-2].recall > _STALLED_RECALL
        ):
            sweep = sweep._replace(slack=sweep.slack / 3)  # Only more candidates can help now.
        budget = _NS_PER_TRIAL
        if trials and trials[-1].recall >= DEFAULT_RECALL and enough == 1:
            budget = min(budget, _HIGH_RECALL_NS * builder.job.queries)
        sample = truth.cut(probes=max(_FEWEST_PROBES, int(budget / cost)))
        size = int(np.clip(_NS_PER_BLOCK / cost, 1, _PROBES_PER_BLOCK))
        longest = min(longest, collection.vertices)
        trials.append(_try(sweep, sample, effort, longest, enough, size, builder.threads))
        if (
            trials[-1].cost > most
            or trials[-1].recall >= enough
            or _has_levelled_off(trials, sample)
        ):
            break
    efforts, candidates, recalls, costs = np.array(trials).T
    if truth.k < DEFAULT_K and sweep.is_proxy:
        recalls = np.maximum(0, 1 - _PROXY_MARGIN * (1 - recalls))
    radii = truth.radii
    if truth.k == 1 and truth.probes.nearest is not None:
        # A query that lacks the overlaps of the points then shows as far, and gets more care.
        radii = np.minimum(radii, truth.probes.nearest)
    median, high = np.sort(radii)[count * np.array([50, 99]) // 100].tolist()
    tail = math.sqrt(high / median) if 0 < high < 16 * median else 4  # A wide spread goes further.
    return Curve(
        k=truth.k,
        route=sweep.route,
        queries=count,
        distance=median,
        far_distance=high * tail,
        efforts=efforts.tolist(),
        candidates=np.maximum.accumulate(candidates).tolist(),
        recalls=np.maximum.accumulate(recalls).tolist(),
        costs=costs.tolist(),
    )


def recall_bound(recalls: np.ndarray, truth: Truth) -> float:
    """Bound the mean from below. Near 1, the probes with an exact truth may give more than all."""
    bound = _cautious_mean(recalls, truth.k) - truth.doubt
    if recalls.mean() > 1 - 2 * truth.doubt:
        bound = max(bound, _cautious_mean(recalls[: truth.exact], truth.k))
    return max(0.0, bound)


def _cautious_mean(recalls: np.ndarray, k: int) -> float:
    """Return the mean, less a margin for its error, and less a miss that the sample was spared."""
    error = recalls.std() / math.sqrt(len(recalls))
    margin = max(_LEAST_CONFIDENCE * error, min(_CONFIDENCE * error - _TOLERANCE, 2 * error))
    return float(recalls.mean() - margin - 1 / (len(recalls) * math.sqrt(k)))


def _has_levelled_off(trials: list[_Trial], truth: Truth) -> bool:
    recall = trials[-1].recall
    if recall >= min(_ENOUGH_RECALL, recall_bound(np.ones(len(truth.radii)), truth)):
        return True
    return recall > 0.97 and len(trials) > 3 and 1 - recall > 0.9 * (1 - trials[-4].recall)


def _try(
    sweep: Sweep, truth: Truth, effort: float, longest: int, enough: float, size: int, threads: int
) -> _Trial:
    """One search for each probe gives the recall of every number of candidates."""

    def attempt(block: slice) -> tuple[np.ndarray, np.ndarray]:
        vertices, costs = sweep.rank(block, effort, longest)
        return truth.hits(block, vertices), costs

    k, parts = truth.k, ordered_map(attempt, blocks(len(truth.radii), size), threads)
    hits, finding = map(np.concatenate, zip(*parts, strict=True))
    recalls = np.minimum(np.cumsum(hits, axis=1), k)[:, k - 1 :] / k
    lengths = np.arange(k, hits.shape[1] + 1)
    costs = finding.mean() + lengths * truth.collection.space.distance_cost
    # More effort cuts the misses about as the square of the cost, which sets the rate of exchange.
    means = recalls.mean(axis=0)
    prices = (1 + 3e-4 - means) * costs**2
    if sweep.slack is not None:
        misses = max(1 - means[-1], (1 - enough) / 4)
        prices[means < means[-1] - sweep.slack * min(means[-1], misses)] = np.inf
    best = int(np.argmin(prices))
    # The best length is where this sample's luck ran out, so other queries get a little more.
    candidates = (_PROXY_MARGIN if sweep.is_proxy else _MARGIN) * lengths[best] + 0.4
    return _Trial(effort, candidates, recall_bound(recalls[:, best], truth), costs[best])
