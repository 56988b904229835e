"""Positive definite matrices: their checks, functions, mean and affine-invariant distance."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from nnsembed import _native
from nnsembed.arrays import real_rows
from nnsembed.errors import DataError
from nnsembed.spaces.spectra import spectrum_norms

_LARGEST_SKEW = 1e-4  # beside the diagonal; rounding to float32 or to six digits leaves less
_RIDGE = "add a small multiple of the identity, or use a shrinkage estimator"
_WIDEST = 1e-26  # between two eigenvalues; beyond it the lesser has no digits left
_MEAN_TOLERANCE = 1e-9
_LARGEST_LANE_SIDE = 48  # beyond it, a matrix in each SIMD lane outgrows the cache


def hermitian_part(stack: np.ndarray) -> np.ndarray:
    """In float64 or complex128."""
    halves = stack / np.float64(2)
    return halves + halves.conj().mT


def check_definite(stack: np.ndarray, first_row: int, may_be_singular: bool = False) -> None:
    """Judged with the diagonal scaled to 1, so that no variable's unit matters."""
    side, diagonals = stack.shape[1], np.abs(stack.diagonal(axis1=1, axis2=2)).astype(np.float64)
    floor = 0.0
    if may_be_singular:  # its zero eigenvalues have been rounded either way
        diagonals = diagonals.max(axis=1, keepdims=True).repeat(side, axis=1)
        floor = -side * max(1e-6, 4 * np.finfo(np.result_type(stack, np.float16)).eps)
    factors = np.where(diagonals > 0, diagonals, 1) ** -0.5
    with np.errstate(all="ignore"):
        scaled = np.nan_to_num(stack * factors[:, :, None] * factors[:, None, :])
        skewed = np.abs(scaled - scaled.conj().mT).max(axis=(1, 2)) > _LARGEST_SKEW
    if skewed.any():
        kind = "Hermitian" if np.iscomplexobj(stack) else "symmetric"
        raise DataError(
            f"matrix {first_row + skewed.argmax()} is not {kind}: average it with its transpose"
        )
    shifted = hermitian_part(scaled) - (floor or 1e-15 * side) * np.eye(side)
    with suppress(np.linalg.LinAlgError):
        np.linalg.cholesky(shifted)
        return
    least = np.linalg.eigvalsh(shifted)[:, 0]
    row = first_row + (least <= max(0, least.min())).argmax()
    kind = "semidefinite" if may_be_singular else "definite"
    raise DataError(f"matrix {row} is not positive {kind}: {_RIDGE}")


def function_of(stack: np.ndarray, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Applied to the eigenvalues of each matrix's Hermitian part."""
    values, vectors = _eigensystems(stack)
    return _composed(function(values), vectors)


def logarithms(stack: np.ndarray, whitener: np.ndarray | None = None) -> np.ndarray:
    """Of W A W* for each A."""
    whitened = stack if whitener is None else whitener @ stack @ whitener.conj().T
    values, vectors = _eigensystems(whitened)
    if len(wide := _too_wide(values)):
        roots = _roots(stack[wide])
        vectors[wide], singular, _ = np.linalg.svd(roots if whitener is None else whitener @ roots)
        values[wide] = singular**2
    return _composed(_log(values), vectors)


def square_roots(stack: np.ndarray) -> np.ndarray:
    """An eigenvalue within the decomposition's rounding of 0 counts as 0."""

    def root(values: np.ndarray) -> np.ndarray:
        return np.sqrt(np.where(values > 1e-15 * values.max(axis=1)[:, None], values, 0))

    return function_of(stack, root)


def whitener_of(stack: np.ndarray, most_steps: int) -> np.ndarray:
    """A matrix W for which W M W* = I at the Riemannian mean M, found by gradient descent."""
    stack = hermitian_part(stack)
    log_diagonals = np.log(stack.diagonal(axis1=1, axis2=2).real)
    sizes = log_diagonals.mean(axis=1)
    start = (stack * np.exp(sizes.mean() - sizes)[:, None, None]).mean(axis=0)
    whitener = inverse_factors(start[None])[0]
    step, last = 1.0, np.inf
    for _ in range(most_steps):
        pull = logarithms(stack, whitener).mean(axis=0)
        length = float(np.linalg.norm(pull))
        if length < _MEAN_TOLERANCE:
            break
        step, last = step if length < 0.9 * last else max(step / 2, 0.1), length
        whitener = function_of(-step / 2 * pull[None], np.exp)[0] @ whitener
    return whitener


def inverse_factors(stack: np.ndarray) -> np.ndarray:
    """For each A, a matrix S for which S A S* = I."""
    whole = hermitian_part(stack)
    factors = whole.diagonal(axis1=1, axis2=2).real[:, None, :] ** -0.5
    return np.linalg.inv(np.linalg.cholesky(whole * factors * factors.mT)) * factors


def affine_distances(
    factors: np.ndarray, points: np.ndarray, pairs: np.ndarray, p: float
) -> np.ndarray:
    """The l_p norm of the logarithms of the eigenvalues of A^-1 B.

    Args:
        factors: the `inverse_factors` of each A.
        pairs: (m, 2) int64: a row among the factors, and one among the points.
    """
    if np.iscomplexobj(factors) and not np.iscomplexobj(points):
        rows, places = np.unique(pairs[:, 1], return_inverse=True)
        points, pairs = points[rows].astype(complex), np.column_stack([pairs[:, 0], places])
    factors = np.asarray(factors, np.result_type(factors, points))
    ratios = np.empty((len(pairs), points.shape[1]))
    _native.kernels.whitened_eigenvalues(real_rows(factors), real_rows(points), pairs, ratios)
    if len(wide := _too_wide(ratios)):
        whitened = factors[pairs[wide, 0]] @ _roots(points[pairs[wide, 1]])
        ratios[wide] = np.linalg.svd(whitened, compute_uv=False) ** 2
    return spectrum_norms(_log(ratios), p)


def close_distances(
    own: np.ndarray, factors: np.ndarray, others: np.ndarray, p: float
) -> np.ndarray:
    """The same for near copies, which keep their digits if they are subtracted first."""
    gaps = factors @ (hermitian_part(others) - hermitian_part(own)) @ factors.conj().mT
    excesses, differ = np.zeros(gaps.shape[:2]), gaps.any(axis=(1, 2))
    excesses[differ] = np.linalg.eigvalsh(gaps[differ])
    return spectrum_norms(np.log1p(excesses), p)


def _eigensystems(stack: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of each matrix's Hermitian part, in no order."""
    if stack.shape[1] > _LARGEST_LANE_SIDE:
        return np.linalg.eigh(hermitian_part(stack))
    stack = np.ascontiguousarray(stack, np.result_type(stack, np.float64))
    values, vectors = np.empty(stack.shape[:2]), np.empty_like(stack)
    _native.kernels.eigensystems(real_rows(stack), values, real_rows(vectors))
    return values, vectors


def _too_wide(eigenvalues: np.ndarray) -> np.ndarray:
    """The matrices whose least have lost digits. Their `_roots` span only half as many."""
    return np.flatnonzero(eigenvalues.min(axis=1) < 1e-8 * eigenvalues.max(axis=1))


def _roots(stack: np.ndarray) -> np.ndarray:
    return np.linalg.cholesky(hermitian_part(stack))


def _composed(values: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return hermitian_part((vectors * values[..., None, :]) @ vectors.conj().mT)


def _log(eigenvalues: np.ndarray) -> np.ndarray:
    if not (eigenvalues.min(axis=1) > _WIDEST * eigenvalues.max(axis=1)).all():
        raise DataError(f"a matrix is too nearly singular to have a logarithm: {_RIDGE}")
    return np.log(eigenvalues)
