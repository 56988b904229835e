"""Positive definite matrices under the affine-invariant distance."""

import numpy as np

from nnsembed.parallel import row_blocks
from nnsembed.spaces import definite
from nnsembed.spaces.base import PairDistances
from nnsembed.spaces.schatten import SchattenSpace
from nnsembed.spaces.spectra import spectrum_norms

_CLOSE = 0.01  # Below this distance, the rounding of an ill-conditioned matrix would show.


class RiemannSpace(SchattenSpace):
    """d(A, B) = the l_p norm of the logarithms of the eigenvalues of A^-1 B.

    The methods see the tangent space at the data's mean, under Schatten-p. The logarithm lengthens
    no distance (Bhatia's exponential metric increasing property), so they give lower bounds.
    """

    name = "riemann"
    mean_sample, mean_steps = 32, 1  # any centre gives bounds, and a rough one nearly the best
    gives_lower_bounds = True

    @property
    def chosen_transform(self) -> None:
        return None

    def pair_distances(self, points: np.ndarray, queries: np.ndarray) -> PairDistances:
        factors = definite.inverse_factors(queries)

        def measure(numbers: np.ndarray, rows: np.ndarray) -> np.ndarray:
            distances, size = np.empty(len(rows)), points[0].size
            pairs = np.column_stack([numbers, rows]).astype(np.int64)
            for part in row_blocks((len(rows), size // 8)):
                distances[part] = definite.affine_distances(factors, points, pairs[part], self.p)
            close = np.flatnonzero(distances < _CLOSE)
            for some in (close[block] for block in row_blocks((len(close), size))):
                own, others = numbers[some], points[rows[some]]
                distances[some] = definite.close_distances(
                    queries[own], factors[own], others, self.p
                )
            return distances

        return measure

    def reference_distances(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        factors = definite.inverse_factors(left)
        gaps = definite.hermitian_part(right) - definite.hermitian_part(left)
        ratios, excesses = (
            np.linalg.eigvalsh(factors @ each @ factors.conj().mT)
            for each in (definite.hermitian_part(right), gaps)
        )
        return spectrum_norms(
            np.where(ratios < 0.5, np.log(ratios), np.log1p(excesses.clip(-0.9))), self.p
        )
