"""Anderson acceleration for the equation "the mean of the embedded points is zero"."""

from collections import deque
from collections.abc import Callable

import numpy as np

Drift = Callable[[np.ndarray], np.ndarray]

_MEMORY = 12
_RIDGE = 1e-3  # without it, nearly parallel secants fling the point far away
_STEPS = 30


class Anderson:
    """Finds x with drift(x) = 0, where x + step * drift(x) tends to be a better x.

    The secant pairs outlive a call to `solve`, so a similar equation is solved in fewer steps.
    """

    def __init__(self, step: float) -> None:
        self._step = step
        self._moves: deque[np.ndarray] = deque(maxlen=_MEMORY)
        self._changes: deque[np.ndarray] = deque(maxlen=_MEMORY)

    def solve(
        self, drift: Drift, point: np.ndarray, value: np.ndarray, tolerance: float, most_steps: int
    ) -> np.ndarray:
        """The best point met in a few steps from `point`, whose drift is `value`. Flat arrays."""
        best = point, value
        for _ in range(min(_STEPS, most_steps)):
            if np.linalg.norm(best[1]) <= tolerance:
                break
            moved = point + self._next_move(value)
            new_value = drift(moved)
            self._remember(moved - point, new_value - value)
            if np.linalg.norm(new_value) < np.linalg.norm(best[1]):
                best = moved, new_value
            is_astray = np.linalg.norm(new_value) > 2 * np.linalg.norm(best[1])
            point, value = best if is_astray else (moved, new_value)
        return best[0]

    def _next_move(self, value: np.ndarray) -> np.ndarray:
        if not self._moves:
            return self._step * value
        moves, changes = np.array(self._moves), np.array(self._changes)
        mix = np.linalg.solve(changes @ changes.T + _RIDGE * np.eye(len(changes)), changes @ value)
        return self._step * (value - mix @ changes) - mix @ moves

    def _remember(self, move: np.ndarray, change: np.ndarray) -> None:
        size = np.linalg.norm(change)
        if size > 0:
            self._moves.append(move / size)
            self._changes.append(change / size)
