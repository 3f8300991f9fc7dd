"""One row's loss, and its slope and curvature in each score."""

import math

import numpy as np

from qrff_dask.native.jit import inline

LOGISTIC, HINGE, SQUARED_HINGE, HUBER = range(4)

WEIGHT, LOSS, EXCESS, ERRORS, CURVATURE = range(5)
"""The rows of a tally, float64 (5, outputs): sums over the data's rows, times their weights.

What outliers add to Huber's loss is `EXCESS`, apart from `LOSS`, whose changes it would drown.
`ERRORS` are wrong labels or squared residuals. What belongs to no one output is in column 0.
"""

_OUTLYING = 4.0  # A residual this far past the bend, in standard deviations.
_LEAST_EXPONENT = -30.0  # Keeps denormal numbers, which are very slow, out of products.


def new_tally(outputs: int) -> np.ndarray:
    return np.zeros((CURVATURE + 1, outputs))


def mean_of(tally: np.ndarray, what: int) -> float:
    """Over the rows, of the sum over the outputs."""
    return float(tally[what].sum() / (tally[WEIGHT, 0] or 1))


def whole_loss(tally: np.ndarray) -> float:
    """The mean of the function that the slopes belong to."""
    return mean_of(tally, LOSS) + mean_of(tally, EXCESS)


def curvatures(tally: np.ndarray) -> np.ndarray:
    """Each output's mean."""
    return tally[CURVATURE] / (tally[WEIGHT, 0] or 1)


@inline
def _softmax(
    scores: np.ndarray, r: int, label: int, top: float, weight: float, tally: np.ndarray
) -> None:
    own, total = scores[r, label] - top, np.float32(0)
    for k in range(scores.shape[1]):
        scores[r, k] = math.exp(np.float32(max(scores[r, k] - top, _LEAST_EXPONENT)))
        total += scores[r, k]
    tally[LOSS, 0] += weight * (math.log(total) - own)
    inverse = np.float32(1) / total
    for k in range(scores.shape[1]):
        scores[r, k] *= inverse
        tally[CURVATURE, k] += weight * scores[r, k] * (1 - scores[r, k])
    scores[r, label] -= 1


@inline
def _of_margin(kind: int, margin: float) -> tuple[float, float, float]:
    """The loss, its slope and its curvature. The hinge's kink counts for all rows short of it."""
    if kind == LOGISTIC:
        small = math.exp(max(-abs(margin), _LEAST_EXPONENT))
        wrong = (1 if margin < 0 else small) / (1 + small)
        return math.log(1 + small) + max(-margin, 0), -wrong, wrong * (1 - wrong)
    if margin >= 1:
        return 0.0, 0.0, 0.0
    if kind == HINGE:
        return 1 - margin, -1.0, 1.0
    return (1 - margin) ** 2, 2 * (margin - 1), 2.0


@inline
def _classify(
    kind: int, scores: np.ndarray, r: int, label: int, weight: float, tally: np.ndarray
) -> None:
    outputs, best = scores.shape[1], 0
    for k in range(outputs):
        if scores[r, k] > scores[r, best]:
            best = k
    tally[ERRORS, 0] += weight * ((int(scores[r, 0] > 0) if outputs == 1 else best) != label)
    if kind == LOGISTIC and outputs > 1:
        _softmax(scores, r, label, scores[r, best], weight, tally)
        return
    for k in range(outputs):
        sign = np.float32(1 if label == k + (outputs == 1) else -1)
        loss, slope, curvature = _of_margin(kind, sign * scores[r, k])
        tally[LOSS, 0] += weight * loss
        tally[CURVATURE, k] += weight * curvature
        scores[r, k] = sign * slope


@inline
def to_slopes(
    kind: int,
    bend: float,
    scores: np.ndarray,
    r: int,
    targets: np.ndarray,
    row: int,
    weight: float,
    tally: np.ndarray,
) -> None:
    """Replace `scores[r]` by the loss's slopes, and count the row in the tally.

    `targets[row]` holds quantities for `HUBER`, and otherwise the number of a class.
    """
    if kind == HUBER:
        for k in range(scores.shape[1]):
            residual = np.float64(scores[r, k]) - targets[row, k]
            slope = min(max(residual, -bend), bend)
            beyond = max(abs(residual) - bend - _OUTLYING, 0.0)
            tally[LOSS, 0] += weight * abs(slope) * (abs(residual) - beyond - abs(slope) / 2)
            tally[EXCESS, 0] += weight * abs(slope) * beyond
            tally[ERRORS, k] += weight * residual**2
            tally[CURVATURE, k] += weight * (slope == residual)
            scores[r, k] = slope
    else:
        _classify(kind, scores, r, int(targets[row, 0]), weight, tally)
    tally[WEIGHT, 0] += weight
