"""L-BFGS that asks for one value and gradient an iteration, with a penalty that may change."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

_MOST_PAIRS = 12
_MOST_PAIR_BYTES = 2**26
_SUFFICIENT = 1e-4  # The share of the promised decrease that accepts a step.


@dataclass
class QuasiNewton:
    """Minimizes a convex loss plus alpha·‖weights[:, :p]‖²/2. `propose` and `observe` alternate.

    `loss` and `gradient` are those at `weights`, without the penalty, once they are known. `moves`
    and `changes` pair steps with what they did to that gradient, so they hold for any alpha.
    `length` is the share of the next step that is tried.
    """

    weights: np.ndarray
    p: int
    loss: float = 0.0
    gradient: np.ndarray | None = None
    moves: list[np.ndarray] = field(default_factory=list)
    changes: list[np.ndarray] = field(default_factory=list)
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
        direction, pairs = self._penalized(self.gradient, self.weights, alpha), []
        for move, change in zip(self.moves[::-1], self.changes[::-1], strict=True):
            change = self._penalized(change, move, alpha)
            if (curvature := np.vdot(move, change)) > 0:
                pairs.append((move, change, curvature, np.vdot(move, direction) / curvature))
                direction -= pairs[-1][3] * change
        direction = precondition(direction).astype(np.float64)
        if pairs:
            _, change, curvature, _ = pairs[0]
            direction *= curvature / max(np.vdot(change, precondition(change)), 1e-300)
        for move, change, curvature, share in pairs[::-1]:
            direction += (share - np.vdot(change, direction) / curvature) * move
        return self.weights - self.length * direction

    def observe(self, trial: np.ndarray, loss: float, gradient: np.ndarray, alpha: float) -> bool:
        """Take what was found at `trial`. Returns whether that is now `weights`."""
        if self.gradient is not None:
            move = trial - self.weights
            if np.isfinite(loss) and move.any():
                room = max(2, min(_MOST_PAIRS, _MOST_PAIR_BYTES // (2 * move.nbytes)))
                self.moves = [*self.moves, move][-room:]
                self.changes = [*self.changes, gradient - self.gradient][-room:]
            promised = min(0, np.vdot(move, self._penalized(self.gradient, self.weights, alpha)))
            if not loss + self._penalty(trial, alpha) <= self.value(alpha) + _SUFFICIENT * promised:
                self.length /= 2
                return False
            self.length = 1.0
        self.weights, self.loss, self.gradient = trial, loss, gradient
        return True

    def _penalty(self, weights: np.ndarray, alpha: float) -> float:
        return alpha / 2 * float(np.square(weights[:, : self.p]).sum())

    def _penalized(self, gradient: np.ndarray, weights: np.ndarray, alpha: float) -> np.ndarray:
        total = gradient.copy()
        total[:, : self.p] += alpha * weights[:, : self.p]
        return total
