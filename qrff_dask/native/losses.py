"""How compiled loops call a loss, and the sums that they keep of it.

Each loss in `qrff_dask.losses` compiles one small function for a single row. The training loops
take its address, so they are compiled once and know nothing of any particular loss.
"""

from dataclasses import dataclass
from typing import Any, Self, TypeAlias

import numpy as np
from numba import types

from qrff_dask.native.arrays import Doubles2D, Floats, Floats2D, Out
from qrff_dask.native.jit import (
    address_of,
    call_address,
    callback,
    inline,
    loop,
)

Pointer: TypeAlias = Any
"""In compiled code, the address of one row's entries. It is indexed like an array."""

_FLOATS = types.CPointer(types.float32)
_RESULTS = types.CPointer(types.UniTuple(types.float64, 4))
row_loss = callback(_FLOATS, _FLOATS, types.int64, types.float64, _RESULTS)
"""The decorator that compiles a loss's `row` function, which `Loss.row` describes."""

CompiledLoss = tuple[int, float, float, Out[Doubles2D]]
"""The address of a row function, its parameter, its `loss_cap`, and room for its results."""

# The rows of `LossTotals.sums`.
_WEIGHT, _LOSS, _OUTLIER_LOSS, _ERROR, _CURVATURE = range(5)


@dataclass(frozen=True)
class LossTotals:
    """Weighted sums over some rows, as float64 (5, outputs). The properties give their means."""

    sums: np.ndarray

    @classmethod
    def zeros(cls, outputs: int) -> Self:
        return cls(np.zeros((5, outputs)))

    def __add__(self, other: Self) -> Self:
        return type(self)(self.sums + other.sums)

    @property
    def weight(self) -> float:
        """The total weight of the rows."""
        return float(self.sums[_WEIGHT, 0])

    @property
    def loss(self) -> float:
        """The mean loss, which is the function that the gradients belong to."""
        return self.robust_loss + self.outlier_loss

    @property
    def robust_loss(self) -> float:
        """The mean loss up to `Loss.loss_cap`. What lies beyond it is the `outlier_loss`."""
        return float(self._means(_LOSS).sum())

    @property
    def outlier_loss(self) -> float:
        return float(self._means(_OUTLIER_LOSS).sum())

    @property
    def errors(self) -> np.ndarray:
        """Each output's mean squared error. For a classifier they sum to the error rate."""
        return self._means(_ERROR)

    @property
    def curvatures(self) -> np.ndarray:
        """The mean second derivative of the loss in each output's score."""
        return self._means(_CURVATURE)

    def _means(self, row: int) -> np.ndarray:
        return self.sums[row] / (self.weight or 1)


@inline
def add_row_loss(
    loss: CompiledLoss,
    scores: np.ndarray,
    score_row: int,
    targets: np.ndarray,
    target_row: int,
    weight: float,
    sums: np.ndarray,
) -> float:
    """Add one row to the `sums` of a `LossTotals`, and return its largest second derivative.

    `row_gradient` then gives its gradient.
    """
    address, parameter, cap, results = loss
    outputs = scores.shape[1]
    own_scores = address_of(scores, score_row * outputs)
    own_targets = address_of(targets, target_row * targets.shape[1])
    call_address(address, (own_scores, own_targets, outputs, parameter, address_of(results, 0)))
    capped = beyond = largest = 0.0
    for k in range(outputs):
        value, curvature, error = results[k, 0], results[k, 2], results[k, 3]
        if value:  # A softmax has its whole loss in one output.
            capped += min(value, cap)
            beyond += max(value - cap, 0.0)
        largest = max(largest, curvature)
        sums[_ERROR, k] += weight * error
        sums[_CURVATURE, k] += weight * curvature
    sums[_WEIGHT, 0] += weight
    sums[_LOSS, 0] += weight * capped
    sums[_OUTLIER_LOSS, 0] += weight * beyond
    return largest


@inline
def row_gradient(loss: CompiledLoss, k: int) -> float:
    """Return the unweighted gradient, in the score k, of the row that was added last."""
    return loss[3][k, 1]


@loop
def add_losses(
    loss: CompiledLoss,
    scores: Floats2D,
    targets: Floats2D,
    weights: Floats,
    gradients: Out[Floats2D],
    sums: Out[Doubles2D],
) -> None:
    """Add all rows to `sums`, and write their weighted gradients unless `gradients` is empty.

    A single row of `scores` serves for every row of `targets`.
    """
    for r in range(len(targets)):
        add_row_loss(loss, scores, min(r, len(scores) - 1), targets, r, weights[r], sums)
        if len(gradients):
            for k in range(scores.shape[1]):
                gradients[r, k] = weights[r] * row_gradient(loss, k)
