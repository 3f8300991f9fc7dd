"""A model's scores on labelled rows, from one pass in bounded memory.

Each block of predictions gives a few sums, which are merged in a tree.
"""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Self, TypeVar

import numpy as np
from sklearn.base import is_classifier

from qrff_dask import limits
from qrff_dask.aliases import Array, Data, Description, Json, Values
from qrff_dask.data.dataset import Dataset
from qrff_dask.data.labels import find_labels, plain_labels, require_present
from qrff_dask.data.targets import NO_WEIGHT, Quantities, checked_weights
from qrff_dask.engine.events import Stage
from qrff_dask.engine.inputs import aligned_rows
from qrff_dask.engine.rows import graph_over, lazy_slices
from qrff_dask.errors import InputError
from qrff_dask.estimators.roc import RocCounts
from qrff_dask.estimators.saved import predicted_indices
from qrff_dask.losses import LogLoss
from qrff_dask.maps.feature_map import map_of
from qrff_dask.passes.features import read_input, require_y

Sums = TypeVar("Sums")

_BLOCK_ROWS = 2**20
_MAX_EXAMPLES = 10
_MAX_CONFUSION_CLASSES = 10
_MAX_ROC_CLASSES = 128
_MAX_ROC_SCORES = 2**19  # So many distinct scores are kept, over all classes.
_MIN_PROBABILITY = np.finfo(np.float64).eps  # scikit-learn's log_loss clips at the same value.


def score_model(model: Any, X: Data, y: Values = None, sample_weight: Values = None) -> Description:
    """Return a classifier's accuracy or a regressor's R², with what the same pass gives besides."""
    predicted, data = _predict(model, model.predict, X, y, sample_weight)
    if not is_classifier(model):
        return _regression_scores(predicted, data)
    summarize = partial(_block_accuracy, model.classes_)
    sums = _sum_blocks(summarize, _Accuracy.merged, predicted, data, predicted.shape[1:])
    return sums.scores(len(data.X), model.classes_)


def unseen_labels_warning(scores: Description) -> str | None:
    """Return a warning if some rows had labels that are none of the model's classes."""
    if not scores.get("unseen_label_rows"):
        return None
    return (
        f"{scores['unseen_label_rows']:,} rows have labels that the model never saw, such as "
        f"{scores['unseen_labels']}. They count as wrong."
    )


def _predict(
    model: Any, method: Callable[[Data], Array], X: Data, y: Values, weights: Values
) -> tuple[Array, Dataset]:
    """Pair X with its targets first, so that the predictions are of the rows in that order."""
    data, store = read_input(X, y, weights, map_of(model), needs_y=True)
    require_y(data)
    return method(data.X if store is None else X), data


def _sum_blocks(
    summarize: Callable[..., Sums],
    merge: Callable[[Sums, Sums], Sums],
    predicted: Array,
    data: Dataset,
    target_shape: tuple[int, ...],
) -> Sums:
    """Merge `summarize(predictions, targets, weights, first_row)` over all the blocks."""
    assert data.y is not None
    if math.prod(target_shape) != math.prod(data.y.row_shape):
        raise InputError(
            f"The model predicts rows of shape {target_shape}, but y has {data.y.row_shape}."
        )
    outputs = aligned_rows(predicted, len(data.X), "the prediction")
    graph = graph_over(outputs, data.y, data.weights)
    calls = []
    for size, first, block in outputs.blocks_within_chunks(_BLOCK_ROWS):
        beside = lazy_slices(first, first + size, data.y, data.weights)
        calls.append((size, (block, *beside, first)))
    with Stage("score", len(data.X)) as stage:
        return graph.compute([graph.fold(summarize, calls, merge)], stage)[0]


def _weights(weights: np.ndarray | None, rows: int, first_row: int) -> np.ndarray:
    checked = checked_weights(weights, first_row)
    return np.ones(rows) if checked is None else checked


@dataclass(frozen=True)
class _Accuracy:
    """The weight of all rows and of the right ones, and the rows whose label is of no class."""

    weight: float
    right: float
    unseen_rows: int
    examples: list[Json]

    @classmethod
    def from_rows(
        cls, indices: np.ndarray, right: np.ndarray, y: np.ndarray, weights: np.ndarray
    ) -> Self:
        unseen = y[indices < 0].tolist()
        return cls(weights.sum(), weights @ right, len(unseen), _examples(unseen))

    def merged(self, other: Self) -> "_Accuracy":
        return _Accuracy(
            weight=self.weight + other.weight,
            right=self.right + other.right,
            unseen_rows=self.unseen_rows + other.unseen_rows,
            examples=_examples(self.examples + other.examples),
        )

    def scores(self, rows: int, classes: np.ndarray) -> Description:
        if not self.weight:
            raise InputError(NO_WEIGHT)
        if self.unseen_rows == rows:
            raise InputError(
                f"None of the labels, such as {self.examples[:3]}, is among the model's classes, "
                f"such as {classes[:3].tolist()}. Check the target column and how its labels are "
                "spelt."
            )
        return {
            "rows": rows,
            "accuracy": float(self.right / self.weight),
            "unseen_label_rows": self.unseen_rows,
            "unseen_labels": self.examples,
        }


def _class_indices(y: np.ndarray, classes: np.ndarray, first_row: int) -> np.ndarray:
    """Return the index of each label in `classes`, or −1."""
    require_present(y, first_row)
    return find_labels(y, classes)


def _examples(labels: list[Json]) -> list[Json]:
    return plain_labels(sorted(set(labels), key=str)[:_MAX_EXAMPLES])


def _block_accuracy(
    classes: np.ndarray,
    predicted: np.ndarray,
    y: np.ndarray,
    weights: np.ndarray | None,
    first: int,
) -> _Accuracy:
    y = y.ravel()
    indices = _class_indices(y, classes, first)
    right = (indices >= 0) & (classes[indices] == predicted)
    return _Accuracy.from_rows(indices, right, y, _weights(weights, len(y), first))


@dataclass(frozen=True)
class _Residuals:
    """Weighted sums for each target: of squares about its `mean`, and of the errors."""

    weight: float
    mean: np.ndarray
    spread: np.ndarray
    squared: np.ndarray
    absolute: np.ndarray

    def merged(self, other: Self) -> "_Residuals":
        weight, gap = self.weight + other.weight, other.mean - self.mean
        share = other.weight / (weight or 1)
        return _Residuals(
            weight=weight,
            mean=self.mean + share * gap if self.weight else other.mean,
            spread=self.spread + other.spread + self.weight * share * gap**2,
            squared=self.squared + other.squared,
            absolute=self.absolute + other.absolute,
        )


def _regression_scores(predicted: Array, data: Dataset) -> Description:
    """Average the scores of the targets. `baseline` is the RMSE of predicting their mean."""
    sums = _sum_blocks(_block_residuals, _Residuals.merged, predicted, data, predicted.shape[1:])
    if not sums.weight:
        raise InputError(NO_WEIGHT)
    varies = sums.spread > 0
    r2 = np.where(varies, 1 - sums.squared / np.where(varies, sums.spread, 1), sums.squared == 0)
    return {
        "rows": len(data.X),
        "rmse": math.sqrt(sums.squared.mean() / sums.weight),
        "baseline": math.sqrt(sums.spread.mean() / sums.weight),
        "mae": float(sums.absolute.mean() / sums.weight),
        "r2": float(r2.mean()),
    }


def _block_residuals(
    predicted: np.ndarray, y: np.ndarray, given_weights: np.ndarray | None, first: int
) -> _Residuals:
    y, _ = Quantities(y.shape[1:]).check(y, None, first)
    weights, errors = _weights(given_weights, len(y), first), y - predicted.reshape(y.shape)
    mean = y[0] + weights @ (y - y[0]) / (weights.sum() or 1)
    return _Residuals(
        weight=weights.sum(),
        mean=mean,
        spread=weights @ (y - mean) ** 2,
        squared=weights @ errors**2,
        absolute=weights @ np.abs(errors),
    )


@dataclass(frozen=True)
class _ClassSums:
    """Sums over some rows. `rows` and `right` go by class, and `unseen` counts other labels.

    `confusion` is empty for many classes, and `roc_counts` where no ROC curve applies.
    """

    accuracy: _Accuracy
    rows: np.ndarray
    right: np.ndarray
    unseen: Counter
    confusion: np.ndarray
    log_loss: float
    roc_counts: list[RocCounts]

    def merged(self, other: Self) -> "_ClassSums":
        return _ClassSums(
            accuracy=self.accuracy.merged(other.accuracy),
            rows=self.rows + other.rows,
            right=self.right + other.right,
            unseen=_bounded(self.unseen + other.unseen),
            confusion=self.confusion + other.confusion,
            log_loss=self.log_loss + other.log_loss,
            roc_counts=[
                a.merged(b) for a, b in zip(self.roc_counts, other.roc_counts, strict=True)
            ],
        )


def classifier_report(model: Any, X: Data) -> Description:
    """Return all that `qrff evaluate` prints. A measure that does not apply is None."""
    scores, data = _predict(model, model.decision_function, X, None, None)
    fitted, classes = map_of(model), model.classes_
    calibrated = hasattr(model, "predict_proba")
    summarize = partial(_block_class_sums, classes, calibrated)
    totals = _sum_blocks(summarize, _ClassSums.merged, scores, data, target_shape=())
    basic, present = totals.accuracy.scores(len(data.X), classes), totals.rows > 0

    labels = int(present.sum()) + len(totals.unseen)
    recalls = (totals.right[present] / totals.rows[present]).sum()
    all_counted = totals.unseen.total() == basic["unseen_label_rows"]
    areas = [area for counts in totals.roc_counts if (area := counts.area()) is not None]
    names = fitted.schema.format_labels(classes) if fitted.schema else classes
    return {
        "rows": basic.pop("rows"),
        "accuracy": basic.pop("accuracy"),
        "baseline": float(max([totals.rows.max(), *totals.unseen.values()]) / len(data.X)),
        "balanced_accuracy": float(recalls / labels) if all_counted else None,
        # A label that the model never saw has no probability, and so an infinite loss.
        "log_loss": totals.log_loss / len(data.X) if calibrated and not totals.unseen else None,
        "roc_auc": float(np.mean(areas)) if areas else None,
        **basic,
        "confusion": _confusion_table(list(map(str, names)), totals.confusion),
    }


def _confusion_table(names: list[str], confusion: np.ndarray) -> dict[str, dict[str, int]] | None:
    """Return the counts by true class, and then by predicted class."""
    rows = (dict(zip(names, row, strict=True)) for row in confusion.tolist())
    return dict(zip(names, rows, strict=True)) if confusion.size else None


def _bounded(counts: Counter) -> Counter:
    return Counter(dict(counts.most_common(limits.CLASSES)))


def _block_class_sums(
    classes: np.ndarray, calibrated: bool, scores: np.ndarray, y: np.ndarray, _: None, first: int
) -> _ClassSums:
    k, scores, y = len(classes), scores.reshape(len(scores), -1), y.ravel()
    indices, predicted = _class_indices(y, classes, first), predicted_indices(scores)
    true, guessed = indices[indices >= 0], predicted[indices >= 0]
    confusion, log_loss = np.empty((0, 0), int), 0.0
    if k <= _MAX_CONFUSION_CLASSES:
        confusion = np.bincount(true * k + guessed, minlength=k * k).reshape(k, k)
    ranked = {1: scores[:, 0]} if k == 2 else {}
    if calibrated:
        shares = LogLoss().inverse_link(scores)
        own = np.clip(shares[indices >= 0, true], _MIN_PROBABILITY, 1 - _MIN_PROBABILITY)
        log_loss = float(-np.log(own).sum())
        if 2 < k <= _MAX_ROC_CLASSES:
            # Log odds keep the probabilities' order, and keep those near 1 apart.
            with np.errstate(divide="ignore"):
                ranked = dict(enumerate((np.log(shares) - np.log1p(-shares)).T))
    return _ClassSums(
        accuracy=_Accuracy.from_rows(indices, predicted == indices, y, np.ones(len(y))),
        rows=np.bincount(true, minlength=k),
        right=np.bincount(true[true == guessed], minlength=k),
        unseen=_bounded(Counter(y[indices < 0].tolist())),
        confusion=confusion,
        log_loss=log_loss,
        roc_counts=[
            RocCounts.from_scores(values, indices == index, _MAX_ROC_SCORES // len(ranked))
            for index, values in ranked.items()
        ],
    )
