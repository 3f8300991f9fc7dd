"""Losses of scores against a matrix of targets: each row's value, and the derivative."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.special


@dataclass(frozen=True)
class Loss:
    """`curvature` is the size of the second derivative that the step allows for."""

    evaluate: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
    curvature: float


def _logistic(scores: np.ndarray, signs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if scores.shape[1] == 1:
        against = -signs * scores
        return np.logaddexp(0, against)[:, 0], -signs * scipy.special.expit(against)
    # The floor keeps denormal numbers, which are very slow, out of the products that follow.
    scores = scores - scores.max(axis=1, keepdims=True)
    shares, true = np.exp(np.maximum(scores, -30)), signs > 0
    totals = shares.sum(axis=1, keepdims=True)
    return np.log(totals[:, 0]) - scores[true], shares / totals - true


def _hinge(scores: np.ndarray, signs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    short = np.maximum(1 - signs * scores, 0)
    return short.sum(axis=1), -signs * (short > 0)


def _squared_hinge(scores: np.ndarray, signs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    short = np.maximum(1 - signs * scores, 0)
    return (short**2).sum(axis=1), -2 * signs * short


def _huber(bend: float, scores: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    errors = scores - targets
    slopes = np.clip(errors, -bend, bend)
    return (slopes * (errors - slopes / 2)).sum(axis=1), slopes


CLASSIFYING = {
    "log_loss": Loss(_logistic, 0.25),
    "hinge": Loss(_hinge, 1.0),
    "squared_hinge": Loss(_squared_hinge, 2.0),
}


def regressing(bend: float) -> dict[str, Loss]:
    return {
        "squared_error": Loss(partial(_huber, np.inf), 1.0),
        "huber": Loss(partial(_huber, bend), 1.0),
    }


def probabilities(scores: np.ndarray) -> np.ndarray:
    if scores.shape[1] == 1:
        scores = np.hstack([np.zeros_like(scores), scores])
    return scipy.special.softmax(scores, axis=1)
