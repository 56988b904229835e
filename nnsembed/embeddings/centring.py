"""The shift for Schatten-p: the matrix T at which the embedded points have mean zero.

For p <= 2 that mean is the gradient of the paper's convex function, so T is its minimiser. For
p > 2 a zero exists, but no algorithm is known to find it; the residual certifies the one found.

A pass over all the points is dear. So the equation is solved on a sample, corrected by the gap
between the sample's mean and the true one at the last pass, and a pass only checks the result.
"""

import math
import warnings

import numpy as np

from nnsembed.embeddings.anderson import Anderson, Drift
from nnsembed.embeddings.kernels import mazur_matrices
from nnsembed.errors import NnsembedWarning
from nnsembed.parallel import blocks, ordered_map, row_blocks

TOLERANCE = 1e-3

_BLOCK_VALUES = 1 << 16
_SAMPLE_VALUES = 1 << 19
_SAMPLE_SIZES = (32, 2048)
# The search stops once it has embedded every point this often, and this many values in all.
_PASS_LIMIT = 25
_VALUE_LIMIT = 1 << 26
_STEP_LIMIT = 2000


def matrix_centre(points: np.ndarray, p: float, threads: int) -> tuple[np.ndarray, float]:
    """The shift, and its residual on all the points. Warns if that is not below TOLERANCE."""
    equation = _Equation(points, p, threads)
    offset, residual = _search(equation)
    warn_unless_centred(residual)
    return equation.shift(offset), residual


def relative_residual(mean: float, root_mean_square: float) -> float:
    """The norm of the embedded points' mean over the root mean square of their norms: 0 to 1."""
    return mean / root_mean_square if root_mean_square else 0.0


def warn_unless_centred(residual: float) -> None:
    if residual >= TOLERANCE:
        warnings.warn(
            f"the embedding's shift stopped at a residual of {residual:.2g}, above {TOLERANCE:g}; "
            "the best shift is kept: the stretch bound still holds, so only speed and "
            "average distortion can suffer",
            NnsembedWarning,
            stacklevel=3,
        )


class _Equation:
    """The embedded points' mean, as a function of the shift's offset from the plain mean.

    Offsets and means are flat real arrays, in units that keep their squares in range.
    """

    def __init__(self, points: np.ndarray, p: float, threads: int) -> None:
        self.points, self.p, self._threads = points, p, threads
        self._origin = _mean(points)
        reach = max(np.abs(points[rows] - self._origin).max() for rows in row_blocks(points.shape))
        self._unit = max(float(reach), np.finfo(np.float64).tiny)
        self.zero = np.zeros_like(self._origin).view(np.float64).ravel()
        self._is_hermitian = all(_is_hermitian(points[rows]) for rows in row_blocks(points.shape))
        self._embedded = self._steps = 0

    @property
    def is_exhausted(self) -> bool:
        allowance = max(_PASS_LIMIT * self.points.size, _VALUE_LIMIT)
        return self._embedded >= allowance or self._steps >= _STEP_LIMIT

    def shift(self, offset: np.ndarray) -> np.ndarray:
        matrix = offset.view(self._origin.dtype).reshape(self._origin.shape)
        if self._is_hermitian:  # exactly so, for then the centred points decompose faster
            matrix = (matrix + matrix.conj().T) / 2
        return self._origin + self._unit * matrix

    def sample(self, size: int) -> np.ndarray:
        """`size` of the points, the same on every run, or all if there are not many more."""
        count = len(self.points)
        if count < 2 * size:
            return self.points
        return self.points[np.sort(np.random.default_rng(0).choice(count, size, replace=False))]

    def drift(self, sample: np.ndarray, gap: np.ndarray | float = 0.0) -> Drift:
        """An estimate of the mean at each offset: the sample's, plus `gap`."""
        return lambda offset: self.moments(sample, offset)[0] + gap

    def moments(self, points: np.ndarray, offset: np.ndarray) -> tuple[np.ndarray, float]:
        """The mean of the embedded `points`, and the root mean square of their norms."""
        shift = self.shift(offset)

        def sums(rows: slice) -> tuple[np.ndarray, float]:
            mapped = mazur_matrices((points[rows] - shift) / self._unit, self.p, 2)
            flat = mapped.view(np.float64).reshape(len(mapped), -1)
            return flat.sum(axis=0), np.square(flat).sum()

        total, squares = self.zero, 0.0
        pieces = blocks(len(points), max(1, _BLOCK_VALUES // shift.size))
        for piece_total, piece_squares in ordered_map(sums, pieces, self._threads):
            total, squares = total + piece_total, squares + piece_squares
        self._embedded += points.size
        self._steps += 1
        return total / len(points), math.sqrt(squares / len(points))


def _search(equation: _Equation) -> tuple[np.ndarray, float]:
    """The best offset found, and its residual."""
    size = int(np.clip(_SAMPLE_VALUES // equation.points[0].size, *_SAMPLE_SIZES))
    sample = equation.sample(size)
    mean, spread = equation.moments(sample, equation.zero)
    # The snowflake's slope depends on the points' size; the rescaled map's does not.
    solver = Anderson(step=spread ** max(0, 2 / equation.p - 1) or 1.0)
    noise = 0 if len(sample) == len(equation.points) else 0.5 / math.sqrt(size)
    tolerance = spread * max(noise, TOLERANCE / 4)
    offset = solver.solve(equation.drift(sample), equation.zero, mean, tolerance)

    best_offset, best_residual = offset, math.inf
    while True:
        mean, spread = equation.moments(equation.points, offset)
        residual = relative_residual(float(np.linalg.norm(mean)), spread)
        if residual > best_residual / 2:
            sample = equation.sample(4 * len(sample))
        if residual < best_residual:
            best_offset, best_residual = offset, residual
        if best_residual < TOLERANCE or equation.is_exhausted:
            return best_offset, best_residual
        gap = mean - equation.moments(sample, offset)[0]
        offset = solver.solve(equation.drift(sample, gap), offset, mean, spread * TOLERANCE / 4)


def _mean(points: np.ndarray) -> np.ndarray:
    """Free of overflow, and exact if the points are all equal."""
    first = points[0].astype(np.result_type(points, np.float64))
    pieces = ((points[rows] - first) / len(points) for rows in row_blocks(points.shape))
    return first + sum(piece.sum(axis=0) for piece in pieces)


def _is_hermitian(stack: np.ndarray) -> bool:
    return np.array_equal(stack, stack.conj().swapaxes(1, 2))
