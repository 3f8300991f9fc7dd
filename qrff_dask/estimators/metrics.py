"""A model's scores on labelled rows, from one pass in bounded memory.

Each block of predictions gives a few sums, which are merged in a tree.
"""

import math
import operator
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.base import is_classifier

from qrff_dask import limits
from qrff_dask.aliases import Array, Data, Description, Values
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

_BLOCK_ROWS = 2**20
_MAX_EXAMPLES = 10
_MAX_CONFUSION_CLASSES = 10
_MAX_ROC_CLASSES = 128
_MAX_ROC_SCORES = 2**19  # So many distinct scores are kept, over all classes.
_MIN_PROBABILITY = np.finfo(np.float64).eps  # scikit-learn's log_loss clips at the same value.


def score_model(model: Any, X: Data, y: Values = None, sample_weight: Values = None) -> Description:
    """Return a classifier's accuracy or a regressor's R², with what the same pass gives besides."""
    predicted, data = _predict(model, model.predict, X, y, sample_weight)
    n, shape = len(data.X), predicted.shape[1:]
    if not is_classifier(model):
        return _sum_blocks(_Residuals.from_block, predicted, data, shape).scores(n)
    summarize = partial(_ClassSums.from_labels, model.classes_)
    return _sum_blocks(summarize, predicted, data, shape).scores(n, model.classes_)


def classifier_report(model: Any, X: Data) -> Description:
    """Return all that `qrff evaluate` prints. A measure that does not apply is None."""
    scores, data = _predict(model, model.decision_function, X, None, None)
    n, classes, schema = len(data.X), model.classes_, map_of(model).schema
    calibrated = hasattr(model, "predict_proba")
    sums = _sum_blocks(partial(_ClassSums.from_scores, classes, calibrated), scores, data, ())
    basic, present = sums.scores(n, classes), sums.weights > 0

    recalls = (sums.right[present] / sums.weights[present]).sum()
    labels = present.sum() + len(sums.unseen)
    all_counted = sums.unseen.total() == sums.unseen_rows
    areas = [area for counts in sums.roc_counts if (area := counts.area()) is not None]
    names = list(map(str, schema.format_labels(classes) if schema else classes))
    confusion = (dict(zip(names, row, strict=True)) for row in sums.confusion.tolist())
    return {
        "rows": basic.pop("rows"),
        "accuracy": basic.pop("accuracy"),
        "baseline": float(max([sums.weights.max(), *sums.unseen.values()]) / n),
        "balanced_accuracy": float(recalls / labels) if all_counted else None,
        # A label that the model never saw has no probability, and so an infinite loss.
        "log_loss": sums.log_loss / n if calibrated and not sums.unseen else None,
        "roc_auc": float(np.mean(areas)) if areas else None,
        **basic,
        "confusion": dict(zip(names, confusion, strict=True)) if sums.confusion.size else None,
    }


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
    return method(data if store is None else X), data


def _sum_blocks(
    summarize: Callable[..., Any], predicted: Array, data: Dataset, shape: tuple[int, ...]
) -> Any:
    """Add up `summarize(predictions, y, weights, first_row)` over all the blocks."""
    assert data.y is not None
    if math.prod(shape) != math.prod(data.y.row_shape):
        raise InputError(f"The model predicts rows of shape {shape}, but y has {data.y.row_shape}.")
    outputs = aligned_rows(predicted, len(data.X), "the prediction")
    graph = graph_over(outputs, data.y, data.weights)
    calls = [
        (size, (block, *lazy_slices(first, first + size, data.y, data.weights), first))
        for size, first, block in outputs.blocks_within_chunks(_BLOCK_ROWS)
    ]
    with Stage("score", len(data.X)) as stage:
        (sums,) = graph.compute([graph.fold(summarize, calls, operator.add)], stage)
    if not sums.weight:
        raise InputError(NO_WEIGHT)
    return sums


@dataclass(frozen=True)
class _Residuals:
    """Weighted sums for each target: of squares about its `mean`, and of the errors."""

    weight: float
    mean: np.ndarray
    spread: np.ndarray
    squared: np.ndarray
    absolute: np.ndarray

    @classmethod
    def from_block(
        cls, predicted: np.ndarray, y: np.ndarray, weights: np.ndarray | None, first: int
    ) -> Self:
        y, weights = Quantities(y.shape[1:]).check(y, weights, first)
        weights = np.ones(len(y)) if weights is None else weights
        errors = y - predicted.reshape(y.shape)
        mean = y[0] + weights @ (y - y[0]) / (weights.sum() or 1)
        spread = weights @ (y - mean) ** 2
        return cls(weights.sum(), mean, spread, weights @ errors**2, weights @ np.abs(errors))

    def __add__(self, other: Self) -> "_Residuals":
        weight, gap = self.weight + other.weight, other.mean - self.mean
        share = other.weight / (weight or 1)
        return _Residuals(
            weight=weight,
            mean=self.mean + share * gap if self.weight else other.mean,
            spread=self.spread + other.spread + self.weight * share * gap**2,
            squared=self.squared + other.squared,
            absolute=self.absolute + other.absolute,
        )

    def scores(self, rows: int) -> Description:
        """Average the scores of the targets. `baseline` is the RMSE of predicting their mean."""
        varies = self.spread > 0
        r2 = np.where(
            varies, 1 - self.squared / np.where(varies, self.spread, 1), self.squared == 0
        )
        return {
            "rows": rows,
            "rmse": math.sqrt(self.squared.mean() / self.weight),
            "baseline": math.sqrt(self.spread.mean() / self.weight),
            "mae": float(self.absolute.mean() / self.weight),
            "r2": float(r2.mean()),
        }


@dataclass
class _ClassSums:
    """Sums over some rows, whose total `weight` is split by true class in `weights` and `right`.

    `unseen` counts the commonest labels that are of no class. `confusion` is empty for many
    classes, and `roc_counts` where no ROC curve applies.
    """

    weight: float
    weights: np.ndarray
    right: np.ndarray
    unseen_rows: int
    unseen: Counter
    confusion: np.ndarray
    log_loss: float = 0.0
    roc_counts: Sequence[RocCounts] = ()

    @classmethod
    def from_labels(
        cls,
        classes: np.ndarray,
        predicted: np.ndarray,
        y: np.ndarray,
        weights: np.ndarray | None,
        first: int,
    ) -> Self:
        require_present(y, first)
        k, y, weights = len(classes), y.ravel(), checked_weights(weights, first)
        true, weights = find_labels(y, classes), np.ones(len(y)) if weights is None else weights
        known = true >= 0
        right = known & (classes[true] == predicted)
        return cls(
            weight=weights.sum(),
            weights=np.bincount(true[known], weights[known], k),
            right=np.bincount(true[right], weights[right], k),
            unseen_rows=int(np.sum(~known)),
            unseen=_commonest(Counter(y[~known].tolist())),
            confusion=np.empty((0, 0), int),
        )

    @classmethod
    def from_scores(
        cls,
        classes: np.ndarray,
        calibrated: bool,
        scores: np.ndarray,
        y: np.ndarray,
        _: None,
        first: int,
    ) -> Self:
        k, scores = len(classes), scores.reshape(len(scores), -1)
        predicted = predicted_indices(scores)
        sums = cls.from_labels(classes, classes[predicted], y, None, first)
        true, ranked = find_labels(y.ravel(), classes), {1: scores[:, 0]} if k == 2 else {}
        if k <= _MAX_CONFUSION_CLASSES:
            cells = (true * k + predicted)[true >= 0]
            sums.confusion = np.bincount(cells, minlength=k * k).reshape(k, k)
        if calibrated:
            shares = LogLoss().inverse_link(scores)
            own = shares[true >= 0, true[true >= 0]].clip(_MIN_PROBABILITY, 1 - _MIN_PROBABILITY)
            sums.log_loss = float(-np.log(own).sum())
            if 2 < k <= _MAX_ROC_CLASSES:
                # Log odds keep the probabilities' order, and keep those near 1 apart.
                with np.errstate(divide="ignore"):
                    ranked = dict(enumerate((np.log(shares) - np.log1p(-shares)).T))
        size = _MAX_ROC_SCORES // max(1, len(ranked))
        sums.roc_counts = [RocCounts.from_scores(ranked[i], true == i, size) for i in ranked]
        return sums

    def __add__(self, other: Self) -> "_ClassSums":
        return _ClassSums(
            weight=self.weight + other.weight,
            weights=self.weights + other.weights,
            right=self.right + other.right,
            unseen_rows=self.unseen_rows + other.unseen_rows,
            unseen=_commonest(self.unseen + other.unseen),
            confusion=self.confusion + other.confusion,
            log_loss=self.log_loss + other.log_loss,
            roc_counts=list(map(RocCounts.merged, self.roc_counts, other.roc_counts)),
        )

    def scores(self, rows: int, classes: np.ndarray) -> Description:
        examples = plain_labels(sorted(self.unseen, key=str)[:_MAX_EXAMPLES])
        if self.unseen_rows == rows:
            raise InputError(
                f"None of the labels, such as {examples[:3]}, is among the model's classes, such "
                f"as {classes[:3].tolist()}. Check the target column and how its labels are spelt."
            )
        return {
            "rows": rows,
            "accuracy": float(self.right.sum() / self.weight),
            "unseen_label_rows": self.unseen_rows,
            "unseen_labels": examples,
        }


def _commonest(counts: Counter) -> Counter:
    return Counter(dict(counts.most_common(limits.CLASSES)))
