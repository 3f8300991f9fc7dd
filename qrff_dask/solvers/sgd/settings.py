"""What an estimator hands to a fit, and what it gets back."""

from typing import NamedTuple

import numpy as np

from qrff_dask.solvers.held_out import HeldOutScore
from qrff_dask.solvers.losses import Loss, Units
from qrff_dask.solvers.sgd.pilot import Pilot


class Settings(NamedTuple):
    """An estimator's parameters, checked. `alpha` is None for "auto"."""

    loss: Loss
    alpha: float | None
    max_epochs: int
    tol: float | None
    validation_fraction: float
    learning_rate: float
    buffer_rows: int
    n_jobs: int | None
    predicts_exactly: bool
    seed: int

    @property
    def finds_alpha(self) -> bool:
        """With no penalty, a fit that may stop early stops on the way down from a strong one."""
        return self.alpha is None or (self.alpha == 0 and self.tol is not None)


class Result(NamedTuple):
    """`weights` are (outputs, p + 1) in the targets' own units, with the intercept last."""

    weights: np.ndarray
    units: Units
    alpha: float
    epochs: int
    history: list[dict[str, float]]
    score: HeldOutScore | None
    pilot: Pilot | None
