"""The response that is to be learnt, classes or quantities, in the forms that solvers fit."""

from dataclasses import dataclass

import numpy as np

from qrff_dask.data.checks import as_numbers, require_finite
from qrff_dask.data.labels import label_places
from qrff_dask.data.supervision import checked_weights

RowNumbers = int | np.ndarray
"""For messages: the number of the first row, or that of each."""

Checked = tuple[np.ndarray, np.ndarray | None]
"""The values of some rows, and any weights."""


@dataclass(frozen=True)
class Classes:
    """An output for each class; with two classes, only for the second."""

    labels: np.ndarray
    weights: np.ndarray | None = None

    @property
    def width(self) -> int:
        return 1 if len(self.labels) == 2 else len(self.labels)

    def checked(self, y: np.ndarray, weights: np.ndarray | None, rows: RowNumbers) -> Checked:
        """The class numbers, and the weights of rows and classes together."""
        places, weights = label_places(y.ravel(), self.labels, rows), checked_weights(weights, rows)
        if self.weights is not None:
            weights = self.weights[places] * (1 if weights is None else weights)
        return places, weights

    def matrix(self, places: np.ndarray) -> np.ndarray:
        """A column of ±1 for each output."""
        return np.where(places[:, None] == np.arange(len(self.labels))[-self.width :], 1.0, -1.0)


@dataclass(frozen=True)
class Quantities:
    """An output for each target."""

    width: int

    def checked(self, y: np.ndarray, weights: np.ndarray | None, rows: RowNumbers) -> Checked:
        y = as_numbers(y, "A regressor's y").astype(np.float64)
        require_finite(y, rows, "y")
        return y.reshape(len(y), self.width), checked_weights(weights, rows)

    def matrix(self, values: np.ndarray) -> np.ndarray:
        return values


Response = Classes | Quantities


def target_matrix(
    response: Response, y: np.ndarray, weights: np.ndarray | None, rows: RowNumbers
) -> Checked:
    values, weights = response.checked(y, weights, rows)
    return response.matrix(values), weights
