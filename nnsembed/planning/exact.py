"""What the exact methods make of a graph's answers."""

import numpy as np

from nnsembed.arrays import Answers
from nnsembed.methods.protocol import ExactMethod, Request
from nnsembed.spaces.collection import ROUNDED_UP

_FEWEST_TO_SORT = 64  # queries


def certified(
    exact: ExactMethod, queries: np.ndarray, request: Request, found: Answers, threads: int
) -> Answers:
    """`found`, improved until each j-th distance is at most c times the true j-th.

    Let r be the k-th distance found. A true j-th neighbour within r / c is now found, with all the
    nearer ones. If it lies further out, r is less than c times its distance already.
    """
    if request.allowed is None:
        exact = exact.for_proofs(request.c)
    radii = found.distances[:, -1] / request.c * ROUNDED_UP
    return found.merged(search_near_together(exact, queries, request, found, radii, threads))


def search_near_together(
    exact: ExactMethod,
    queries: np.ndarray,
    request: Request,
    rough: Answers,
    radii: np.ndarray,
    threads: int,
) -> Answers:
    """In the order of their `rough` neighbours, so that each finds more of its codes in cache."""
    if len(queries) < _FEWEST_TO_SORT:
        return exact.search(queries, request, radii, threads)
    order = exact.collection.vertex_of_row[rough.rows[:, 0]].argsort()
    found = exact.search(queries[order], request, radii[order], threads)
    return Answers.gathered(len(queries), [(order, found)])
