"""On few rows, a learned map must beat ridge on fixed features, or those take its place."""

import warnings

import numpy as np
from sklearn.kernel_ridge import KernelRidge

from qrff_dask.data.dataset import Dataset
from qrff_dask.encoders.base import recipe_in
from qrff_dask.encoders.quantized import QuantizedRFF
from qrff_dask.engine.events import silenced
from qrff_dask.engine.inputs import matrix_rows
from qrff_dask.engine.local import one_blas_thread
from qrff_dask.maps.coder import with_stand_ins
from qrff_dask.maps.feature_map import FeatureMap
from qrff_dask.maps.learned.raw import RawSample, dense
from qrff_dask.maps.quantizers.public import Quantizer
from qrff_dask.native.hashing import Matrix

_PENALTIES = (0.003, 0.03, 0.3, 3.0)
_MIN_VALIDATION_ROWS = 10

# A challenger must win by this margin, since learning has already stopped on the same rows.
_STANDARD_ERRORS = 2.0


def better_fixed_map(
    sample: RawSample, predictions: np.ndarray, quantizer: Quantizer, p: int, seed: int
) -> FeatureMap | None:
    """Return a fixed map, unless the learned `predictions` for the validation rows beat it clearly.

    The sample has rows of X. Its `y` has scaled quantities, or is one-hot for classes.
    """
    stand_ins = _stand_ins(sample.values)
    sample = sample._replace(values=with_stand_ins(sample.values, stand_ins))
    # Only the encoder that is kept should warn about its bandwidth.
    with warnings.catch_warnings(action="ignore"), silenced():
        encoders = (
            QuantizedRFF(p, quantizer=quantizer, standardize=standardize, random_state=seed)
            for standardize in (False, True)
        )
        maps = [recipe_in(e).fit([Dataset(matrix_rows(sample.values))]) for e in encoders]
    maps = [FeatureMap.from_state({**fixed.state, "stand_ins": stand_ins}) for fixed in maps]
    y, weights = sample.y[sample.is_validation], sample.weights[sample.is_validation]
    if not _MIN_VALIDATION_ROWS <= len(y) < len(sample.y):
        return maps[0]

    def errors(predicted: np.ndarray) -> np.ndarray:
        return np.square(predicted - y).sum(axis=1) * weights

    def clearly_beats(predicted: np.ndarray, rival: np.ndarray) -> bool:
        gains = errors(rival) - errors(predicted)
        return bool(gains.mean() > _STANDARD_ERRORS * gains.std() / np.sqrt(len(gains)))

    with one_blas_thread():
        plain, scaled = (
            min(_ridge_predictions(fixed, sample), key=lambda found: errors(found).sum())
            for fixed in maps
        )
    fixed, rival = (maps[1], scaled) if clearly_beats(scaled, plain) else (maps[0], plain)
    wins = clearly_beats(predictions, rival)
    if y.dtype == bool and y.shape[1] > 2:
        # Ridge's scores are poor probabilities, so the classes that it chooses count too.
        ours, theirs = (
            weights @ (s.argmax(axis=1) != y.argmax(axis=1)) for s in (predictions, rival)
        )
        wins &= ours <= theirs
    return None if wins else fixed


def _stand_ins(X: Matrix) -> np.ndarray:
    """Return each column's mean and its two ends, which gaps and infinities will count as."""
    X = X.astype(np.float64)
    values = X if isinstance(X, np.ndarray) else X.data
    is_finite = np.isfinite(values)
    values[~is_finite] = 0
    if isinstance(X, np.ndarray):
        means = X.sum(axis=0) / np.maximum(1, is_finite.sum(axis=0))
        X = np.where(is_finite, X, means)
    return np.stack([dense(own).ravel() for own in (X.mean(axis=0), X.min(axis=0), X.max(axis=0))])


def _ridge_predictions(fixed: FeatureMap, sample: RawSample) -> list[np.ndarray]:
    """Return the predictions for the validation rows under each penalty."""
    training = ~sample.is_validation
    features = fixed.coder.decoder.decode(fixed.coder.encode(sample.values))
    weights, y = sample.weights[training] / sample.weights[training].mean(), sample.y[training]
    # scikit-learn's kernel ridge has no intercept, so both sides are centred.
    features -= np.average(features[training], 0, weights).astype(np.float32)
    kernel, mean = (features @ features[training].T).astype(np.float64), np.average(y, 0, weights)
    models = (KernelRidge(alpha=alpha, kernel="precomputed") for alpha in _PENALTIES)
    return [
        model.fit(kernel[training], y - mean, weights).predict(kernel[~training]) + mean
        for model in models
    ]
