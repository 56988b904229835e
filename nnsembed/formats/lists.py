"""Files with one entry a line: labels, ids and weights."""

from pathlib import Path

import numpy as np


def read_lines(source: str) -> list[str]:
    """The labels or ids in `source`, one a line."""
    return Path(source).read_text().splitlines()


def read_weights(source: str) -> np.ndarray:
    """One row or one column of numbers."""
    return np.loadtxt(source).ravel()
