"""What the planner asks of every method.

Work is counted from what a method does, and never timed, so that builds reproduce. A unit is about
a nanosecond on a server core. Only ratios matter.
"""

import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from nnsembed.arrays import Answers
from nnsembed.parallel import blocks, ordered_map
from nnsembed.spaces.collection import Collection

USUAL_K, USUAL_RECALL = 10, 0.95  # the defaults, for which work is counted
_WORK_A_BLOCK = 1e8  # short enough to handle a signal promptly, and to share out among threads
_VALUES_A_BLOCK = 1 << 17  # of queries, so that each pass over them stays in cache
_WORK_A_THREAD = 3e5  # less is done before a thread has started


class Request(NamedTuple):
    k: int | None  # None: all within the radius
    recall: float = 1.0  # 1 for exact answers, and 0 if only `c` binds
    effort: int | None = None  # overrides the recall
    radius: float = math.inf
    allowed: np.ndarray | None = None  # a bool for each row
    share: float = 1.0  # of the rows, that are allowed
    c: float = 1.0  # above 1, each distance must be proved within this factor of the true one


class Method(Protocol):
    """Each also has `build`, `updated` and `from_document`, which take what it is made from."""

    name: ClassVar[str]

    @staticmethod
    def build_work(collection: Collection) -> float:
        """An estimate, made before building."""

    def work(self, request: Request) -> float:
        """For one query of a large batch; inf if the method cannot serve the request."""

    @property
    def nbytes(self) -> int: ...

    def to_document(self) -> dict[str, Any]: ...


class ExactMethod(Method, Protocol):
    @property
    def collection(self) -> Collection: ...

    def for_proofs(self, c: float) -> "ExactMethod":
        """As it best serves radii c times shorter than the neighbours' distances."""

    def search(
        self, queries: np.ndarray, request: Request, radii: np.ndarray, threads: int
    ) -> Answers:
        """The true neighbours within a radius for each query, or as near as `request.c` allows."""


def in_blocks(
    answer: Callable[[slice], Answers],
    queries: np.ndarray,
    work: float,
    most: int,
    threads: int,
    most_values: int = _VALUES_A_BLOCK,
) -> Answers:
    """Answer at most `most` queries at a time, each of which takes about `work`."""
    count, values = len(queries), math.prod(queries.shape[1:])
    own = max(-(-count // threads), _WORK_A_THREAD // work)
    size = int(max(1, min(most, own, _WORK_A_BLOCK // work, most_values // values)))
    if size >= count:
        return answer(slice(count))
    parts = blocks(count, size)
    return Answers.gathered(
        count, list(zip(parts, ordered_map(answer, parts, threads), strict=True))
    )
