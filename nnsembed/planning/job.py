"""What a segment's methods are built for."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nnsembed.errors import UsageError
from nnsembed.planning.plans import DEFAULT_K, DEFAULT_RECALL, Request

DEFAULT_EXPECT = 1_000_000


@dataclass(frozen=True)
class Guarantee:
    """If a point is within `radius` of a query, one within `c * radius` is found with probability
    at least `success`."""

    radius: float
    c: float = 2.0
    success: float = 0.95
    hash: str = "l2"

    @classmethod
    def of(cls, radius: float, c: float, success: float, hash: str) -> "Guarantee":
        try:
            numbers = float(radius), float(c), float(success)
        except (TypeError, ValueError):
            raise UsageError("radius, c and success must be numbers") from None
        return cls(*numbers, hash)

    def __post_init__(self) -> None:
        if not 0 < self.radius < math.inf:
            raise UsageError(f"the radius must be positive and finite, not {self.radius}")
        if not 1 < self.c < math.inf:
            raise UsageError(f"c must be finite and above 1, not {self.c}")
        if not 0 < self.success < 1:
            raise UsageError(f"success must lie strictly between 0 and 1, not {self.success}")
        if self.hash not in ("l2", "l1"):
            raise UsageError(f"hash must be 'l2' or 'l1', not {self.hash!r}")

    @property
    def q(self) -> int:
        """The norm that the hash family needs the points embedded in."""
        return 2 if self.hash == "l2" else 1


class Job(NamedTuple):
    """The queries to plan for, and what else the user has asked of the build."""

    queries: float = DEFAULT_EXPECT
    request: Request = Request(DEFAULT_K, DEFAULT_RECALL)
    sample: np.ndarray | None = None  # It stands for queries that will not resemble the points.
    method: str | None = None  # None leaves the choice to the planner.
    guarantee: Guarantee | None = None
    seed: int = 0
    # A kept index may get any request, and one query a call. A one-step job gets one batch.
    is_kept: bool = True
    # Later segments hold added points. They are soon merged, so they get only what pays.
    is_first: bool = True
    is_self_join: bool = False  # The queries of this one-step job are its own points.
    is_lean: bool = False  # The points are so many that methods may take little memory for each.

    @property
    def forced(self) -> str | None:
        """The method that must be built and used, whatever it costs."""
        return self.method if self.is_first else None

    @property
    def needs_model(self) -> bool:
        """Whether the segment holds the model that the index file stores."""
        return self.is_kept and self.is_first
