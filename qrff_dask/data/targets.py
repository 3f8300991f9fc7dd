"""What a fit is asked to predict: classes or quantities, with the weights of their rows."""

import math
from dataclasses import dataclass
from typing import Any, Self, TypeAlias

import numpy as np

from qrff_dask.aliases import Values
from qrff_dask.columns.targets import are_classes
from qrff_dask.data.checks import RowNumbers, as_numbers, require_finite
from qrff_dask.data.dataset import Dataset
from qrff_dask.data.labels import find_labels, label_indices, label_totals
from qrff_dask.data.sampler import rows_at
from qrff_dask.engine.events import Stage
from qrff_dask.engine.rows import Rows, graph_over
from qrff_dask.errors import InputError, real_number, warn

TASKS = ("classify", "regress")
NO_WEIGHT = "Every sample_weight is zero. At least one row must have a positive weight."
_BLOCK_ROWS = 2**20
_PEEKED_ROWS = 1000

ClassWeight: TypeAlias = dict[Any, float] | str | None
Checked: TypeAlias = tuple[np.ndarray, np.ndarray | None]
"""The targets of some rows in the form that solvers take, and the rows' weights if any."""


@dataclass(frozen=True)
class Classes:
    """The sorted `labels` of a classifier, with any weights of the classes.

    `mean_weight` is the mean of the rows' weights, those of their classes included.
    """

    labels: np.ndarray
    class_weights: np.ndarray | None = None
    mean_weight: float = 1.0

    @classmethod
    def from_data(cls, data: Dataset, class_weight: ClassWeight, known: Values = None) -> Self:
        """Describe the classes of `data.y`. Unless they are `known`, this takes a pass over y."""
        assert data.y is not None
        require_one_label(data.y)
        if data.y.row_shape:
            from sklearn.exceptions import DataConversionWarning

            message = "A column-vector y was passed when a 1d array was expected. Use y.ravel()."
            warn(message, DataConversionWarning)
        known = data.labels if known is None else known
        if known is not None and class_weight is None:
            return cls(_sorted_labels(known, data.y.dtype), None, mean_weight(data))
        totals = label_totals(data.y, data.weights)
        labels = _sorted_labels(totals.index if known is None else known, data.y.dtype)
        if class_weight is None:
            return cls(labels, None, mean_weight(data))
        indices = find_labels(totals.index.to_numpy(), labels)
        sums = np.bincount(indices[indices >= 0], totals.to_numpy()[indices >= 0], len(labels))
        weights = _class_weights(class_weight, labels, sums)
        if not sums @ weights > 0:
            raise InputError(NO_WEIGHT)
        return cls(labels, weights, float(sums @ weights) / len(data.X))

    @property
    def outputs(self) -> int:
        """There is an output for each class. With two classes, only the second has one."""
        return 1 if len(self.labels) == 2 else len(self.labels)

    def check(self, y: np.ndarray, weights: np.ndarray | None, rows: RowNumbers) -> Checked:
        """Return the index of each row's class, and its weight times that of its class."""
        indices = label_indices(y.ravel(), self.labels, rows)
        weights = checked_weights(weights, rows)
        if self.class_weights is not None:
            weights = self.class_weights[indices] * (1 if weights is None else weights)
        return indices, weights

    def matrix(self, indices: np.ndarray) -> np.ndarray:
        """Return the targets of least squares: a column of ±1 for each output."""
        classes = np.arange(len(self.labels))[-self.outputs :]
        return np.where(indices[:, None] == classes, 1.0, -1.0)


@dataclass(frozen=True)
class Quantities:
    """The numeric targets of a regressor. `shape` is that of one row of y."""

    shape: tuple[int, ...]
    mean_weight: float = 1.0

    @classmethod
    def from_data(cls, data: Dataset) -> Self:
        assert data.y is not None
        return cls(data.y.row_shape, mean_weight(data))

    @property
    def outputs(self) -> int:
        return math.prod(self.shape)

    def check(self, y: np.ndarray, weights: np.ndarray | None, rows: RowNumbers) -> Checked:
        """Return y as finite float64 (rows, outputs), and the weights."""
        y = as_numbers(y, "A regressor's y").astype(np.float64)
        require_finite(y, rows, "y")
        return y.reshape(len(y), self.outputs), checked_weights(weights, rows)

    def matrix(self, y: np.ndarray) -> np.ndarray:
        return y


Targets: TypeAlias = Classes | Quantities


def infer_task(y: Rows) -> str:
    """Return the task by the rule for files: text, or a few whole numbers, are classes."""
    if y.row_shape not in ((), (1,)):
        return "regress"
    # The first rows show most quantities, which spares counting the values of all.
    (first,) = rows_at([y], np.arange(min(len(y), _PEEKED_ROWS)))
    if first.dtype.kind == "f" and (np.floor(first) < first).any():
        return "regress"
    try:
        labels = list(label_totals(y).index)
    except InputError:  # There are too many values for classes. Training reports any other fault.
        return "regress"
    if not isinstance(labels[0], int | float | np.number):
        return "classify"
    whole = all(label == int(label) for label in labels)
    return "classify" if whole and are_classes(labels, len(y)) else "regress"


def require_one_label(y: Rows) -> None:
    if y.row_shape not in ((), (1,)):
        raise InputError(f"A classifier takes one label a row, got y of shape {y.row_shape}.")


def require_classes(labels: list) -> None:
    """Refuse distinct labels that are too few, or that are fractions and so quantities."""
    if fractions := [label for label in labels if isinstance(label, float) and label % 1]:
        raise InputError(
            f"Unknown label type: y is continuous, with values such as {fractions[0]:g}. Use a "
            "regressor (task='regress', --task regress), or pass the labels as text."
        )
    if len(labels) < 2:
        raise InputError(f"y has one class, {labels[0]!r}. A classifier needs two or more.")


def _sorted_labels(values: Values, dtype: np.dtype) -> np.ndarray:
    """Return the distinct values in order, with y's dtype if that can hold them."""
    distinct = sorted(set(np.asarray(values).tolist()))
    require_classes(distinct)
    labels = np.array(distinct)
    if {labels.dtype.kind, dtype.kind} <= set("biuf") and (labels.astype(dtype) == labels).all():
        return labels.astype(dtype)
    return labels


def _class_weights(class_weight: ClassWeight, labels: np.ndarray, sums: np.ndarray) -> np.ndarray:
    """Return a weight for each label. `sums` has the total weight of each label's rows."""
    if isinstance(class_weight, str) and class_weight == "balanced":
        return sums.sum() / np.count_nonzero(sums) / np.where(sums > 0, sums, np.inf)
    if not isinstance(class_weight, dict):
        raise InputError(f"class_weight must be 'balanced', a dict or None, got {class_weight!r}.")
    keys = np.fromiter(class_weight, object)
    indices = find_labels(keys, labels)
    named = dict(zip(indices.tolist(), class_weight.values(), strict=True))
    if -1 in named and len(named) <= len(labels):
        unknown = sorted(keys[indices < 0].tolist(), key=str)
        raise InputError(f"class_weight names {unknown}, which are not in y.")
    weights = [named.get(index, 1) for index in range(len(labels))]
    return np.array([real_number("each class_weight", w, 0, or_low=True) for w in weights])


def checked_weights(weights: np.ndarray | None, rows: RowNumbers) -> np.ndarray | None:
    """Return the weights as float64, if they are finite and not negative."""
    if weights is None:
        return None
    weights = as_numbers(weights, "sample_weight").astype(np.float64)
    require_finite(weights, rows, "sample_weight")
    if (weights < 0).any():
        raise InputError(f"sample_weight must not be negative, got {weights.min():g}.")
    return weights


def mean_weight(data: Dataset) -> float:
    """Check all the weights in one pass, and return their mean."""
    if data.weights is None:
        return 1.0
    graph, blocks = graph_over(data.weights), data.weights.blocks(_BLOCK_ROWS)
    sums = [
        graph.add(_sum_weights, block.data, block.first_row, count=block.size) for block in blocks
    ]
    with Stage("sum weights", len(data.X)) as stage:
        total = sum(graph.compute(sums, stage))
    if not total:
        raise InputError(NO_WEIGHT)
    return total / len(data.X)


def _sum_weights(weights: np.ndarray, first_row: int) -> float:
    return float(np.sum(checked_weights(weights, first_row)))  # type: ignore[arg-type]
