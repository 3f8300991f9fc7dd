"""Scores from one blockwise pass over predictions and targets."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Self, TypeVar

import numpy as np

from qrff_dask.aliases import Array, Facts, Json
from qrff_dask.data.labels import places_among, require_present
from qrff_dask.data.supervision import NO_WEIGHT, checked_weights
from qrff_dask.engine.events import Stage
from qrff_dask.engine.inputs import companion_rows
from qrff_dask.engine.rows import graph_over, pieces
from qrff_dask.errors import InputError
from qrff_dask.solvers.responses import Quantities
from qrff_dask.solvers.training import Training

Totals = TypeVar("Totals")

_EXAMPLES = 10
_BLOCK_ROWS = 2**20


def fold_blocks(
    tally: Callable[..., Totals],
    merge: Callable[[Totals, Totals], Totals],
    predicted: Array,
    data: Training,
    target_shape: tuple[int, ...],
) -> Totals:
    """Merge tally(predictions, targets, weights or None, first row's number) over all blocks."""
    assert data.y is not None
    if math.prod(target_shape) != math.prod(data.y.tail):
        raise InputError(
            f"The model predicts rows of shape {target_shape}, but y has {data.y.tail}."
        )
    outputs = companion_rows(predicted, len(data), "the prediction")
    graph = graph_over(outputs, data.y, data.weights)
    calls = []
    for size, first, block in outputs.own_blocks(_BLOCK_ROWS):
        beside = pieces(first, first + size, data.y, data.weights)
        calls.append((size, (block, *beside, first)))
    with Stage("score", len(data)) as stage:
        return graph.compute([graph.fold(tally, calls, merge)], stage)[0]


def _weights(weights: np.ndarray | None, rows: int, first_row: int) -> np.ndarray:
    checked = checked_weights(weights, first_row)
    return np.ones(rows) if checked is None else checked


@dataclass(frozen=True)
class Matches:
    """The weight of all rows and of the right ones, and the rows whose label is of no class."""

    weight: float
    right: float
    unseen_rows: int
    examples: list[Json]

    @classmethod
    def of(cls, places: np.ndarray, right: np.ndarray, y: np.ndarray, weights: np.ndarray) -> Self:
        unseen = y[places < 0].tolist()
        return cls(weights.sum(), weights @ right, len(unseen), _examples(unseen))

    def merged(self, other: Self) -> "Matches":
        return Matches(
            weight=self.weight + other.weight,
            right=self.right + other.right,
            unseen_rows=self.unseen_rows + other.unseen_rows,
            examples=_examples(self.examples + other.examples),
        )

    def facts(self, rows: int, classes: np.ndarray) -> Facts:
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


def classification_scores(predicted: Array, data: Training, classes: np.ndarray) -> Facts:
    """Rows whose label is none of `classes` count as wrong, and are reported."""
    tally = partial(_matches, classes)
    matches = fold_blocks(tally, Matches.merged, predicted, data, predicted.shape[1:])
    return matches.facts(len(data), classes)


def unseen_text(scores: Facts) -> str | None:
    """A warning about labels of no class, if there were any."""
    if not scores.get("unseen_label_rows"):
        return None
    return (
        f"{scores['unseen_label_rows']:,} rows have labels that the model never saw, such as "
        f"{scores['unseen_labels']}. They count as wrong."
    )


def known_places(y: np.ndarray, classes: np.ndarray, first_row: int) -> np.ndarray:
    """The position of each label in `classes`, or −1."""
    require_present(y, first_row)
    return places_among(y, classes)


def plain_labels(labels: list[object]) -> list[Json]:
    """Labels as JSON can hold them, for display: bytes and intervals become text."""
    return [label if isinstance(label, str | int | float) else str(label) for label in labels]


def _examples(labels: list[Json]) -> list[Json]:
    return plain_labels(sorted(set(labels), key=str)[:_EXAMPLES])


def _matches(
    classes: np.ndarray,
    predicted: np.ndarray,
    y: np.ndarray,
    weights: np.ndarray | None,
    first: int,
) -> Matches:
    y = y.ravel()
    places = known_places(y, classes, first)
    right = (places >= 0) & (classes[places] == predicted)
    return Matches.of(places, right, y, _weights(weights, len(y), first))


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


def regression_scores(predicted: Array, data: Training) -> Facts:
    """`baseline` is the RMSE of the targets' mean. Several targets are averaged."""
    sums = fold_blocks(_residuals, _Residuals.merged, predicted, data, predicted.shape[1:])
    if not sums.weight:
        raise InputError(NO_WEIGHT)
    varies = sums.spread > 0
    r2 = np.where(varies, 1 - sums.squared / np.where(varies, sums.spread, 1), sums.squared == 0)
    return {
        "rows": len(data),
        "rmse": math.sqrt(sums.squared.mean() / sums.weight),
        "baseline": math.sqrt(sums.spread.mean() / sums.weight),
        "mae": float(sums.absolute.mean() / sums.weight),
        "r2": float(r2.mean()),
    }


def _residuals(
    predicted: np.ndarray, y: np.ndarray, given_weights: np.ndarray | None, first: int
) -> _Residuals:
    y, _ = Quantities(math.prod(y.shape[1:])).checked(y, None, first)
    weights, errors = _weights(given_weights, len(y), first), y - predicted.reshape(y.shape)
    mean = y[0] + weights @ (y - y[0]) / (weights.sum() or 1)
    return _Residuals(
        weight=weights.sum(),
        mean=mean,
        spread=weights @ (y - mean) ** 2,
        squared=weights @ errors**2,
        absolute=weights @ np.abs(errors),
    )
