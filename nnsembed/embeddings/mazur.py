"""The shifted Mazur map of a space, and what is proved about it."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np

from nnsembed.embeddings.bounds import capped_exponent, stretch_bound
from nnsembed.embeddings.centring import find_centre, warn_unless_centred
from nnsembed.embeddings.kernels import mazur_matrices, mazur_vectors
from nnsembed.embeddings.median import column_medians
from nnsembed.errors import UsageError
from nnsembed.spaces import LpSpace, Space

# An index fits its shift within this many passes over the points, or this much work if that is
# more. Only the speed of a search depends on the shift, and little on its last digits.
_INDEX_PASSES, _INDEX_WORK = 3, 2e7


@dataclass(frozen=True, eq=False)
class MazurMap:
    """g(x) = Mazur(x - shift), from `space` into l_q.

    ||g(x) - g(y)||_q <= stretch * distance(x, y) ** snowflake for all x and y, whatever the shift.
    A good shift is what keeps the fitted points apart.
    """

    space: Space
    q: float
    exponent: float  # the finite p of the formula
    shift: np.ndarray  # float64, or complex128 if fitted to complex matrices
    residual: float | None  # how far the fitted matrices' images are from mean zero; None for l_p

    @classmethod
    def fit(
        cls,
        space: Space,
        points: np.ndarray,
        q: float = 2,
        threads: int = 1,
        *,
        cap_exponent: bool = True,
    ) -> Self:
        """Centre the map on checked `points`.

        `cap_exponent` fits for an index. A p above about log2(d) is then embedded with that
        exponent, which stretches less, as an infinite p always is. And the search for the shift of
        matrices has a small budget, and does not warn if that runs out.
        """
        q = check_target(space, q)
        exponent = capped_exponent(space, q) if cap_exponent or space.p == math.inf else space.p
        if isinstance(space, LpSpace):
            return cls(space, q, exponent, column_medians(points, threads), None)
        budget = max(_INDEX_PASSES, _INDEX_WORK / (len(points) * space.embedding_cost))
        embed = partial(mazur_matrices, p=exponent, q=q)
        shift, residual = find_centre(
            points, embed, threads, most_passes=budget if cap_exponent else None
        )
        if not cap_exponent:
            warn_unless_centred(residual)
        return cls(space, q, exponent, shift, residual)

    @property
    def dimension(self) -> int:
        """The width of the embedded points."""
        return self.shift.size * (2 if np.iscomplexobj(self.shift) else 1)

    @property
    def stretch(self) -> float:
        return stretch_bound(self.space, self.exponent, self.q)

    @property
    def snowflake(self) -> float:
        return min(1.0, self.exponent / self.q)

    def apply(self, points: np.ndarray) -> np.ndarray:
        """Embed checked points: (m, dimension) float64."""
        centred = points - self.shift
        if isinstance(self.space, LpSpace):
            if self.space.column_scales is not None:
                centred *= self.space.column_scales
            return mazur_vectors(centred, self.exponent, self.q)
        mapped = mazur_matrices(centred, self.exponent, self.q)
        # Dropping an imaginary part that the fitted points did not have only shortens distances.
        parts = mapped if np.iscomplexobj(self.shift) else mapped.real
        return np.ascontiguousarray(parts).view(np.float64).reshape(len(points), self.dimension)

    def to_document(self) -> dict[str, Any]:
        """The fields that an index or map file stores."""
        return {
            "q": self.q,
            "exponent": self.exponent,
            "shift": self.shift,
            "residual": self.residual,
        }

    @classmethod
    def from_document(cls, space: Space, document: dict[str, Any]) -> Self:
        """The inverse of `to_document`. A field that makes no sense raises ValueError."""
        q, exponent = check_target(space, document["q"]), float(document["exponent"])
        residual = None if isinstance(space, LpSpace) else float(document["residual"])
        if not (math.isfinite(exponent) and min(space.p, q) <= exponent <= space.p):
            raise ValueError(f"the exponent {exponent:g} does not suit p={space.p:g}")
        return cls(space, q, exponent, stored_point(space, document["shift"]), residual)


def stored_point(space: Space, field: Any) -> np.ndarray:
    """A copy of a document's field, if it is one float64 or complex128 point of `space`."""
    point = np.array(field)
    dtypes = ("float64",) if isinstance(space, LpSpace) else ("float64", "complex128")
    if point.shape != space.shape or point.dtype not in dtypes or not np.isfinite(point).all():
        raise ValueError("the shift is not a point of the space")
    return point


def check_target(space: Space, q: float) -> float:
    """`q` as a float, if there is a Mazur map from `space` into l_q."""
    try:
        target = float(q)
    except (TypeError, ValueError):
        raise UsageError(f"q must be a number, not {q!r}") from None
    if not 1 <= target < math.inf:
        raise UsageError(f"q must be finite and at least 1, not {target:g}")
    if target != 2 and not isinstance(space, LpSpace):
        raise UsageError(f"matrices embed into l_2 only, not l_{target:g}: leave the default")
    if target != 2 and target > space.p:
        raise UsageError(f"q={target:g} is above p={space.p:g}: choose q <= p, or q=2")
    return target
