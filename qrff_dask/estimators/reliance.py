"""Noticing a fit that has learned the pattern of its codes' rounding, which exact features lack.

Rows that are equal or close are rounded alike. If the kernel is too smooth for the target, the
weights turn to that pattern, and held-out codes confirm them.
"""

import warnings

import numpy as np

from qrff_dask.data.sampler import sample_of
from qrff_dask.engine.events import silenced
from qrff_dask.engine.rows import InMemory
from qrff_dask.engine.threads import one_blas_thread
from qrff_dask.estimators.outputs import best_places
from qrff_dask.maps.coder import Tiles
from qrff_dask.maps.random.blindness import BlindKernelWarning
from qrff_dask.solvers.held_out import HeldOutScore, learning_holdout
from qrff_dask.solvers.responses import Classes, Response
from qrff_dask.solvers.training import Training

_SAMPLE_ROWS, _FEWEST_ROWS = 512, 100
_MOST_LAZY_ROWS = 2**17  # More are not worth reading once again.
# Exact features must be worse by all of these: a factor, standard errors, and a share of the
# constant's error.
_FACTOR, _STANDARD_ERRORS, _SHARE = 1.15, 3, 0.05


def notice_reliance(
    data: Training, response: Response, weights: np.ndarray, held: HeldOutScore | None
) -> None:
    """Warn if exact features do worse on rows trained on than codes did on rows `held` out.

    `weights` is (outputs, p + 1), with the intercept last. A store has no raw rows to try, and a
    learned map was shaped to its target.
    """
    source = data.source
    if held is None or source.store is not None or learning_holdout(data) or not data.y:
        return
    columns = [rows for rows in (source.rows, data.y, data.weights) if rows]
    lazy = not all(isinstance(rows, InMemory) for rows in columns)
    if len(data) < _FEWEST_ROWS or (lazy and len(data) > _MOST_LAZY_ROWS):
        return
    with silenced():
        X, y, *given = sample_of(columns, _SAMPLE_ROWS, 0)
    values, shares = response.checked(y, given[0] if given else None, 0)
    if shares is not None and not shares.any():
        return
    shares = np.ones(len(values)) if shares is None else shares / shares.mean()

    def errors(tiles: Tiles) -> dict[str, np.ndarray]:
        scores = np.vstack([tile @ weights[:, :-1].T for _, tile in tiles]) + weights[:, -1]
        found = {"rmse": shares * np.mean((scores - response.matrix(values)) ** 2, axis=1)}
        if isinstance(response, Classes):
            found["accuracy"] = shares * (best_places(scores) != values)
        return found

    coder = source.map.coder
    expected, constant = (1 - s if held.metric == "accuracy" else s**2 for s in held[1:])
    with one_blas_thread():
        exact = errors(coder.exact_tiles(X, 0, coder.gain))
        if not _is_worse(exact[held.metric], expected, _SHARE * constant):
            return
        # The sample may be harder than the held-out rows, and a classifier may be right anyway.
        metric = "accuracy" if isinstance(response, Classes) else "rmse"
        coded = errors(coder.quantized_tiles(X, 0))[metric].mean()
    if _is_worse(exact[metric], coded, 0.0):
        warnings.warn(
            "The model predicts much worse from exact features than from the codes that it was "
            "fitted and judged on, as happens if rows repeat and the kernel is too wide for the "
            "target. Use qd.LearnedRFF (--learn), a larger gamma, or predict_from='codes'.",
            BlindKernelWarning,
            stacklevel=5,
        )


def _is_worse(errors: np.ndarray, rival: float, least_gap: float) -> bool:
    chance = _STANDARD_ERRORS * errors.std() / np.sqrt(len(errors))
    return bool(errors.mean() > max(_FACTOR * rival, rival + max(chance, least_gap)))
