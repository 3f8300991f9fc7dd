"""The losses, one class each. The same object learns a map and then fits its head.

To add a loss, subclass `RegressionLoss` or `ClassificationLoss`, write its `row` function, and list
the class in `LOSSES`. `SquaredError` is the shortest example.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.special

from qrff_dask.errors import one_of
from qrff_dask.native.jit import inline
from qrff_dask.native.losses import CompiledLoss, LossTotals, Pointer, add_losses, row_loss

# Lower exponents would put denormal numbers, which are very slow, into the products.
_MIN_EXPONENT = -30.0


class TargetScaler(NamedTuple):
    """The units of training, in which the targets' own do not matter.

    A finished model's score is center + scale × the score that was trained. With an identity link,
    training so sees each target as (y − center) / scale.
    """

    center: np.ndarray
    scale: np.ndarray

    @classmethod
    def identity(cls, outputs: int) -> Self:
        return cls(np.zeros(outputs), np.ones(outputs))

    def scale_weights(self, weights: np.ndarray) -> np.ndarray:
        """Convert weights (outputs, p + 1), whose last column is the intercept, to scaled units."""
        centred = np.column_stack([weights[:, :-1], weights[:, -1] - self.center])
        return centred / self.scale[:, None]

    def unscale_weights(self, weights: np.ndarray) -> np.ndarray:
        """Convert weights from scaled units back to the targets' own."""
        weights = weights * self.scale[:, None]
        return np.column_stack([weights[:, :-1], weights[:, -1] + self.center])


class Loss:
    """A loss of a row's scores, of which there is one for each output.

    It is made from an estimator's parameters, of which it keeps those that it needs. Progress is
    judged by ratios of losses, so a loss must be 0 for a perfect fit, as a deviance is.

    Attributes
    ----------
    row
        A static function that evaluates one row. `@row_loss` compiles it, and replaces it by one
        that returns its address. It takes `scores, targets, outputs, parameter, out`, where
        `targets` holds a scaled number for each output, or the index of the row's class. It sets
        each `out[k]` to four floats: the loss, its first and second derivative in the score k, and
        the error that `measure` reports. Losses and errors are summed over the outputs.
    task
        "classify" or "regress".
    max_curvature
        The largest second derivative in one score, or a typical one if it has no bound. SGD's step
        size and the learning rate of a map's head follow from it.
    max_row_step
        The longest step that one row may cause, as a multiple of its Newton step. A step of twice
        that cannot raise the residual of a quadratic.
    is_smooth
        Whether the curvatures that `row` reports are true second derivatives.
    parameter
        The number that `row` is given beside the row.
    loss_cap
        The most that one output of one row counts when two models are compared.
    """

    task = ""
    max_curvature = 1.0
    max_row_step = 2.0
    is_smooth = True
    parameter = 0.0
    loss_cap = math.inf
    row: Callable[[], int]

    def __init__(self, **parameters: Any) -> None:
        pass

    @property
    def for_map(self) -> "Loss":
        """The loss on which a map is learned for a head with this loss."""
        return self

    def inverse_link(self, scores: np.ndarray) -> np.ndarray:
        """Turn scores into predictions of the targets."""
        return scores

    def fit_scaler(self, y: np.ndarray, weights: np.ndarray, outputs: int) -> TargetScaler:
        """Choose the units of training from a sample of the targets."""
        return TargetScaler.identity(outputs)

    def scaled_targets(self, y: np.ndarray, scaler: TargetScaler) -> np.ndarray:
        """Return the float32 `targets` of `row`. Every y passes here, so refuse a wrong one."""
        raise NotImplementedError

    def best_constant(self, y: np.ndarray, weights: np.ndarray, outputs: int) -> np.ndarray:
        """Return the best scores, in scaled units, for a model that uses no feature."""
        raise NotImplementedError

    def measure(self, totals: LossTotals, scaler: TargetScaler) -> tuple[str, float]:
        """Return the name and the value of the score that a fit reports."""
        raise NotImplementedError

    def validation_metric(self, totals: LossTotals) -> float:
        """Return the number by which checkpoints of a map are compared. Lower is better."""
        return totals.robust_loss

    def compiled(self, outputs: int) -> CompiledLoss:
        """Return the loss as an argument for a compiled loop, for use by one thread."""
        return self.row(), float(self.parameter), self.loss_cap, np.empty((outputs, 4))

    def evaluate(
        self,
        scores: np.ndarray,
        targets: np.ndarray,
        weights: np.ndarray,
        gradients: np.ndarray | None = None,
    ) -> LossTotals:
        """Sum the loss over rows, and fill in any `gradients` of the weighted loss in the scores.

        `scores` is (rows, outputs), or (outputs,) if all rows have the same.
        """
        scores = np.ascontiguousarray(np.atleast_2d(scores), np.float32)
        outputs = scores.shape[1]
        totals = LossTotals.zeros(outputs)
        gradients = np.empty((0, outputs), np.float32) if gradients is None else gradients
        add_losses(self.compiled(outputs), scores, targets, weights, gradients, totals.sums)
        return totals


class RegressionLoss(Loss):
    """These methods suit the identity link. A loss with another link overrides them all."""

    task = "regress"

    def fit_scaler(self, y: np.ndarray, weights: np.ndarray, outputs: int) -> TargetScaler:
        center = y[0] + np.average(y - y[0], 0, weights)  # A large offset then costs no digits.
        scale = np.sqrt(np.average((y - center) ** 2, 0, weights))
        return TargetScaler(center, np.where(scale > 0, scale, np.abs(center) + (center == 0)))

    def scaled_targets(self, y: np.ndarray, scaler: TargetScaler) -> np.ndarray:
        return np.ascontiguousarray((y - scaler.center) / scaler.scale, np.float32)

    def best_constant(self, y: np.ndarray, weights: np.ndarray, outputs: int) -> np.ndarray:
        return np.zeros(outputs)  # The scaler has centred the targets.

    def measure(self, totals: LossTotals, scaler: TargetScaler) -> tuple[str, float]:
        return "rmse", float(np.sqrt(np.mean(totals.errors * scaler.scale**2)))


class SquaredError(RegressionLoss):
    """Half the squared residual."""

    @staticmethod
    @row_loss
    def row(scores: Pointer, targets: Pointer, outputs: int, _: float, out: Pointer) -> None:
        for k in range(outputs):
            residual = np.float64(scores[k]) - targets[k]
            out[k] = residual**2 / 2, residual, 1.0, residual**2


class Huber(RegressionLoss):
    """Half the squared residual up to `epsilon` robust standard deviations, and linear beyond."""

    def __init__(self, epsilon: float, **others: Any) -> None:
        self.parameter = epsilon
        # A residual is an outlier once it is four standard deviations into the linear part.
        self.loss_cap = epsilon * (epsilon / 2 + 4)

    @property
    def for_map(self) -> Loss:
        """A map that is learned on clipped gradients underfits the tail of a skewed target."""
        return SquaredError()

    @staticmethod
    @row_loss
    def row(scores: Pointer, targets: Pointer, outputs: int, delta: float, out: Pointer) -> None:
        for k in range(outputs):
            residual = np.float64(scores[k]) - targets[k]
            clipped = min(max(residual, -delta), delta)
            curvature = 1.0 if clipped == residual else 0.0
            out[k] = clipped * (residual - clipped / 2), clipped, curvature, residual**2

    def fit_scaler(self, y: np.ndarray, weights: np.ndarray, outputs: int) -> TargetScaler:
        """Use quantiles, which outliers do not move, to estimate the centre and the deviation."""
        low, median, high = np.quantile(y, (0.16, 0.5, 0.84), axis=0)
        deviation = super().fit_scaler(y, weights, outputs).scale
        return TargetScaler(median, np.where(high > low, (high - low) / 2, deviation))


class ClassificationLoss(Loss):
    """There is an output for each class. With two classes, only the second has one."""

    task = "classify"

    @property
    def for_map(self) -> Loss:
        """The rates at which a map learns classes were chosen for the log loss."""
        return LogLoss()

    def scaled_targets(self, y: np.ndarray, scaler: TargetScaler) -> np.ndarray:
        return y.astype(np.float32)[:, None]

    def best_constant(self, y: np.ndarray, weights: np.ndarray, outputs: int) -> np.ndarray:
        return 2 * _class_shares(y, weights, outputs)[-outputs:] - 1

    def measure(self, totals: LossTotals, scaler: TargetScaler) -> tuple[str, float]:
        return "accuracy", 1 - float(totals.errors.sum())

    def validation_metric(self, totals: LossTotals) -> float:
        """Count the error rate too, because it goes on falling after the loss has turned up."""
        return totals.robust_loss * math.sqrt(totals.errors.sum() + 0.005)


def _class_shares(y: np.ndarray, weights: np.ndarray, outputs: int) -> np.ndarray:
    # Each class gets half a row more, because a sample may lack some classes.
    counts = np.bincount(y, weights / weights.mean(), max(2, outputs)) + 0.5
    return counts / counts.sum()


@inline
def _predicted_class(scores: Pointer, outputs: int) -> int:
    if outputs == 1:
        return int(scores[0] > 0)
    best = 0
    for k in range(outputs):
        if scores[k] > scores[best]:
            best = k
    return best


@inline
def _sign(targets: Pointer, outputs: int, k: int) -> int:
    """Return 1 if the output k stands for the row's class, and otherwise −1."""
    return 1 if targets[0] == k + (outputs == 1) else -1


class LogLoss(ClassificationLoss):
    """The cross-entropy of logistic regression, which is multinomial for three classes or more."""

    max_curvature = 0.25
    max_row_step = 4.0  # The gradient is bounded, so an overshoot cannot feed on itself.
    loss_cap = 10.0  # A few rows of a class that training lacked must not decide a comparison.

    @staticmethod
    @row_loss
    def row(scores: Pointer, targets: Pointer, outputs: int, _: float, out: Pointer) -> None:
        label, best = int(targets[0]), _predicted_class(scores, outputs)
        error = 1.0 if best != label else 0.0
        if outputs == 1:
            sign = _sign(targets, outputs, 0)
            margin = sign * scores[0]
            odds = math.exp(max(-abs(margin), _MIN_EXPONENT))
            miss = (1 if margin < 0 else odds) / (1 + odds)
            out[0] = math.log(1 + odds) + max(-margin, 0), -sign * miss, miss * (1 - miss), error
            return
        top, total = scores[best], 0.0
        for k in range(outputs):
            odds = np.float64(math.exp(np.float32(max(scores[k] - top, _MIN_EXPONENT))))
            out[k], total = (0.0, odds, 0.0, 0.0), total + odds
        for k in range(outputs):
            p = out[k][1] * (1 / total)
            out[k] = 0.0, p, p * (1 - p), 0.0
        out[label] = 0.0, out[label][1] - 1, out[label][2], 0.0
        out[0] = math.log(total) + (top - scores[label]), out[0][1], out[0][2], error

    def inverse_link(self, scores: np.ndarray) -> np.ndarray:
        """Return the probability of every class, the first of two included."""
        if scores.shape[1] == 1:
            scores = np.hstack([np.zeros_like(scores), scores])
        return scipy.special.softmax(scores, axis=1)

    def best_constant(self, y: np.ndarray, weights: np.ndarray, outputs: int) -> np.ndarray:
        return self.link(_class_shares(y, weights, outputs))

    @staticmethod
    def link(shares: np.ndarray) -> np.ndarray:
        """Return the scores whose probabilities are in proportion to the classes' `shares`."""
        logs = np.log(shares)
        return np.diff(logs) if len(logs) == 2 else logs - logs.mean()


class SquaredHinge(ClassificationLoss):
    """The square of how far each class's margin against the rest falls short of 1."""

    max_curvature = 2.0
    parameter = 2

    @staticmethod
    @row_loss
    def row(scores: Pointer, targets: Pointer, outputs: int, power: float, out: Pointer) -> None:
        error = (_predicted_class(scores, outputs) != targets[0]) / outputs
        for k in range(outputs):
            sign = _sign(targets, outputs, k)
            shortfall = max(1.0 - sign * scores[k], 0.0)
            is_short = 1.0 if shortfall > 0 else 0.0
            factor = shortfall if power == 2 else is_short
            out[k] = shortfall * factor, -sign * power * factor, power * is_short, error


class Hinge(SquaredHinge):
    """The same shortfall, not squared. Its kink counts as a curvature of 1 wherever it is not 0."""

    max_curvature = 1.0
    max_row_step = 4.0
    is_smooth = False
    parameter = 1


LOSSES: dict[str, type[Loss]] = {
    "log_loss": LogLoss,
    "hinge": Hinge,
    "squared_hinge": SquaredHinge,
    "squared_error": SquaredError,
    "huber": Huber,
}


def make_loss(task: str, parameters: Mapping[str, Any]) -> Loss:
    """Return the loss that an estimator's parameters name, or the task's default if none is."""
    if "loss" not in parameters:
        return LogLoss() if task == "classify" else SquaredError()
    choices = [name for name, kind in LOSSES.items() if kind.task == task]
    return LOSSES[one_of("loss", parameters["loss"], choices)](**parameters)
