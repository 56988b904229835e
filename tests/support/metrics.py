"""A metric of a user's own. A golden pickle names this module."""

import numpy as np
from support import oracles


class Eighth:
    """This is l_8, embedded by the Mazur map around the median."""

    stretch = 4.0

    def distances(self, point, others):
        return oracles.lp_norms(others - point, 8)

    def fit(self, points):
        return Shifted(np.median(points, axis=0))


class Shifted:
    def __init__(self, shift):
        self.shift = shift

    def __call__(self, points):
        return oracles.mazur_vectors(points - self.shift, 8, 2)
