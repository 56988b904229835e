"""What the exact methods make of a graph's answers."""

import numpy as np

from nnsembed.arrays import Answers
from nnsembed.methods.protocol import ExactMethod, Request

_FEWEST_TO_SORT = 64  # queries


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
