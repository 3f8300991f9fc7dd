"""From checked settings and data to a schedule that is run."""

import warnings
from dataclasses import dataclass
from functools import partial

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from qrff_dask.compat.checkpoints import EarlierFit
from qrff_dask.data.digests import digest
from qrff_dask.maps.feature_map import LEARNED
from qrff_dask.solvers.held_out import MOST_HELD_OUT, Holdout, component_noise, learning_holdout
from qrff_dask.solvers.responses import Classes, Response
from qrff_dask.solvers.sgd.checkpoint import Checkpoint, Setup
from qrff_dask.solvers.sgd.descent import Descent
from qrff_dask.solvers.sgd.objective import Objective
from qrff_dask.solvers.sgd.partitions import Division, Partitions, partitioned
from qrff_dask.solvers.sgd.pilot import Pilot, run_pilot
from qrff_dask.solvers.sgd.preconditioner import SAMPLE_ROWS, Effort
from qrff_dask.solvers.sgd.problem import Problem
from qrff_dask.solvers.sgd.quasi_newton import QuasiNewton
from qrff_dask.solvers.sgd.schedule import DONE, SEARCH, Rules, Schedule, step_epochs
from qrff_dask.solvers.sgd.settings import Result, Settings
from qrff_dask.solvers.sgd.trials import cross_validate, gain_over_constant
from qrff_dask.solvers.training import Training

_FEWEST_HELD_OUT = 100  # Fewer rows than this cannot tell progress from chance.
# A held-out row's weight may be so many times the mean, or this share of all their weight.
_HEAVY, _MOST_SAY = 5.0, 0.02
_FIXED_REMEDY = "try standardize=True or another gamma, qd.tune, or qd.LearnedRFF (--learn)"
_LEARNED_REMEDY = "check that y lines up with the rows, and give more rows if there are any"
_FEWEST_BATCH_ROWS, _BATCH_ROWS, _FEWEST_BATCHES = 16, 512, 16


@dataclass(frozen=True)
class Fit:
    settings: Settings
    data: Training
    response: Response
    mean_weight: float

    def run(self, checkpoint: Checkpoint | None, described: object) -> Result:
        """`described` is a JSON form of the parameters, to which a checkpoint is tied."""
        data, settings = self.data, self.settings
        setup, earlier = (checkpoint.setup, checkpoint.earlier) if checkpoint else (None, None)
        identify = partial(digest, described, data.source.map.fingerprint)
        if checkpoint and earlier:
            checkpoint.require(earlier.identity == identify(earlier.rows_identity(data)))
        seed = setup.seed if setup else earlier.seed if earlier else settings.seed
        division = setup.division if setup else self._division()
        with partitioned(data, division, self.response.checked) as partitions:
            if checkpoint:
                checkpoint.claim(identify(self._stored_rows(), partitions.identity()))
            pilot = run_pilot(partitions, data.source.decoder, seed, self._effort())
            setup = setup or self._setup(pilot, seed, division)
            problem = self._problem(pilot, setup, self._holdout(seed))
            schedule = checkpoint and checkpoint.schedule
            schedule = schedule or self._schedule(partitions, problem, setup.rules, earlier)
            descent = Descent(partitions, problem, setup.rules, schedule)
            descent.run(partial(checkpoint.offer, setup) if checkpoint else None)
            gain = schedule.referee.gain_over_constant(problem)
            gain = gain or gain_over_constant(partitions, problem, schedule.solver.weights)
        if gain.is_chance:
            remedy = _LEARNED_REMEDY if data.source.map.kind == LEARNED else _FIXED_REMEDY
            warnings.warn(
                "The model predicts no better than a constant does. If the columns should tell "
                f"the target, {remedy}.",
                ConvergenceWarning,
                stacklevel=5,
            )
        return self._result(problem, schedule, pilot)

    def one_more_epoch(self, before: Result | None, rows_seen: int) -> Result:
        """With nothing held out, at a step that falls as rows are seen."""
        data, settings, division = self.data, self.settings, self._division()
        seed, known = settings.seed + rows_seen, before and before.pilot
        # A covariance from a small batch gives way to one from a batch twice as large.
        if known and 2 * len(known.y) <= min(len(data), SAMPLE_ROWS):
            known = None
        with partitioned(data, division, self.response.checked) as partitions:
            pilot = run_pilot(
                partitions,
                data.source.decoder,
                seed,
                Effort.for_steps(),
                known and known.covariance,
            )
            setup = self._setup(pilot, seed, division)._replace(rules=Rules.steps_only(1))
            setup = setup._replace(units=before.units) if before else setup
            problem = self._problem(pilot, setup, Holdout(seed, 0.0))
            start = before and setup.units.standard(before.weights)
            schedule = self._start(
                problem, start if before else self._useful_head(partitions, problem)
            )
            schedule.rate /= np.sqrt(1 + rows_seen / (2 * pilot.trace + problem.p))
            if before and settings.alpha is None:
                schedule.alpha = before.alpha
            Descent(partitions, problem, setup.rules, schedule).run()
        return self._result(problem, schedule, known or pilot)

    def _division(self) -> Division:
        return Division.of(self.data, self.settings.n_jobs, self.settings.buffer_rows)

    def _effort(self) -> Effort:
        n, p = len(self.data), self.data.source.decoder.n_components
        if learning_holdout(self.data) and self._head() is not None:
            return Effort.for_refining(n, p)
        only_steps = step_epochs(n, self.settings.max_epochs) == self.settings.max_epochs
        return Effort.for_steps() if only_steps else Effort.for_passes(n, p)

    def _stored_rows(self) -> list:
        store = self.data.source.store
        if store is None:
            return []
        return [[run.seals for run in store.manifest.runs], store.span.start, store.span.stop]

    def _holdout(self, seed: int) -> Holdout:
        n = len(self.data)
        share = min(self.settings.validation_fraction, MOST_HELD_OUT / n)
        own = Holdout(seed, share if share * n >= _FEWEST_HELD_OUT else 0.0)
        return learning_holdout(self.data) or own

    def _head(self) -> np.ndarray | None:
        """The weights that learning the map ended with, if they are for targets like these."""
        head, response = self.data.source.map.head, self.response
        if head is None or not head.share:
            return None
        labels = response.labels.tolist() if isinstance(response, Classes) else None
        return (
            head.weights if (head.labels, len(head.weights)) == (labels, response.width) else None
        )

    def _useful_head(self, partitions: Partitions, problem: Problem) -> np.ndarray | None:
        """In standard units, unless a constant is better. It may have been for another target."""
        if (head := self._head()) is None:
            return None
        head = problem.units.standard(head)
        gain = gain_over_constant(partitions, problem, problem.objective.centred(head))
        return head if gain.share > 0 else None

    def _setup(self, pilot: Pilot, seed: int, division: Division) -> Setup:
        settings, n = self.settings, len(self.data)
        learned, holds_out = bool(learning_holdout(self.data)), bool(self._holdout(seed).share)
        cross_validates = (
            self.settings.finds_alpha and not learned and (n <= SAMPLE_ROWS or not holds_out)
        )
        searches = holds_out and (self.settings.finds_alpha or settings.tol is not None)
        searches &= not cross_validates
        rules = Rules(
            step_epochs=step_epochs(n, settings.max_epochs),
            max_epochs=settings.max_epochs,
            tol=settings.tol,
            adapts=searches and self.settings.finds_alpha,
            searches=searches,
            refines=searches and learned,
        )
        units = settings.loss.units(pilot.y, pilot.weights, self.response.width)
        origin = pilot.covariance.mean.astype(np.float64)
        return Setup(seed=seed, division=division, rules=rules, origin=origin, units=units)

    def _problem(self, pilot: Pilot, setup: Setup, holdout: Holdout) -> Problem:
        loss, fitted, noise = self.settings.loss, self.data.source.map, 0.0
        if loss.is_smooth and self.settings.predicts_exactly and setup.rules.max_epochs > 1:
            noise = component_noise(fitted)
        batch_size = min(_BATCH_ROWS, max(_FEWEST_BATCH_ROWS, len(self.data) // _FEWEST_BATCHES))
        return Problem(
            objective=Objective(fitted.coder.decoder, setup.origin, loss.kind, loss.bend),
            loss=loss,
            units=setup.units,
            constant=loss.constant(pilot.y, pilot.weights, self.response.width),
            mean_weight=self.mean_weight,
            holdout=holdout,
            heaviest_judge=max(_HEAVY, _MOST_SAY * holdout.share * len(self.data)),
            covariance=pilot.covariance,
            top=pilot.top,
            trace=pilot.trace,
            noise=noise,
            batch_size=batch_size,
            seed=setup.seed,
        )

    def _start(self, problem: Problem, given: np.ndarray | None) -> Schedule:
        weights = problem.constant_weights() if given is None else problem.objective.centred(given)
        return Schedule(
            solver=QuasiNewton(weights, problem.p, length=1 / problem.top),
            alpha=self.settings.alpha or 0.0,
            rate=self.settings.learning_rate,
            curvature=np.full(len(weights), problem.loss.curvature),
        )

    def _schedule(
        self, partitions: Partitions, problem: Problem, rules: Rules, earlier: EarlierFit | None
    ) -> Schedule:
        head = self._useful_head(partitions, problem) if rules.refines and not earlier else None
        if earlier:
            schedule = self._start(problem, earlier.weights)
            schedule.epoch, schedule.history = earlier.epochs, earlier.history
            schedule.alpha = earlier.alpha
        elif head is not None:
            schedule = self._start(problem, head)
            schedule.enter(SEARCH)
        else:
            schedule = self._start(problem, None)
        if schedule.epoch >= rules.max_epochs:
            schedule.enter(DONE)
        elif schedule.epoch >= rules.step_epochs:
            schedule.enter(rules.phase_after_steps(schedule.epoch))
        if self.settings.finds_alpha and not rules.searches:
            cross_validate(partitions, problem, schedule)
        return schedule

    def _result(self, problem: Problem, schedule: Schedule, pilot: Pilot) -> Result:
        return Result(
            weights=problem.units.own(problem.objective.plain(schedule.solver.weights)),
            units=problem.units,
            alpha=schedule.alpha if self.settings.alpha is None else self.settings.alpha,
            epochs=schedule.epoch,
            history=schedule.history,
            score=schedule.referee.score(problem),
            pilot=pilot,
        )
