"""Data and plain formulas for the tests of the embeddings."""

import numpy as np
from scipy.spatial.distance import pdist

MATRIX_KINDS = ("symmetric", "hermitian", "square", "wide", "tall complex", "singular")


def vectors(kind, count=200, dimension=12, seed=0):
    rng = np.random.default_rng(seed)
    noise = rng.normal(size=(count, dimension))
    if kind == "heavy-tailed":
        return rng.standard_cauchy(noise.shape)
    if kind == "clustered":
        centres = 50 * rng.normal(size=(3, dimension))
        return noise + centres[rng.choice(3, count, p=[0.8, 0.15, 0.05])]
    if kind == "sparse":
        return noise * (rng.random(noise.shape) < 0.1) + 1000
    return noise


def matrices(kind, count=60, seed=0):
    rng = np.random.default_rng(seed)
    shape = {"wide": (3, 5), "tall complex": (4, 2)}.get(kind, (4, 4))
    stack = rng.normal(size=(count, *shape)) * rng.lognormal(size=(count, 1, 1)) + 1
    if kind in ("hermitian", "tall complex"):
        stack = stack + 1j * rng.normal(size=stack.shape)
    if kind == "singular":
        return stack[:, :, :1] @ adjoint(stack[:, :, :1])
    return stack + adjoint(stack) if kind in ("symmetric", "hermitian") else stack


def adjoint(stack):
    return stack.conj().swapaxes(-1, -2)


def paper_formula(centred, p, q):
    """The rescaled Mazur map of non-zero rows, or the plain one if p < q."""
    mazur = np.sign(centred) * np.abs(centred) ** (p / q)
    if p < q:
        return mazur
    return mazur * np.linalg.norm(centred, p, axis=1, keepdims=True) ** (1 - p / q)


def norms(points, p):
    """l_p norms of rows, or Schatten norms of matrices."""
    spectra = points if points.ndim == 2 else np.linalg.svd(points, compute_uv=False)
    return np.linalg.norm(spectra, p, axis=1)


def all_distances(points, p):
    if points.ndim == 2:
        return pdist(points, "minkowski", p=p)
    left, right = np.triu_indices(len(points), 1)
    return norms(points[left] - points[right], p)


def weak_l1(distances):
    """sup of t * P(distance > t), which is approached from just below some distance."""
    falling = np.sort(distances)[::-1]
    return (falling * np.arange(1, len(falling) + 1)).max() / len(falling)
