"""An embedding's measured distortion, beside its proved bounds."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nnsembed.embeddings.bounds import shrinkage_bound
from nnsembed.embeddings.mazur import MazurMap
from nnsembed.embeddings.pairs import Pairs, weak_norm
from nnsembed.embeddings.weak import DISTANCE_MAP_BOUND, DistanceMap
from nnsembed.spaces.spectra import spectrum_norms


@dataclass(frozen=True)
class DistortionReport:
    """What an embedding does to pairs of points. `print` shows it as a table.

    A distortion is `stretch_bound` times the factor by which an average of the distances falls.
    Under a snowflake, the original distances are first raised to its power.

    Attributes:
        largest_stretch: the largest ratio of an embedded distance to the original one.
        average_distortion: the distortion of the q-th power mean of the distances.
        weak_distortion: the distortion of their weak-L1 norm.
        stretch_bound: proved for every pair of the space.
        average_bound: proved for the points that were fitted; None if no constant is.
        weak_bound: likewise.
        q: the embedding goes into l_q.
        pairs: how many pairs were measured.
        sampled: whether those are fewer than all.
    """

    largest_stretch: float
    average_distortion: float
    weak_distortion: float
    stretch_bound: float
    average_bound: float | None
    weak_bound: float | None
    q: float
    pairs: int
    sampled: bool

    def __str__(self) -> str:
        figures = [
            ("largest stretch", self.largest_stretch, self.stretch_bound),
            (f"{self.q:g}-average distortion", self.average_distortion, self.average_bound),
            ("weak average distortion", self.weak_distortion, self.weak_bound),
        ]
        lines = [f"{'':<24}{'sampled' if self.sampled else 'measured':>10}{'proved bound':>14}"]
        for name, value, bound in figures:
            lines.append(f"{name:<24}{value:>10.4g}{'-' if bound is None else f'{bound:.4g}':>14}")
        basis = "sampled from {:,} random pairs" if self.sampled else "exact, over all {:,} pairs"
        lines.append(f"All three figures are {basis.format(self.pairs)}.")
        lines.append("The stretch bound holds for any points, the others for those fitted.")
        return "\n".join(lines)


def measure(
    mapping: MazurMap | DistanceMap, is_weak: bool, points: np.ndarray, seed: int, threads: int
) -> DistortionReport:
    """The report on checked `points`."""
    pairs = Pairs(mapping.space, points, seed, threads)
    before = pairs.distances(mapping.space.distances) ** mapping.snowflake
    after = pairs.distances(lambda x, y: spectrum_norms(x - y, mapping.q), mapping.apply)
    apart = before > 0

    def distortion(average: Callable[[np.ndarray], float | np.ndarray]) -> float:
        if not apart.any():
            return 1.0
        # In this unit, no sum of distances overflows.
        kept = float(average(after / before.max()) / average(before / before.max()))
        return mapping.stretch / kept if kept else math.inf

    average_bound = mapping.stretch * shrinkage_bound(mapping.snowflake, mapping.residual)
    return DistortionReport(
        largest_stretch=float((after[apart] / before[apart]).max(initial=0)),
        average_distortion=distortion(lambda values: spectrum_norms(values, mapping.q)),
        weak_distortion=distortion(weak_norm),
        stretch_bound=mapping.stretch,
        average_bound=None if is_weak else average_bound,
        weak_bound=DISTANCE_MAP_BOUND if isinstance(mapping, DistanceMap) else None,
        q=mapping.q,
        pairs=len(before),
        sampled=pairs.is_sampled,
    )
