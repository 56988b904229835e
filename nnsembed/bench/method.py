"""A way of answering queries, in the one form that is swept, timed and scored."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nnsembed.neighbours import Neighbours

Answers = np.ndarray | Neighbours


@dataclass(frozen=True)
class Method:
    """A search with one whole-number knob, along which recall and time both grow.

    A library with two knobs is several methods of the same name.

    Attributes:
        search: from (queries, knob) to `Neighbours`, or just to (m, k) ids padded with -1.
        describe: a knob's value in the library's own words.
        knobs: the values worth trying.
        exact: whether the answers are right by construction, so that a few queries show the speed.
    """

    name: str
    search: Callable[[np.ndarray, int], Answers]
    describe: Callable[[int], str]
    knobs: range
    exact: bool = False


@dataclass(frozen=True)
class BuildCost:
    """What an index took to build, saving apart, and its size once saved."""

    seconds: float
    cpu_seconds: float
    file_bytes: int


def exact_method(name: str, search: Callable[[np.ndarray], Answers]) -> Method:
    """A scan, which has nothing to tune."""
    return Method(name, lambda queries, _: search(queries), lambda _: "exact", range(1), exact=True)
