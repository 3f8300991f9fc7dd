"""Noticing a fit that has learned the pattern of its codes' rounding, which exact features lack.

Rows that are equal or close are rounded alike. If the kernel is too smooth for the target, the
weights turn to that pattern, and the codes of the validation rows confirm them.
"""

import numpy as np

from qrff_dask.data.sampler import Sampler
from qrff_dask.data.targets import Classes
from qrff_dask.data.validation import ValidationScore
from qrff_dask.engine.events import silenced
from qrff_dask.engine.inputs import is_lazy
from qrff_dask.engine.local import one_blas_thread
from qrff_dask.errors import warn
from qrff_dask.estimators.saved import predicted_indices
from qrff_dask.losses import Loss
from qrff_dask.maps.coder import Tiles
from qrff_dask.maps.random.bandwidth import BlindKernelWarning
from qrff_dask.solvers.data import TrainingData

_SAMPLE_ROWS = 512
_MIN_ROWS = 100
_MAX_LAZY_ROWS = 2**17  # More are not worth reading once again.

# Exact features must be worse by all three of these. The last is a share of the constant's error.
_MIN_FACTOR = 1.15
_MIN_STANDARD_ERRORS = 3
_MIN_SHARE = 0.05


def warn_if_fitted_to_rounding(
    data: TrainingData, weights: np.ndarray, loss: Loss, score: ValidationScore | None
) -> None:
    """Warn if exact features do worse on training rows than codes did on validation rows.

    `weights` is (outputs, p + 1), with the intercept last. A store has no raw rows to try, and a
    learned map is not at risk, as it was shaped to its target.
    """
    source, targets = data.source, data.targets
    if score is None or targets is None or source.store is not None or data.learned_map:
        return
    if score.metric not in ("rmse", "accuracy"):  # Only these are computed below.
        return
    inputs = [rows for rows in (source.rows, data.y, data.weights) if rows]
    if len(data) < _MIN_ROWS or (any(map(is_lazy, inputs)) and len(data) > _MAX_LAZY_ROWS):
        return
    with silenced():
        X, y, *given = Sampler(0).draw(inputs, _SAMPLE_ROWS)
    y, shares = targets.check(y, given[0] if given else None, 0)
    if shares is not None and not shares.any():
        return
    shares = np.ones(len(y)) if shares is None else shares / shares.mean()

    def errors(tiles: Tiles) -> dict[str, np.ndarray]:
        scores = np.vstack([tile @ weights[:, :-1].T for _, tile in tiles]) + weights[:, -1]
        if not isinstance(targets, Classes):
            return {"rmse": shares * np.mean((loss.inverse_link(scores) - y) ** 2, axis=1)}
        return {
            "rmse": shares * np.mean((scores - targets.matrix(y)) ** 2, axis=1),
            "accuracy": shares * (predicted_indices(scores) != y),
        }

    coder = source.map.coder
    expected, constant = (1 - s if score.metric == "accuracy" else s**2 for s in score[1:])
    with one_blas_thread():
        exact = errors(coder.exact_tiles(X, 0, coder.gain))
        if not _is_worse(exact[score.metric], expected, _MIN_SHARE * constant):
            return
        # The sample may be harder than the validation rows, and a classifier may be right anyway.
        metric = "accuracy" if isinstance(targets, Classes) else "rmse"
        coded = errors(coder.quantized_tiles(X, 0))[metric].mean()
    if _is_worse(exact[metric], coded, 0.0):
        warn(
            "The model predicts much worse from exact features than from the codes that it was "
            "fitted and judged on, as happens if rows repeat and the kernel is too wide for the "
            "target. Use qd.LearnedRFF (--learn), a larger gamma, or predict_from='codes'.",
            BlindKernelWarning,
        )


def _is_worse(errors: np.ndarray, rival: float, min_gap: float) -> bool:
    chance = _MIN_STANDARD_ERRORS * errors.std() / np.sqrt(len(errors))
    return bool(errors.mean() > max(_MIN_FACTOR * rival, rival + max(chance, min_gap)))
