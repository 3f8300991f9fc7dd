"""On few rows, a learned map has to beat fixed features, or they take its place."""

import warnings

import numpy as np
import scipy.linalg

from qrff_dask.data.dataset import Dataset
from qrff_dask.encoders.base import recipe_in
from qrff_dask.encoders.quantized import QuantizedRFF
from qrff_dask.encoders.sampling import Drawn
from qrff_dask.engine.events import silenced
from qrff_dask.engine.inputs import matrix_rows
from qrff_dask.engine.threads import one_blas_thread
from qrff_dask.maps.feature_map import FeatureMap
from qrff_dask.maps.learned.sample import Targets
from qrff_dask.maps.quantizers.base import Quantizer

_PENALTIES = (0.003, 0.03, 0.3, 3.0)
# By which a challenger must win. Learning has the advantage of having stopped on the same rows.
_STANDARD_ERRORS = 2.0
_FEWEST_JUDGES = 10


def better_fixed_map(
    drawn: Drawn, classes: int, expected: np.ndarray, quantizer: Quantizer, p: int, seed: int
) -> FeatureMap | None:
    """None if the learned map's `expected` targets for held-out rows clearly beat its ridge."""
    maps = []
    with warnings.catch_warnings(action="ignore"), silenced():  # The loser may well be blind.
        for standardize in (False, True):
            encoder = QuantizedRFF(
                p, quantizer=quantizer, standardize=standardize, random_state=seed
            )
            maps.append(recipe_in(encoder).fit([Dataset(matrix_rows(drawn.X))]))
    held = np.flatnonzero(drawn.held)
    if not _FEWEST_JUDGES <= len(held) < len(drawn.y):
        return maps[0]
    targets, weights = Targets.of(drawn.y, classes, drawn.weights), drawn.weights[held]

    def errors(means: np.ndarray) -> np.ndarray:
        return np.square(means - targets.matrix(held)).sum(axis=1) * weights

    def clearly_beats(means: np.ndarray, rival: np.ndarray) -> bool:
        gains = errors(rival) - errors(means)
        return bool(gains.mean() > _STANDARD_ERRORS * gains.std() / np.sqrt(len(gains)))

    with one_blas_thread():
        plain, scaled = (
            min(_ridges(fixed, drawn, targets), key=lambda means: errors(means).sum())
            for fixed in maps
        )
    fixed, means = (maps[1], scaled) if clearly_beats(scaled, plain) else (maps[0], plain)
    wins = clearly_beats(expected, means)
    if classes > 2:  # Ridge's scores are poor probabilities, so its choices count too.
        ours, theirs = (targets.mistakes(scores, held) @ weights for scores in (expected, means))
        wins &= ours <= theirs
    return None if wins else fixed


def _ridges(fixed: FeatureMap, drawn: Drawn, targets: Targets) -> list[np.ndarray]:
    """The held-out rows' predictions under each penalty, from the dual form."""
    trained = np.flatnonzero(~drawn.held)
    features = fixed.coder.decoder.decode(fixed.coder.encode(drawn.X))
    weights, Y = drawn.weights[trained] / drawn.weights[trained].mean(), targets.matrix(trained)
    features -= np.average(features[trained], 0, weights).astype(np.float32)
    roots, mean = np.sqrt(weights)[:, None], np.average(Y, 0, weights)
    rows = features[trained] * roots.astype(np.float32)
    gram, across = (rows @ rows.T).astype(np.float64), features[drawn.held] @ rows.T
    solutions = (
        scipy.linalg.cho_solve(
            scipy.linalg.cho_factor(gram + penalty * np.eye(len(gram))), (Y - mean) * roots
        )
        for penalty in _PENALTIES
    )
    return [across @ solution + mean for solution in solutions]
