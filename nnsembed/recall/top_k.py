"""The one thing that an approximate method has to offer: a search for the k nearest."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nnsembed.arrays import Answers
from nnsembed.planning.plans import Batch, RunOne, in_blocks

_VALUES_PER_BLOCK = 1 << 20


class Tentative(NamedTuple):
    """Answers in k columns, of which some must not stand."""

    answers: Answers
    doubtful: np.ndarray | None  # It flags the queries that need an exact answer, if any does.

    def flagged(self) -> tuple[Answers, np.ndarray]:
        answers, doubtful = self
        return answers, np.zeros(len(answers.rows), bool) if doubtful is None else doubtful


class TopK(NamedTuple):
    """A search at a known recall or effort. `ApproximateMethod` makes whole plans of it."""

    name: str
    cost: float
    run: Callable[[Batch], Tentative]
    run_one: RunOne | None = None
    # Given the threads, it answers each vertex of the collection more cheaply than `run` would.
    run_own: Callable[[int], Tentative] | None = None


def tentative_in_blocks(
    search: Callable[[slice], Tentative], queries: np.ndarray, cost: float, most: int, threads: int
) -> Tentative:
    """Search at most `most` queries at a time, each of which takes about `cost`."""
    if len(queries) == 1:
        return search(slice(1))
    doubtful = np.zeros(len(queries), bool)

    def answer(block: slice) -> Answers:
        answers, flags = search(block)
        doubtful[block] = False if flags is None else flags
        return answers

    answers = in_blocks(answer, queries, 1 + cost, most, threads, _VALUES_PER_BLOCK)
    return Tentative(answers, doubtful if doubtful.any() else None)
