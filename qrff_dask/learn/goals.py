"""What is to be learnt, classes or quantities, as the matrix of targets that solvers fit."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from qrff_dask.coding.checks import as_numbers, require_finite
from qrff_dask.errors import InputError
from qrff_dask.labels import label_places


def checked_weights(weights: Any, rows: Any) -> np.ndarray | None:
    """`rows` is the number of the first row, or that of each."""
    if weights is None:
        return None
    weights = as_numbers(weights, "sample_weight").astype(np.float64)
    require_finite(weights, rows, "sample_weight")
    if (weights < 0).any():
        raise InputError(f"sample_weight must not be negative, got {weights.min():g}.")
    return weights


@dataclass(frozen=True)
class Classes:
    """A column of ±1 for each class; with two classes, only for the second."""

    labels: np.ndarray
    weights: np.ndarray | None = None

    @property
    def width(self) -> int:
        return 1 if len(self.labels) == 2 else len(self.labels)

    def checked(self, y: np.ndarray, weights: Any, rows: Any) -> tuple[np.ndarray, Any]:
        """The class numbers, and the weights of rows and classes together."""
        places, weights = label_places(y.ravel(), self.labels, rows), checked_weights(weights, rows)
        if self.weights is not None:
            weights = self.weights[places] * (1 if weights is None else weights)
        return places, weights

    def matrix(self, places: np.ndarray) -> np.ndarray:
        return np.where(places[:, None] == np.arange(len(self.labels))[-self.width :], 1.0, -1.0)


@dataclass(frozen=True)
class Quantities:
    """A column for each target, as (y − center)/scale."""

    width: int
    center: Any = 0.0
    scale: Any = 1.0

    def checked(self, y: np.ndarray, weights: Any, rows: Any) -> tuple[np.ndarray, Any]:
        y = as_numbers(y, "A regressor's y").astype(np.float64)
        require_finite(y, rows, "y")
        return y.reshape(len(y), self.width), checked_weights(weights, rows)

    def matrix(self, values: np.ndarray) -> np.ndarray:
        return (values - self.center) / self.scale


Goal = Classes | Quantities


def target_matrix(goal: Goal, y: np.ndarray, weights: Any, rows: Any) -> tuple[np.ndarray, Any]:
    values, weights = goal.checked(y, weights, rows)
    return goal.matrix(values), weights
