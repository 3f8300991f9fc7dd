"""The rows that a map is learned from, in the compact form that the steps read."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from qrff_dask.columns.kinds.base import Column
from qrff_dask.data.digests import digest
from qrff_dask.losses import Loss, TargetScaler
from qrff_dask.maps.learned.variables import Variables
from qrff_dask.native.hashing import Matrix

_SCREENED_CLASSES = 32  # If there are too many columns, the commonest classes rank them.
_SHARE_ROWS = 2**12


class RawSample(NamedTuple):
    """Sampled rows as they were drawn, with their weights and their `numbers` in the input.

    `values` are rows of X, or a table's `compact_columns`. `y` has the indices of the classes, or
    float64 quantities (rows, outputs).
    """

    values: Matrix
    y: np.ndarray
    weights: np.ndarray
    is_validation: np.ndarray
    numbers: np.ndarray

    def digest(self) -> str:
        """Return a digest, by which a rerun knows that it would learn from the same rows."""
        X = self.values
        parts = [X] if isinstance(X, np.ndarray) else [X.data, X.indices.astype(int), X.shape]
        return digest(*parts, self.y, self.weights, self.is_validation)


@dataclass(frozen=True, eq=False, kw_only=True)
class LearningSample:
    """A sample that is ready for training.

    Attributes
    ----------
    positions
        Each row's position in each variable's table.
    shares
        The share of the rows at each row of the joined table.
    targets, constant
        The targets as `loss` takes them, and the best constant scores, both in scaled units.
    weights
        The rows' weights, whose mean is 1.
    training, validation
        The indices of the rows that shape the map, and of those that choose among its checkpoints.
    """

    variables: Variables
    positions: np.ndarray
    shares: np.ndarray
    loss: Loss
    scaler: TargetScaler
    targets: np.ndarray
    constant: np.ndarray
    weights: np.ndarray
    training: np.ndarray
    validation: np.ndarray

    @classmethod
    def from_raw(
        cls, raw: RawSample, columns: Sequence[Column] | None, loss: Loss, outputs: int
    ) -> Self:
        """`columns` are the table's, or None if the sample has rows of X."""
        values, y, weights, is_validation, _ = raw
        scaler = loss.fit_scaler(y, weights, outputs)
        targets = loss.scaled_targets(y, scaler)
        if columns:
            variables = Variables.from_table(values, columns)
        elif loss.task == "classify":
            commonest = np.argsort(-np.bincount(y), kind="stable")[:_SCREENED_CLASSES]
            variables = Variables.from_matrix(values, (y[:, None] == commonest).astype(np.float32))
        else:
            variables = Variables.from_matrix(values, targets)

        positions = variables.positions(values)
        few = np.rint(positions[:: -(-len(y) // _SHARE_ROWS)] * variables.steps).astype(np.int64)
        table_rows = (few + variables.row_starts[:-1]).ravel()
        counts = np.bincount(table_rows, minlength=variables.row_starts[-1])

        training, validation = np.flatnonzero(~is_validation), np.flatnonzero(is_validation)
        if not (len(training) and len(validation)):  # A few rows must serve as both.
            training = validation = np.arange(len(y))
        return cls(
            variables=variables,
            positions=positions,
            shares=(counts / len(few)).astype(np.float32),
            loss=loss,
            scaler=scaler,
            targets=targets,
            constant=loss.best_constant(y[training], weights[training], outputs),
            weights=(weights / weights.mean()).astype(np.float32),
            training=training,
            validation=validation,
        )

    @property
    def outputs(self) -> int:
        return len(self.constant)
