"""A `Request` says what to find, and a `Plan` is one priced way to find it."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nnsembed import progress
from nnsembed.arrays import Answers
from nnsembed.neighbours import Audit
from nnsembed.parallel import blocks, ordered_map
from nnsembed.spaces.collection import ROUNDED_UP
from nnsembed.spaces.rules import Rule, Rules

DEFAULT_K, DEFAULT_RECALL = 10, 0.95
FEWEST_AUDITED = 100  # An audit would cost a smaller batch more than a generous effort does.

_NS_PER_BLOCK = 1e8  # This is short enough to handle a signal promptly, and to share among threads.
_LEAST_NS_PER_THREAD = 3e5  # Less would be done before a thread had started.
_VALUES_PER_BLOCK = 1 << 17  # Each pass over a block of queries then stays in cache.

# A checked selection of points holds int64 ids, or a bool for each point, or labels.
Chosen = np.ndarray | set[str]


class Askers(NamedTuple):
    """What is known of each query beside its point. Each array has an entry for every query."""

    groups: np.ndarray | None = None
    ids: np.ndarray | None = (
        None  # The queries are the index's own points, and must not find these.
    )
    radii: np.ndarray | None = None  # The request's radius is the largest of them.

    def only(self, chosen: slice | np.ndarray) -> "Askers":
        return Askers(*(None if each is None else each[chosen] for each in self))


class Request(NamedTuple):
    """The checked options of a query.

    A segment resolves `p`, `allow` and `askers` into a batch, so its methods never see those.
    """

    k: int | None  # None asks for all the points within the radius.
    recall: float = 1.0  # It is 1 for exact answers, and 0 if only `c` binds.
    effort: int | None = None  # It overrides the recall.
    radius: float = math.inf
    c: float = 1.0  # Each distance must be proved to lie within this factor of the true one.
    near: bool = False  # It asks for one point, under the guarantee that the index was built with.
    p: float | None = None  # It stands in for the index's exponent.
    allow: Chosen | None = None
    share: float = 1.0  # The filter passes this share of the rows.
    boost: float = 1.0  # An audit of earlier queries has multiplied the effort by this.
    is_tested: bool = False  # An audit will test the search, which then needs no calibration.
    rule: Rule | None = None
    askers: Askers = Askers()
    cap: int | None = None  # With no k, a query that has more points in range may stop at so many.

    def only(self, queries: slice | np.ndarray) -> "Request":
        return self._replace(askers=self.askers.only(queries))

    def width_among(self, count: int) -> int:
        """Tell how many of `count` points a query has to find at most."""
        return min(count, self.k or self.cap or count)

    @property
    def exactly(self) -> "Request":
        return self._replace(recall=1.0, effort=None, c=1.0, boost=1.0, is_tested=False)

    @property
    def asks_for_recall(self) -> bool:
        """Whether an approximate answer would have to reach a recall, and so may be audited."""
        return 0 < self.recall < 1 and not self.effort

    @property
    def is_plain(self) -> bool:
        """Whether it asks for the k nearest of all points, with no range or filter."""
        return self.share == 1 and self.radius == math.inf and self.rule is None


class Batch(NamedTuple):
    """The queries that a plan runs on, after any transform."""

    queries: np.ndarray
    threads: int = 1
    allowed: np.ndarray | None = None  # It holds a bool for each row.
    radii: np.ndarray | None = None  # A plan may leave out the points beyond a query's radius.
    are_own: bool = False  # Query i is then row i of the collection.
    may_retry: bool = True  # If not, an approximate search only flags its doubtful answers.
    audits: list[Audit] | None = None  # A plan that audits the batch reports here.
    rules: Rules | None = None

    def only(self, chosen: slice | np.ndarray) -> "Batch":
        radii = None if self.radii is None else self.radii[chosen]
        shared = self.threads, self.allowed, radii, False, self.may_retry
        return Batch(self.queries[chosen], *shared, None, self.rules and self.rules.only(chosen))

    @property
    def exclusive_groups(self) -> np.ndarray | None:
        """The group of each row, if an answer may hold only one row of each."""
        return self.rules.row_groups if self.rules and self.rules.rule.one_per_group else None

    def bounded_by(self, distances: np.ndarray) -> "Batch":
        """Shorten each radius to a distance that was found, with room for a tie's rounding."""
        with np.errstate(over="ignore"):
            radii = distances * ROUNDED_UP
        return self._replace(radii=radii if self.radii is None else np.minimum(radii, self.radii))

    def report(self, audit: Audit) -> None:
        if self.audits is not None:
            self.audits.append(audit)

    def radii_within(self, radius: float) -> np.ndarray:
        if self.radii is None:
            return np.full(len(self.queries), radius)
        return np.minimum(self.radii, radius)


# It takes an unchecked vector and mask, and fills a row of ids, distances and evaluations. It
# returns False if the vector needs `Plan.run` after all.
RunOne = Callable[[np.ndarray, np.ndarray | None, np.ndarray, np.ndarray, np.ndarray], bool]


class Plan(NamedTuple):
    """One way to serve a request."""

    name: str  # `info` shows it.
    cost: float  # in nanoseconds, for one query of a large batch
    run: Callable[[Batch], Answers]
    run_one: RunOne | None = None  # It spares one vector a call the bookkeeping of a batch.
    count_cost: Callable[[Batch], float] | None = None  # It prices the plan on sample queries.
    cost_in_batch: float = math.inf  # Hundreds of queries at once may allow a cheaper way.


def in_blocks(
    answer: Callable[[slice], Answers],
    queries: np.ndarray,
    cost: float,
    most: int,
    threads: int,
    most_values: int = _VALUES_PER_BLOCK,
) -> Answers:
    """Answer at most `most` queries at a time, each of which takes about `cost`."""
    count, values = len(queries), math.prod(queries.shape[1:])
    own = max(-(-count // threads), _LEAST_NS_PER_THREAD // cost)
    size = int(max(1, min(most, own, _NS_PER_BLOCK // cost, most_values // values)))
    if size >= count:
        return answer(slice(count))
    parts, found = blocks(count, size), []
    for part, answers in zip(parts, ordered_map(answer, parts, threads), strict=True):
        found.append((part, answers))
        progress.searched(part.stop, count)
    return Answers.gathered(count, found)
