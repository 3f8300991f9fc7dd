"""Where a fit stands.

It starts with epochs of SGD, whose step falls to zero. Whole-data passes of L-BFGS then search on
while the held-out rows improve, and closing passes train on those rows too.
"""

from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

from qrff_dask.native.slopes import WEIGHT, whole_loss
from qrff_dask.solvers.sgd.preconditioner import SAMPLE_ROWS
from qrff_dask.solvers.sgd.quasi_newton import QuasiNewton
from qrff_dask.solvers.sgd.referee import Referee

STEPS, SEARCH, CLOSING, DONE = "steps", "search", "closing", "done"
CLOSING_PASSES = 3  # The first only finds the gradient.

_REFINING_PATIENCE, _PATIENCE, _LONG_PATIENCE, _MANY_ROWS = 2, 3, 6, 2**17
_ONLY_STEPS = 6  # So few epochs are best all spent on SGD.
_START_EPOCHS, _START_ROWS = 3, 2**23  # The most that SGD takes otherwise, beyond one epoch.


class Rules(NamedTuple):
    """How a fit runs: for `step_epochs` of SGD, and for `max_epochs` in all unless `tol` ends it.

    If it `adapts`, the held-out rows set the penalty. If it `searches`, they decide when to stop
    and may overrule the last weights. A fit that `refines` given weights returns the best it met.
    """

    step_epochs: int
    max_epochs: int
    tol: float | None = None
    adapts: bool = False
    searches: bool = False
    refines: bool = False

    @classmethod
    def steps_only(cls, epochs: int) -> Self:
        return cls(step_epochs=epochs, max_epochs=epochs)

    def patience(self, rows: int) -> int:
        """The passes within which the held-out rows must gain `tol`.

        Many rows settle the weak directions too, where passes gain slowly but for long.
        """
        if self.refines:
            return _REFINING_PATIENCE
        return _PATIENCE if rows < _MANY_ROWS else _LONG_PATIENCE

    def phase_after_steps(self, epoch: int) -> str:
        return SEARCH if self.searches and epoch < self.last_search else CLOSING

    @property
    def last_search(self) -> int:
        """The epoch by which the closing passes must begin."""
        if self.refines:
            return self.max_epochs
        return self.max_epochs - max(CLOSING_PASSES, 0 if self.tol else self.max_epochs // 5)


def step_epochs(rows: int, max_epochs: int) -> int:
    """On a small table an epoch has few steps, and a pass of L-BFGS gains more."""
    if rows <= SAMPLE_ROWS:
        return min(max_epochs, 1 if max_epochs > CLOSING_PASSES else max_epochs)
    if max_epochs <= _ONLY_STEPS:
        return max_epochs
    return max(1, min(_START_EPOCHS, _START_ROWS // rows))


@dataclass
class Schedule:
    """All that changes in a fit, and so all that a checkpoint needs.

    The `solver` holds the weights in every phase. `epoch` counts whole ones, and `round` those of
    SGD since. `rate` is the share of the stable step, and `velocity` the replicas' momentum.
    `mean` gathers the weights of the last rounds.
    `window` sums the tallies since the last entry of `history`: trained, held out and baseline.
    """

    solver: QuasiNewton
    alpha: float
    rate: float
    curvature: np.ndarray
    phase: str = STEPS
    epoch: int = 0
    round: int = 0
    halvings: int = 0
    phase_start: int = 0
    stalls: int = 0
    velocity: np.ndarray | None = None
    mean: np.ndarray | None = None
    window: np.ndarray | None = None
    window_rows: int = 0
    referee: Referee = field(default_factory=Referee)
    history: list[dict[str, float]] = field(default_factory=list)

    def enter(self, phase: str) -> None:
        self.phase, self.phase_start, self.velocity = phase, self.epoch, None

    def note(self, epoch: float, training_loss: float, held: np.ndarray | None) -> None:
        entry = {"epoch": float(epoch), "training_loss": training_loss}
        if held is not None and held[WEIGHT, 0]:
            entry["held_out_loss"] = whole_loss(held)
        self.history.append(entry)
