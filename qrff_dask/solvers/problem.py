"""What stays the same throughout a fit by SGD and L-BFGS, and what its tasks report."""

from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from qrff_dask.aliases import Argument
from qrff_dask.data.validation import ValidationSet
from qrff_dask.engine.graph import Graph, share_value
from qrff_dask.losses import Loss, TargetScaler
from qrff_dask.native.losses import LossTotals
from qrff_dask.solvers.data import without_noise
from qrff_dask.solvers.objective import Examples, Objective
from qrff_dask.solvers.partitions import Buffer
from qrff_dask.solvers.preconditioner import Covariance

_FAN_IN = 8

# A validation row may weigh so many times the mean, or this share of them all if that is more.
_MAX_VALIDATION_WEIGHT = 5.0
_MAX_VALIDATION_SHARE = 0.02


class Evaluation(NamedTuple):
    """How some weights fare on validation rows, beside the `baseline` of the best constant.

    `totals` are from the rows' codes. `loss` is the mean that predictions are expected to have.
    """

    loss: float
    totals: LossTotals
    baseline: LossTotals


@dataclass(frozen=True, eq=False, kw_only=True)
class Problem:
    """The objective of a fit to so many `rows`, with what its solvers need to know.

    Attributes
    ----------
    constant
        The best scores that use no feature.
    max_eigenvalue, trace
        Those of `SampleStatistics`.
    noise
        The variance that quantizing adds to a component, or 0 if predictions suffer from it too.
    """

    objective: Objective
    rows: int
    scaler: TargetScaler
    constant: np.ndarray
    mean_weight: float
    validation: ValidationSet
    covariance: Covariance
    max_eigenvalue: float
    trace: float
    noise: float
    seed: int

    @property
    def loss(self) -> Loss:
        return self.objective.loss

    @property
    def p(self) -> int:
        return len(self.objective.origin)

    def constant_weights(self) -> np.ndarray:
        weights = np.zeros((len(self.constant), self.objective.width))
        weights[:, self.p] = self.constant
        return weights

    def examples(self, buffer: Buffer) -> tuple[Examples, np.ndarray]:
        """Return the rows that have a weight, scaled to a mean of 1, and their row numbers."""
        _, y, weights, numbers = buffer.rows
        assert y is not None
        weights = np.ones(len(y)) if weights is None else weights / self.mean_weight
        targets = self.loss.scaled_targets(y, self.scaler)
        examples = Examples(buffer.codes, buffer.indices, targets, weights.astype(np.float32))
        if weights.all():
            return examples, numbers
        return examples.take(weights > 0), numbers[weights > 0]

    def split(self, buffer: Buffer, validates: bool = True) -> tuple[Examples, Examples]:
        """Return the training and the validation examples. Unless it `validates`, all train."""
        examples, numbers = self.examples(buffer)
        held = self.validation.contains(numbers) & validates
        validation = examples.take(held)
        # One row of a rare class, weighted up to balance it, must not outvote all the others.
        total = self.validation.fraction * self.rows
        cap = max(_MAX_VALIDATION_WEIGHT, _MAX_VALIDATION_SHARE * total)
        return examples.take(~held), validation._replace(weights=validation.weights.clip(max=cap))

    def evaluate_constant(self, examples: Examples) -> LossTotals:
        return self.loss.evaluate(self.constant, examples.targets, examples.weights)

    def evaluation(
        self, weights: np.ndarray, totals: LossTotals, baseline: LossTotals
    ) -> Evaluation:
        """Sum up how `weights` did, less what the noise of the codes added to their loss."""
        added = self.noise * totals.curvatures.mean() * self.squared_norm(weights) / 2
        return Evaluation(float(without_noise(totals.robust_loss, added)), totals, baseline)

    def squared_norm(self, weights: np.ndarray) -> float:
        return float(np.square(weights[:, : self.p]).sum())


class TaskSums(NamedTuple):
    """What a task found in its rows. Those of all tasks are added up.

    `validation` has the totals for each set of weights that was evaluated, and `baseline` those of
    the constant. `vector` is the gradient of a pass, or for SGD the change of the weights times the
    weight of the rows. `unstable` counts the replicas whose SGD diverged.
    """

    rows: int
    training: LossTotals
    validation: list[LossTotals]
    baseline: LossTotals
    vector: np.ndarray
    unstable: int = 0


def add_sums(*parts: TaskSums) -> TaskSums:
    return reduce(_add_two, parts)


def _add_two(a: TaskSums, b: TaskSums) -> TaskSums:
    return TaskSums(
        rows=a.rows + b.rows,
        training=a.training + b.training,
        validation=[x + y for x, y in zip(a.validation, b.validation, strict=True)],
        baseline=a.baseline + b.baseline,
        vector=a.vector + b.vector,
        unstable=a.unstable + b.unstable,
    )


def sum_by_tree(graph: Graph, parts: list[Argument]) -> list[Argument]:
    """Add sums up to so few that one task can take them, however many workers there are."""
    while len(parts) > _FAN_IN:
        starts = range(0, len(parts), _FAN_IN)
        parts = [graph.add(add_sums, *parts[start : start + _FAN_IN]) for start in starts]
    return parts


def broadcast(graph: Graph, weights: object) -> Argument:
    """Send the weights to one worker, from which the others then fetch them."""
    return graph.add(_weights, share_value(weights, inline_bytes=2**21))


def _weights(weights: object) -> object:
    return weights
