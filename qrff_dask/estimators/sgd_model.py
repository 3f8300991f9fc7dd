"""What the two SGD estimators share: their parameters, and what a fit leaves in them."""

from typing import Self

import numpy as np

from qrff_dask.aliases import PathLike, Seed
from qrff_dask.errors import InputError, real_number, whole_number
from qrff_dask.estimators.linear import LinearModel, checked_alpha
from qrff_dask.estimators.reliance import notice_reliance
from qrff_dask.native.hashing import seed_of
from qrff_dask.solvers.held_out import Validated
from qrff_dask.solvers.losses import Loss, Units
from qrff_dask.solvers.responses import Classes, Response
from qrff_dask.solvers.sgd.checkpoint import Checkpoint
from qrff_dask.solvers.sgd.fitting import Fit
from qrff_dask.solvers.sgd.pilot import Pilot
from qrff_dask.solvers.sgd.settings import Result, Settings
from qrff_dask.solvers.training import Training
from qrff_dask.store.location import locate

_FEWEST_BUFFER_ROWS = 256


class SGDModel(LinearModel, Validated):
    alpha: float | str
    max_epochs: int
    tol: float | None
    validation_fraction: float
    learning_rate: float
    buffer_rows: int
    n_jobs: int | None
    random_state: Seed
    alpha_: float
    history_: list[dict[str, float]]
    n_iter_: int
    _rows_seen: int
    _center: np.ndarray
    _scale: np.ndarray
    _pilot: Pilot | None = None  # Kept between calls of partial_fit.
    _also_saved = ("alpha_", "history_", "n_iter_", "_rows_seen", "_center", "_scale")

    def _loss(self) -> Loss:
        raise NotImplementedError

    def _checked_settings(self) -> Settings:
        tol, n_jobs = self.tol, self.n_jobs
        if n_jobs is not None and not (isinstance(n_jobs, int | np.integer) and n_jobs < 0):
            n_jobs = whole_number("n_jobs, if not None or -1 for all threads,", n_jobs, 1)
        return Settings(
            loss=self._loss(),
            alpha=checked_alpha(self.alpha),
            max_epochs=whole_number("max_epochs", self.max_epochs, 1),
            tol=None if tol is None else real_number("tol", tol, 0, 1, or_low=True),
            validation_fraction=real_number(
                "validation_fraction", self.validation_fraction, 0, 1, or_low=True
            ),
            learning_rate=real_number("learning_rate", self.learning_rate, 0),
            buffer_rows=whole_number("buffer_rows", self.buffer_rows, _FEWEST_BUFFER_ROWS),
            n_jobs=n_jobs and int(n_jobs),
            predicts_exactly=self.predict_from == "exact",
            seed=seed_of(self.random_state),
        )

    def _fit(self, fit: Fit, checkpoint_path: PathLike | None) -> Self:
        checkpoint, location = None, fit.data.source.location
        if checkpoint_path is not None:
            checkpoint = Checkpoint(locate(checkpoint_path, location.options if location else None))
        result = fit.run(checkpoint, self._settings() if checkpoint else None)
        if fit.settings.predicts_exactly:
            notice_reliance(fit.data, fit.response, result.weights, result.score)
        self.history_, self.n_iter_ = result.history, result.epochs
        self._rows_seen, self._pilot = len(fit.data) * result.epochs, None
        return self._keep(fit.data, fit.response, result)

    def _partial_fit(self, fit: Fit) -> Self:
        before = self._so_far(fit.response) if self.__sklearn_is_fitted__() else None
        seen = self._rows_seen if before else 0
        result = fit.one_more_epoch(before, seen)
        self.n_iter_ = before.epochs + 1 if before else 1
        entry = result.history[-1] | {"epoch": float(self.n_iter_)}
        self.history_ = [*before.history, entry] if before else [entry]
        self._rows_seen, self._pilot = seen + len(fit.data), result.pilot
        return self._keep(fit.data, fit.response, result)

    def _so_far(self, response: Response) -> Result:
        if response.width != (outputs := np.size(self.intercept_)):
            raise InputError(f"The model has {outputs} targets, y has {response.width}.")
        return Result(
            weights=np.column_stack([np.atleast_2d(self.coef_), np.atleast_1d(self.intercept_)]),
            units=Units(self._center, self._scale),
            alpha=self.alpha_,
            epochs=self.n_iter_,
            history=self.history_,
            score=None,
            pilot=self._pilot,
        )

    def _keep(self, data: Training, response: Response, result: Result) -> Self:
        self._center, self._scale = result.units
        self.alpha_, self._held_out = result.alpha, result.score
        if isinstance(response, Classes):
            self.classes_ = response.labels
        flat = not (isinstance(response, Classes) or data.target_shape)
        self._set_weights(result.weights[:, :-1], result.weights[:, -1], flat)
        return self._finish(data.source.map)
