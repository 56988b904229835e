"""The recall of a sample of answers, judged against the exact ones."""

import math
from typing import NamedTuple, Self

import numpy as np

from nnsembed.spaces.collection import ROUNDED_UP

_Z = 1.96  # So many standard errors give 95% confidence.
_MOST_TRIALS_PER_QUERY = 4  # A small sample may hold none of the rare queries that miss everything.


def hits_and_dues(found: np.ndarray, true: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Count each query's right answers and true neighbours, from distances padded with inf."""
    is_due = np.isfinite(true)
    with np.errstate(over="ignore"):
        reach = true.max(axis=1, where=is_due, initial=-1, keepdims=True) * ROUNDED_UP
    dues = is_due.sum(axis=1)
    return np.minimum((found <= reach).sum(axis=1), dues), dues


class RecallEstimate(NamedTuple):
    """A sample's recall, with its 95% interval."""

    recall: float
    low: float
    high: float

    @classmethod
    def of(cls, hits: np.ndarray, dues: np.ndarray) -> Self:
        """Give Wilson's interval. A query's misses go together, so they count as fewer trials."""
        share, queries = float(hits.sum() / dues.sum()), np.count_nonzero(dues)
        variance = float(np.square(hits - share * dues).sum() / dues.sum() ** 2)
        trials = min(share * (1 - share) / variance if variance else math.inf, dues.sum())
        trials = float(min(trials, _MOST_TRIALS_PER_QUERY * queries))
        centre = (share + _Z**2 / (2 * trials)) / (1 + _Z**2 / trials)
        spread = math.sqrt(share * (1 - share) / trials + (_Z / (2 * trials)) ** 2)
        half = _Z * spread / (1 + _Z**2 / trials)
        return cls(share, max(0.0, centre - half), 1.0 if share == 1 else centre + half)
