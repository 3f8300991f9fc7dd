"""What the two SGD estimators share: from parameters and data to a schedule that is run."""

import dataclasses
from typing import Any, Self

import numpy as np

from qrff_dask.coding.hashing import seed_of
from qrff_dask.coding.saving import digest
from qrff_dask.errors import InputError, real_number, whole_number
from qrff_dask.learn.goals import Goal
from qrff_dask.learn.linear import LinearModel, checked_alpha
from qrff_dask.learn.losses import Loss
from qrff_dask.learn.sgd.checkpoint import Checkpoint
from qrff_dask.learn.sgd.descent import Lanes, Survey, lane_count
from qrff_dask.learn.sgd.preconditioner import SAMPLE_ROWS
from qrff_dask.learn.sgd.schedule import Schedule
from qrff_dask.learn.sgd.steps import Problem
from qrff_dask.learn.training import Training
from qrff_dask.store.activity import publishing
from qrff_dask.store.location import locate

_FEWEST_HELD_OUT = 100  # Fewer rows than this cannot tell progress from chance.
_MOST_HELD_OUT = 20_000
_BATCH_ROWS = 512


class SGDModel(LinearModel):
    alpha: float | str
    max_epochs: int
    tol: float | None
    validation_fraction: float
    learning_rate: float
    buffer_rows: int
    n_jobs: int | None
    random_state: Any
    alpha_: float
    _survey: Survey | None
    _also_saved = ("alpha_", "history_", "n_iter_", "_rows_seen", "_center", "_scale")

    def _loss(self) -> Loss:
        raise NotImplementedError

    def _scaled_goal(self, goal: Any, y: np.ndarray) -> Goal:
        """The goal to descend on, given a sample of the targets."""
        return goal

    def _check_settings(self) -> None:
        self._loss()
        checked_alpha(self.alpha)
        whole_number("max_epochs", self.max_epochs, 1)
        real_number("validation_fraction", self.validation_fraction, 0, 1, or_low=True)
        real_number("learning_rate", self.learning_rate, 0)
        whole_number("buffer_rows", self.buffer_rows, 256)
        if self.tol is not None:
            real_number("tol", self.tol, 0, 1, or_low=True)
        if self.n_jobs is not None:
            whole_number("n_jobs, if not None,", self.n_jobs, 1)

    def _fit(self, data: Training, goal: Goal, mean_weight: float, checkpoint_path: Any) -> Self:
        n, source, checkpoint = len(data), data.source, None
        if checkpoint_path is not None:
            options = source.location.options if source.location else None
            checkpoint = Checkpoint(locate(checkpoint_path, options))
        saved = checkpoint.saved if checkpoint else None
        seed = saved.seed if saved else seed_of(self.random_state)
        with publishing(source.location):
            count = saved.lanes if saved else lane_count(n, self.n_jobs)
            lanes = Lanes(data, count, self.buffer_rows, saved.turns if saved else None)
            if checkpoint:
                checkpoint.claim(digest(self._settings(), source.map.fingerprint, lanes.identity()))
            survey = lanes.survey(goal, seed, None)
            goal = self._scaled_goal(goal, survey.y)
            start = np.zeros((goal.width, source.decoder.n_components + 1))
            end = self.max_epochs * lanes.turns
            cooling = end - max(1, end // 5)
            schedule = saved or Schedule(
                count,
                lanes.turns,
                seed,
                float(self.learning_rate),
                end,
                cooling,
                start,
                start,
                alpha=checked_alpha(self.alpha) or 0.0,
                adapts=self.alpha == "auto",
            )
            held_out = min(self.validation_fraction, _MOST_HELD_OUT / n)
            if held_out * n < _FEWEST_HELD_OUT:
                held_out = 0.0
            problem = self._problem(data, goal, mean_weight, survey, seed)
            lanes.descend(problem, schedule, held_out, self.tol, checkpoint)
        self.history_, self.n_iter_ = schedule.history, schedule.round // schedule.turns
        self._rows_seen, self._survey, self.alpha_ = n * self.n_iter_, None, schedule.alpha
        return self._keep(data, goal, schedule.average)

    def _partial_fit(self, data: Training, goal: Goal, mean_weight: float) -> Self:
        """One epoch with nothing held out, at a step that falls as rows are seen."""
        going_on, n, p = self.__sklearn_is_fitted__(), len(data), data.source.decoder.n_components
        seen, known = (self._rows_seen, getattr(self, "_survey", None)) if going_on else (0, None)
        seed = seed_of(self.random_state) + seen
        lanes = Lanes(data, lane_count(n, self.n_jobs), self.buffer_rows)
        # A preconditioner from a small batch gives way to one from a batch twice as large.
        keep = known is not None and 2 * len(known.y) > min(n, SAMPLE_ROWS)
        survey = lanes.survey(goal, seed, known.preconditioner if known and keep else None)
        if going_on:
            if goal.width != np.size(self.intercept_):
                raise InputError(
                    f"The model has {np.size(self.intercept_)} targets, y has {goal.width}."
                )
            start = np.column_stack([np.atleast_2d(self.coef_), np.atleast_1d(self.intercept_)])
            start[:, -1] -= self._center
            start /= np.reshape(self._scale, (-1, 1))
            goal = _with_units(goal, self._center, self._scale)
        else:
            goal, start = self._scaled_goal(goal, survey.y), np.zeros((goal.width, p + 1))
        rate = self.learning_rate / np.sqrt(1 + seen / (2 * survey.trace + p))
        given = checked_alpha(self.alpha)
        self.alpha_ = getattr(self, "alpha_", 0.0) if given is None else given
        schedule = Schedule(
            lanes.count,
            lanes.turns,
            seed,
            rate,
            lanes.turns,
            lanes.turns,
            start,
            start,
            self.alpha_,
        )
        lanes.descend(self._problem(data, goal, mean_weight, survey, seed), schedule, 0.0, None)
        self.n_iter_ = self.n_iter_ + 1 if going_on else 1
        entry = schedule.history[-1] | {"epoch": float(self.n_iter_)}
        self.history_ = [*self.history_, entry] if going_on else [entry]
        self._rows_seen, self._survey = seen + n, known if keep else survey
        return self._keep(data, goal, schedule.average)

    def _problem(
        self, data: Training, goal: Goal, mean_weight: float, survey: Survey, seed: int
    ) -> Problem:
        return Problem(
            data.source.decoder,
            goal,
            self._loss(),
            mean_weight,
            survey.preconditioner,
            survey.top,
            survey.trace,
            batch_size=min(_BATCH_ROWS, max(16, len(data) // 16)),
            seed=seed,
        )

    def _keep(self, data: Training, goal: Goal, weights: np.ndarray) -> Self:
        self._center = np.full(goal.width, getattr(goal, "center", 0.0))
        self._scale = np.full(goal.width, getattr(goal, "scale", 1.0))
        weights = weights * self._scale[:, None]
        if hasattr(goal, "labels"):
            self.classes_ = goal.labels
        flat = not (hasattr(goal, "labels") or data.target_shape)
        self._set_weights(weights[:, :-1], weights[:, -1] + self._center, flat)
        return self._finish(data.source.map)


def _with_units(goal: Any, center: np.ndarray, scale: np.ndarray) -> Goal:
    return dataclasses.replace(goal, center=center, scale=scale) if hasattr(goal, "scale") else goal
