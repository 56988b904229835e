"""The result of a query."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np


class Audit(NamedTuple):
    """What exact answers to some queries of a batch have shown.

    Attributes:
        recall: the recall of those queries, at the effort that the batch got.
        interval: the 95% interval for the recall of the whole batch.
        queries: how many were answered exactly.
        effort_factor: the batch's effort over the usual one, or inf if it had to be exact.
    """

    recall: float
    interval: tuple[float, float]
    queries: int
    effort_factor: float


@dataclass(frozen=True)
class Neighbours:
    """A row for each query: nearest first, ties by id, short rows padded with -1 and inf.

    Attributes:
        ids: (m, k) int64.
        distances: (m, k) float64, the true norm of each difference.
        distance_evaluations: (m,) int64, how many points each query was compared with. The product
            codes that only suggest entry points do not count.
        labels: (m, k) objects, each a str or None for padding; None if the index has no labels.
        audit: None if the answers are exact, an effort was given, or the queries were few.
    """

    ids: np.ndarray
    distances: np.ndarray
    distance_evaluations: np.ndarray
    labels: np.ndarray | None = None
    audit: Audit | None = None
