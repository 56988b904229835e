"""The shift for Schatten-p: the matrix T at which the embedded points have mean zero."""

import numpy as np

from nnsembed.embeddings.anderson import Anderson
from nnsembed.embeddings.kernels import mazur_matrices


def matrix_centre(points: np.ndarray, p: float, threads: int) -> tuple[np.ndarray, float]:
    """The shift and its residual: the norm of the embedded points' mean over their spread."""
    sample = points[:: max(1, len(points) // 1024)].astype(np.result_type(points, np.float64))
    origin = sample[0] + (sample - sample[0]).mean(axis=0)
    scale = np.abs(sample - origin).max() or 1.0
    sample = (sample - origin) / scale

    def drift(shift: np.ndarray) -> np.ndarray:
        return mazur_matrices(sample - shift.reshape(origin.shape), p, 2).mean(axis=0).ravel()

    start = np.zeros_like(origin).ravel()
    spread = np.linalg.norm(mazur_matrices(sample, p, 2)) / len(sample) ** 0.5 or 1.0
    shift, value = Anderson(0.5).solve(drift, start, drift(start), 1e-3 * float(spread), 30)
    return origin + scale * shift.reshape(origin.shape), float(np.linalg.norm(value) / spread)
