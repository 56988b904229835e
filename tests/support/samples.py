"""Seeded points for the tests of the kernels and of the index."""

import numpy as np
from support.embeddings import adjoint

VECTOR_DTYPES = ("uint8", "int8", "float16", "float32", "float64")
MATRIX_KINDS = ("symmetric", "hermitian", "square", "complex", "singular", "repeated", "graded")


def gaussian(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def natural(count, width, seed=0):
    """Few degrees of freedom in many columns, in clusters too tight for the scan's cells."""
    rng = np.random.default_rng(seed)
    centres = gaussian(3, width, seed=2)[rng.integers(3, size=count)]
    return (centres + 1e-3 * rng.normal(size=(count, 6)) @ gaussian(6, width, seed=1)).astype("f4")


def vectors_of(dtype, count, dimension, seed=0):
    """Whole numbers fill their type's range."""
    if np.dtype(dtype).kind == "f":
        return gaussian(count, dimension, seed=seed).astype(dtype)
    limits, rng = np.iinfo(dtype), np.random.default_rng(seed)
    return rng.integers(limits.min, limits.max, (count, dimension), dtype, endpoint=True)


def matrices_of(kind, count, rows, columns, seed=0):
    real, imaginary = gaussian(2, count, rows, columns, seed=seed)
    stack = real + 1j * imaginary if kind in ("hermitian", "complex") else real
    if kind in ("symmetric", "hermitian"):
        return stack + adjoint(stack)
    if kind in ("square", "complex"):
        return stack
    left, spectra, right = np.linalg.svd(stack, full_matrices=False)
    size = spectra.shape[1]
    spectrum = {
        "singular": np.arange(size) < max(1, size // 3),
        "repeated": 1 + np.arange(size) % 2,
        "graded": np.geomspace(1, 1e-12, size),
    }[kind]
    return left * spectrum @ right


def sparse_rows(count, width, seed=0):
    """Dense, with about 3% of the entries filled."""
    is_filled = np.random.default_rng(seed + 1).random((count, width)) < 0.03
    return gaussian(count, width, seed=seed) * is_filled


def definite_matrices(count, side, is_complex=False, seed=0):
    roots = matrices_of("complex" if is_complex else "square", count, side, 2 * side, seed)
    return roots @ adjoint(roots)


def classes(count, width=16, which=None, seed=0):
    """Eight overlapping clusters in float32, in order of their class unless `which` says."""
    which = np.arange(count) * 8 // count if which is None else which
    centres = 2 * gaussian(16, width, seed=7)
    spread = gaussian(count, 6, seed=seed) @ gaussian(6, width, seed=8) / 2
    return (centres[which] + spread + 0.1 * gaussian(count, width, seed=seed + 1)).astype("f4")
