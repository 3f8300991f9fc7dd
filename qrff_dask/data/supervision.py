"""What targets and weights ask for: the task, and weights that are fit to use."""

import numpy as np

from qrff_dask.columns.targets import are_classes
from qrff_dask.data.checks import as_numbers, require_finite
from qrff_dask.data.labels import label_totals
from qrff_dask.engine.rows import Rows
from qrff_dask.errors import InputError

TASKS = ("classify", "regress")
NO_WEIGHT = "Every sample_weight is zero. At least one row must have a positive weight."


def infer_task(y: Rows) -> str:
    """By the rule that holds for files: all but numbers, or a few whole numbers, are classes."""
    if y.tail not in ((), (1,)):
        return "regress"
    try:
        labels = list(label_totals(y).index)
    except InputError:  # Too many distinct values for classes. Training reports any other fault.
        return "regress"
    if not isinstance(labels[0], int | float | np.number):
        return "classify"
    whole = all(label == int(label) for label in labels)
    return "classify" if whole and are_classes(labels, len(y)) else "regress"


def require_one_label(y: Rows) -> None:
    if y.tail not in ((), (1,)):
        raise InputError(f"A classifier takes one label a row, got y of shape {y.tail}.")


def require_classes(labels: list) -> None:
    """Refuse distinct labels, as Python's own values, that are too few or are quantities."""
    if fractions := [label for label in labels if isinstance(label, float) and label % 1]:
        raise InputError(
            f"Unknown label type: y is continuous, with values such as {fractions[0]:g}. Use a "
            "regressor (task='regress', --task regress), or pass the labels as text."
        )
    if len(labels) < 2:
        raise InputError(f"y has one class, {labels[0]!r}. A classifier needs two or more.")


def checked_weights(weights: np.ndarray | None, rows: int | np.ndarray) -> np.ndarray | None:
    """`rows` is the number of the first row, or that of each."""
    if weights is None:
        return None
    weights = as_numbers(weights, "sample_weight").astype(np.float64)
    require_finite(weights, rows, "sample_weight")
    if (weights < 0).any():
        raise InputError(f"sample_weight must not be negative, got {weights.min():g}.")
    return weights
