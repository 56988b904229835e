"""The result of a query."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Neighbours:
    """A row for each query: nearest first, ties by id, short rows padded with -1 and inf.

    Attributes:
        ids: (m, k) int64.
        distances: (m, k) float64, the true norm of each difference.
        distance_evaluations: (m,) int64, how many points each query was compared with. The product
            codes that only suggest entry points do not count.
        labels: (m, k) objects, each a str or None for padding; None if the index has no labels.
    """

    ids: np.ndarray
    distances: np.ndarray
    distance_evaluations: np.ndarray
    labels: np.ndarray | None = None
