"""L-BFGS that asks for one value and gradient an iteration, with a penalty that may change."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

_MOST_PAIRS = 12
_MOST_PAIR_BYTES = 2**26
_LEAST_COSINE, _LEAST_PRODUCT = 1e-5, 1e-25  # That float32 resolves.
_SUFFICIENT = 1e-4  # The share of the promised decrease that accepts a step.


@dataclass
class QuasiNewton:
    """Minimizes a convex loss plus alpha·‖weights[:, :p]‖²/2. `propose` and `observe` alternate.

    `loss` and `gradient` are those at `weights`, without the penalty, once they are known. `pairs`
    is float32 (2, steps, *weights.shape): the last steps, and what each did to that gradient, which
    holds for any alpha. `length` is the share of the next step that is tried.
    """

    weights: np.ndarray
    p: int
    loss: float = 0.0
    gradient: np.ndarray | None = None
    pairs: np.ndarray | None = None
    length: float = 1.0

    def change_rows(self) -> None:
        """Go on with a loss over slightly different rows, whose curvature is much the same."""
        self.gradient = None

    def value(self, alpha: float) -> float:
        return self.loss + self._penalty(self.weights, alpha)

    def propose(self, alpha: float, precondition: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """The weights to evaluate next."""
        if self.gradient is None:
            return self.weights
        gradient = self._penalized(self.gradient, self.weights, alpha).astype(np.float32)
        if self.pairs is None:
            return self.weights - self.length * precondition(gradient)
        # The two-loop recursion, as two triangular systems in the pairs' inner products.
        shape, count = gradient.shape, self.pairs.shape[1]
        moves = self.pairs[0].reshape(count, -1)
        changes = self._penalized(self.pairs[1], self.pairs[0], alpha).reshape(count, -1)
        products = np.triu(moves @ changes.T).astype(np.float64)
        last = changes[-1].reshape(shape)
        scale = products[-1, -1] / max(float(np.vdot(last, precondition(last))), 1e-300)
        first = np.linalg.solve(products, moves @ gradient.ravel())
        rest = gradient - (first.astype(np.float32) @ changes).reshape(shape)
        direction = (np.float32(scale) * precondition(rest)).ravel()
        second = np.linalg.solve(products.T, products.diagonal() * first - changes @ direction)
        direction += second.astype(np.float32) @ moves
        return self.weights - self.length * direction.reshape(shape)

    def observe(self, trial: np.ndarray, loss: float, gradient: np.ndarray, alpha: float) -> bool:
        """Take what was found at `trial`. Returns whether that is now `weights`."""
        if self.gradient is not None:
            move = trial - self.weights
            self._remember(move, gradient - self.gradient)
            slope = self._penalized(self.gradient, self.weights, alpha)
            promised = min(0.0, float(np.vdot(move, slope)))
            if not loss + self._penalty(trial, alpha) <= self.value(alpha) + _SUFFICIENT * promised:
                self.length /= 2
                return False
            self.length = 1.0
        self.weights, self.loss, self.gradient = trial, loss, gradient
        return True

    def _remember(self, move: np.ndarray, change: np.ndarray) -> None:
        """A refused step shows the curvature too. Rounding or a flat loss may show none."""
        sizes = np.linalg.norm(move) * np.linalg.norm(change)
        if not _LEAST_PRODUCT < sizes < 1 / _LEAST_PRODUCT:
            return
        if np.vdot(move, change) > _LEAST_COSINE * sizes:
            pair = np.array([[move], [change]], np.float32)
            room = max(2, min(_MOST_PAIRS, _MOST_PAIR_BYTES // pair.nbytes))
            kept = [] if self.pairs is None else [self.pairs[:, 1 - room :]]
            self.pairs = np.concatenate([*kept, pair], axis=1)

    def _penalty(self, weights: np.ndarray, alpha: float) -> float:
        return alpha / 2 * float(np.square(weights[:, : self.p]).sum())

    def _penalized(self, gradient: np.ndarray, weights: np.ndarray, alpha: float) -> np.ndarray:
        total = weights * weights.dtype.type(alpha)
        total[..., self.p :] = 0
        return np.add(total, gradient, out=total)
