"""Positive definite matrices under the affine-invariant distance."""

import numpy as np

from nnsembed.spaces import definite
from nnsembed.spaces.base import spectrum_norms
from nnsembed.spaces.schatten import SchattenSpace


class RiemannSpace(SchattenSpace):
    """d(A, B) = the l_p norm of the logarithms of the eigenvalues of A^-1 B.

    The methods see the tangent space at the data's mean, under Schatten-p. The logarithm lengthens
    no distance (Bhatia's exponential metric increasing property), so they give lower bounds.
    """

    name = "riemann"
    mean_sample, mean_steps = 32, 1  # any centre gives bounds, and a rough one nearly the best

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
