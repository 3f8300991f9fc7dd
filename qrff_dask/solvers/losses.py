"""The losses that SGD minimizes, and the best that a constant can do under each."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import scipy.special

from qrff_dask.native import slopes

_ONE_DEVIATION = 0.16, 0.5, 0.84  # Quantiles of the normal law.


class Units(NamedTuple):
    """Solvers see each quantity as (y − center)/scale."""

    center: np.ndarray
    scale: np.ndarray

    @classmethod
    def none(cls, outputs: int) -> Self:
        return cls(np.zeros(outputs), np.ones(outputs))

    def standard(self, weights: np.ndarray) -> np.ndarray:
        """From (outputs, p + 1) in the targets' own units, with the intercept last."""
        return (
            np.column_stack([weights[:, :-1], weights[:, -1] - self.center]) / self.scale[:, None]
        )

    def own(self, weights: np.ndarray) -> np.ndarray:
        """The inverse of `standard`."""
        weights = weights * self.scale[:, None]
        return np.column_stack([weights[:, :-1], weights[:, -1] + self.center])


@dataclass(frozen=True)
class Loss:
    """`kind` and `bend` are `to_slopes`'s. `curvature` is the most that a step meets."""

    kind: int
    curvature: float
    bend: float = np.inf

    @property
    def most_step(self) -> float:
        """For one row, over its Newton step. Twice that cannot raise a quadratic's residual.

        Where the slope is bounded an overshoot cannot feed on itself, so more is allowed.
        """
        return 4.0 if self.kind in (slopes.LOGISTIC, slopes.HINGE) else 2.0

    @property
    def is_smooth(self) -> bool:
        """Whether its tallied curvature is a true one."""
        return self.kind != slopes.HINGE

    @property
    def regresses(self) -> bool:
        return self.kind == slopes.HUBER

    def units(self, values: np.ndarray, weights: np.ndarray, outputs: int) -> Units:
        """From a sample of checked targets. Huber's ignore outliers."""
        if not self.regresses:
            return Units.none(outputs)
        center = values[0] + np.average(values - values[0], 0, weights)
        scale = np.sqrt(np.average((values - center) ** 2, 0, weights))
        if np.isfinite(self.bend):
            low, center, high = np.quantile(values, _ONE_DEVIATION, axis=0)
            scale = np.where(high > low, (high - low) / 2, scale)
        return Units(center, np.where(scale > 0, scale, np.abs(center) + (center == 0)))

    def constant(self, values: np.ndarray, weights: np.ndarray, outputs: int) -> np.ndarray:
        """The best scores that ignore the features, in the units above."""
        if self.regresses:
            return np.zeros(outputs)
        # Half a row for each class, as the sample may lack some.
        counts = np.bincount(values, weights / weights.mean(), max(2, outputs)) + 0.5
        shares = counts / counts.sum()
        if self.kind == slopes.LOGISTIC:
            logs = np.log(shares)
            return np.diff(logs) if outputs == 1 else logs - logs.mean()
        return 2 * shares[-outputs:] - 1


CLASSIFYING = {
    "log_loss": Loss(slopes.LOGISTIC, curvature=0.25),
    "hinge": Loss(slopes.HINGE, curvature=1.0),
    "squared_hinge": Loss(slopes.SQUARED_HINGE, curvature=2.0),
}


def regressing(bend: float) -> dict[str, Loss]:
    return {
        "squared_error": Loss(slopes.HUBER, curvature=1.0),
        "huber": Loss(slopes.HUBER, curvature=1.0, bend=bend),
    }


def probabilities(scores: np.ndarray) -> np.ndarray:
    if scores.shape[1] == 1:
        scores = np.hstack([np.zeros_like(scores), scores])
    return scipy.special.softmax(scores, axis=1)
