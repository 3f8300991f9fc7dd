"""Scores from one blockwise pass over predictions and targets."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from qrff_dask.engine.events import Stage
from qrff_dask.engine.graph import Graph
from qrff_dask.engine.inputs import companion_rows
from qrff_dask.errors import InputError
from qrff_dask.labels import require_present
from qrff_dask.learn.goals import Quantities, checked_weights
from qrff_dask.learn.training import NO_WEIGHT, Training

_EXAMPLES = 10


def classification_scores(predicted: Any, data: Training, classes: np.ndarray) -> dict[str, Any]:
    """Rows whose label is none of `classes` count as wrong, and are reported."""
    parts = _by_block(partial(_matches, classes), predicted, data)
    unseen = sorted({label for part in parts for label in part[3]}, key=str)[:_EXAMPLES]
    weight, right, unseen_rows = np.sum([part[:3] for part in parts], axis=0)
    if unseen_rows == len(data):
        raise InputError(
            f"None of the labels, such as {unseen[:3]}, is among the model's classes, such as "
            f"{classes[:3].tolist()}. Check the target column and how its labels are spelt."
        )
    return {
        "rows": len(data),
        "accuracy": float(right / weight),
        "unseen_label_rows": int(unseen_rows),
        "unseen_labels": unseen,
    }


def regression_scores(predicted: Any, data: Training) -> dict[str, Any]:
    """With several targets, R² is the mean of theirs."""
    parts = _by_block(_residuals, predicted, data)
    weights, means, spreads, errors = map(np.array, zip(*parts, strict=True))
    spread = spreads.sum(axis=0) + weights @ (means - np.average(means, 0, weights)) ** 2
    error = errors.sum(axis=0)
    r2 = np.where(spread > 0, 1 - error / np.where(spread > 0, spread, 1), error == 0)
    rmse = np.sqrt(error.mean() / weights.sum())
    return {"rows": len(data), "rmse": float(rmse), "r2": float(r2.mean())}


def _by_block(function: Any, predicted: Any, data: Training) -> list[tuple]:
    assert data.y is not None
    predicted = companion_rows(predicted, len(data), "the prediction")
    if np.prod(predicted.tail) != np.prod(data.y.tail):
        raise InputError(
            f"The model predicts rows of shape {predicted.tail}, but y has {data.y.tail}."
        )
    graph = Graph(*(rows.graph for rows in (predicted, data.y, data.weights) if rows))
    tasks = []
    for size, first, block in predicted.own_blocks(2**20):
        beside = (rows and rows.piece(first, first + size) for rows in (data.y, data.weights))
        tasks.append(graph.add(function, block, *beside, first, count=size))
    with Stage("score", len(data)) as stage:
        parts = graph.compute(tasks, stage)
    if not sum(part[0] for part in parts):
        raise InputError(NO_WEIGHT)
    return parts


def _weights(weights: Any, rows: int, first_row: int) -> np.ndarray:
    checked = checked_weights(weights, first_row)
    return np.ones(rows) if checked is None else checked


def _matches(classes: np.ndarray, predicted: Any, y: Any, weights: Any, first: int) -> tuple:
    require_present(y, first)
    y, weights = y.ravel().astype(object), _weights(weights, len(y), first)
    unseen = y[~pd.Index(y, dtype=object).isin(classes.tolist())]
    right = predicted.astype(object) == y
    return weights.sum(), weights @ right, len(unseen), sorted(set(unseen), key=str)[:_EXAMPLES]


def _residuals(predicted: Any, y: Any, weights: Any, first: int) -> tuple:
    y, _ = Quantities(y[0].size).checked(y, None, first)
    weights = _weights(weights, len(y), first)
    mean = y[0] + weights @ (y - y[0]) / (weights.sum() or 1)
    errors = weights @ (y - predicted.reshape(y.shape)) ** 2
    return weights.sum(), mean, weights @ (y - mean) ** 2, errors
