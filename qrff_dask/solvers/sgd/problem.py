"""What stays the same through a fit, and what its tasks report."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from dask.task_spec import TaskRef

from qrff_dask.engine.graph import Graph
from qrff_dask.native.slopes import LOSS, WEIGHT, curvatures, mean_of, new_tally
from qrff_dask.solvers.held_out import Holdout, without_noise
from qrff_dask.solvers.losses import Loss, Units
from qrff_dask.solvers.sgd.objective import Examples, Objective
from qrff_dask.solvers.sgd.preconditioner import Covariance
from qrff_dask.solvers.sgd.shuffling import Buffer

_SHARE_OF_NOISE, _WEAKEST = 0.1, 1e-9  # The latter over the trace.
_FAN_IN = 8


@dataclass(frozen=True, eq=False)
class Problem:
    """`top` and `trace` are the pilot's. `constant` holds the best scores that use no feature.

    `noise` is the variance that quantizing adds to a component, where predictions are free of it.
    """

    objective: Objective
    loss: Loss
    units: Units
    constant: np.ndarray
    mean_weight: float
    holdout: Holdout
    heaviest_judge: float
    covariance: Covariance
    top: float
    trace: float
    noise: float
    batch_size: int
    seed: int

    @property
    def p(self) -> int:
        return len(self.objective.origin)

    def constant_weights(self) -> np.ndarray:
        weights = np.zeros((len(self.constant), self.objective.width))
        weights[:, self.p] = self.constant
        return weights

    def examples(self, buffer: Buffer) -> tuple[Examples, np.ndarray]:
        """The rows that have a weight, whose mean is 1, and which of them are held out."""
        _, y, weights, rows = buffer.columns
        assert y is not None
        targets = (y - self.units.center) / self.units.scale if self.loss.regresses else y[:, None]
        shares = np.ones(len(y)) if weights is None else weights / self.mean_weight
        examples = Examples(
            buffer.codes, buffer.places, targets.astype(np.float32), shares.astype(np.float32)
        )
        held = self.holdout.mask(rows)
        return (examples, held) if shares.all() else (examples.take(shares > 0), held[shares > 0])

    def judges(self, examples: Examples, held: np.ndarray) -> Examples:
        """The held-out rows. One of a rare, balanced class must not outvote all the others."""
        judges = examples.take(held)
        return judges._replace(weights=np.minimum(judges.weights, self.heaviest_judge))

    def squared_length(self, weights: np.ndarray) -> float:
        return float(np.square(weights[:, : self.p]).sum())

    def weakest_alpha(self, tally: np.ndarray) -> float:
        """The noise is a penalty itself. Far below it, less only makes far rows' scores wilder."""
        least = max(_SHARE_OF_NOISE * self.noise, _WEAKEST * self.covariance.trace)
        return least * float(curvatures(tally).mean())

    def expected_loss(self, held: np.ndarray, weights: np.ndarray) -> float:
        """Of predictions, from a tally of held-out codes: what their noise adds is taken off."""
        added = self.noise * curvatures(held).mean() * self.squared_length(weights) / 2
        return float(without_noise(mean_of(held, LOSS), added))


class Sums(NamedTuple):
    """Tallies of the rows trained on and of those held out, and the constant's on the latter.

    `held` has a tally for each of the weights that were judged. `vector` is the gradient of a
    pass, or a round's changes of the weights, each times the weight of its rows.
    """

    rows: int
    trained: np.ndarray
    held: np.ndarray
    baseline: np.ndarray
    vector: np.ndarray
    unstable: int = 0

    @classmethod
    def empty(cls, outputs: int) -> Self:
        tally = new_tally(outputs)
        return cls(0, tally, tally[None], tally, np.zeros(()))

    @property
    def weight(self) -> float:
        return float(self.trained[WEIGHT, 0])


def add_sums(*parts: Sums) -> Sums:
    return Sums(*(sum(column[1:], column[0]) for column in zip(*parts, strict=True)))


def added_to_few(graph: Graph, parts: list[TaskRef]) -> list[TaskRef]:
    """By a tree, to so few sums that one task can take them however many workers there are."""
    while len(parts) > _FAN_IN:
        parts = [
            graph.add(add_sums, *parts[i : i + _FAN_IN]) for i in range(0, len(parts), _FAN_IN)
        ]
    return parts
