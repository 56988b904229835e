"""Positive definite matrices: their checks, functions, mean and affine-invariant distance."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from nnsembed import _native
from nnsembed.arrays import real_rows
from nnsembed.errors import DataError
from nnsembed.spaces.base import spectrum_norms

_LARGEST_SKEW = 1e-4  # beside the diagonal; rounding to float32 or to six digits leaves less
_RIDGE = "add a small multiple of the identity, or use a shrinkage estimator"
_WIDEST = 1e-26  # between two eigenvalues; beyond it the lesser has no digits left
_MEAN_TOLERANCE = 1e-9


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
    values, vectors = np.linalg.eigh(hermitian_part(stack))
    return _composed(function(values), vectors)


def logarithms(stack: np.ndarray, whitener: np.ndarray | None = None) -> np.ndarray:
    """Of W A W* for each A."""
    whitened = stack if whitener is None else whitener @ stack @ whitener.conj().T
    values, vectors = np.linalg.eigh(hermitian_part(whitened))
    if len(wide := _too_wide(values)):
        roots = _roots(stack[wide])
        vectors[wide], singular, _ = np.linalg.svd(roots if whitener is None else whitener @ roots)
        values[wide] = singular**2
    return _composed(_log(values), vectors)


def square_roots(stack: np.ndarray) -> np.ndarray:
    """An eigenvalue within the decomposition's rounding of 0 counts as 0."""

    def root(values: np.ndarray) -> np.ndarray:
        return np.sqrt(np.where(values > 1e-15 * values[..., -1:], values, 0))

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
        whitener = function_of(-step / 2 * pull, np.exp) @ whitener
    return whitener


def inverse_factors(stack: np.ndarray) -> np.ndarray:
    """For each A, a matrix S for which S A S* = I."""
    whole = hermitian_part(stack)
    factors = whole.diagonal(axis1=1, axis2=2).real[:, None, :] ** -0.5
    return np.linalg.inv(np.linalg.cholesky(whole * factors * factors.mT)) * factors


def affine_distances(factors: np.ndarray, others: np.ndarray, p: float) -> np.ndarray:
    """The l_p norm of the logarithms of the eigenvalues of A^-1 B, from A's `inverse_factors`."""
    ratios, adjoints = np.empty(others.shape[:2]), factors.conj().mT.copy()
    _native.kernels.positive_eigenvalues(real_rows(factors @ others @ adjoints), ratios)
    if len(wide := _too_wide(ratios)):
        ratios[wide] = np.linalg.svd(factors[wide] @ _roots(others[wide]), compute_uv=False) ** 2
    return spectrum_norms(_log(ratios), p)


def close_distances(
    own: np.ndarray, factors: np.ndarray, others: np.ndarray, p: float
) -> np.ndarray:
    """The same for near copies, which keep their digits if they are subtracted first."""
    gaps = factors @ (hermitian_part(others) - hermitian_part(own)) @ factors.conj().mT
    excesses, differ = np.zeros(gaps.shape[:2]), gaps.any(axis=(1, 2))
    excesses[differ] = np.linalg.eigvalsh(gaps[differ])
    return spectrum_norms(np.log1p(excesses), p)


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
