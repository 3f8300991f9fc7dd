"""From checked settings and data to a schedule that is run."""

import warnings
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from qrff_dask.coding.digests import digest
from qrff_dask.coding.gradient import Objective
from qrff_dask.coding.slopes import LOSS, WEIGHT
from qrff_dask.engine.events import Stage, silenced
from qrff_dask.engine.graph import Graph
from qrff_dask.engine.scheduler import share
from qrff_dask.learn.held_out import (
    MOST_HELD_OUT,
    HeldOutScore,
    Holdout,
    component_noise,
    learning_holdout,
)
from qrff_dask.learn.losses import Loss, Units
from qrff_dask.learn.responses import Classes, Response
from qrff_dask.learn.sgd.checkpoint import Checkpoint, Setup
from qrff_dask.learn.sgd.cross_validation import choose_alpha
from qrff_dask.learn.sgd.descent import Descent
from qrff_dask.learn.sgd.partitions import Division, Partitions, partitioned
from qrff_dask.learn.sgd.pilot import SAMPLE_ROWS, Pilot, draw_sample, run_pilot
from qrff_dask.learn.sgd.preconditioner import STEP_RANK, affordable_rank
from qrff_dask.learn.sgd.problem import Problem
from qrff_dask.learn.sgd.quasi_newton import QuasiNewton
from qrff_dask.learn.sgd.release_1 import EarlierFit
from qrff_dask.learn.sgd.schedule import CLOSING, DONE, SEARCH, Rules, Schedule, step_epochs
from qrff_dask.learn.sgd.shuffling import Buffer, Columns
from qrff_dask.learn.training import Training

_FEWEST_HELD_OUT = 100  # Fewer rows than this cannot tell progress from chance.
_FEWEST_BATCH_ROWS, _BATCH_ROWS, _FEWEST_BATCHES = 16, 512, 16


class Settings(NamedTuple):
    """An estimator's parameters, checked. `alpha` is None for "auto"."""

    loss: Loss
    alpha: float | None
    max_epochs: int
    tol: float | None
    validation_fraction: float
    learning_rate: float
    buffer_rows: int
    n_jobs: int | None
    predicts_exactly: bool
    seed: int


class Result(NamedTuple):
    """`weights` are (outputs, p + 1) in the targets' own units, with the intercept last."""

    weights: np.ndarray
    units: Units
    alpha: float
    epochs: int
    history: list[dict[str, float]]
    score: HeldOutScore | None
    pilot: Pilot | None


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
            pilot = run_pilot(partitions, data.source.decoder, seed, self._rank())
            setup = setup or self._setup(pilot, seed, division)
            problem = self._problem(pilot, setup, self._holdout(seed))
            schedule = checkpoint and checkpoint.schedule
            schedule = schedule or self._schedule(partitions, problem, setup.rules, earlier)
            descent = Descent(partitions, problem, setup.rules, schedule)
            descent.run(partial(checkpoint.offer, setup) if checkpoint else None)
        if schedule.referee.found_nothing(problem):
            warnings.warn(
                "The model predicts held-out rows no better than a constant does. If the columns "
                "should tell the target, try standardize=True or another gamma, qd.tune, or "
                "qd.LearnedRFF (--learn).",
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
                partitions, data.source.decoder, seed, STEP_RANK, known and known.covariance
            )
            setup = self._setup(pilot, seed, division)._replace(rules=Rules.steps_only(1))
            setup = setup._replace(units=before.units) if before else setup
            problem = self._problem(pilot, setup, Holdout(seed, 0.0))
            start = before.weights if before else self._head()
            schedule = self._start(problem, None if start is None else setup.units.standard(start))
            schedule.rate /= np.sqrt(1 + rows_seen / (2 * pilot.trace + problem.p))
            if before and settings.alpha is None:
                schedule.alpha = before.alpha
            Descent(partitions, problem, setup.rules, schedule).run()
        return self._result(problem, schedule, known or pilot)

    def _division(self) -> Division:
        return Division.of(self.data, self.settings.n_jobs, self.settings.buffer_rows)

    def _rank(self) -> int:
        n, epochs = len(self.data), self.settings.max_epochs
        passes_follow = step_epochs(n, epochs) < epochs and not learning_holdout(self.data)
        return (
            affordable_rank(n, self.data.source.decoder.n_components)
            if passes_follow
            else STEP_RANK
        )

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
        labels = response.labels.tolist() if isinstance(response, Classes) else None
        suits = head is not None and head.labels == labels and len(head.weights) == response.width
        return head.weights if head is not None and suits else None

    @property
    def _finds_alpha(self) -> bool:
        """With no penalty, a fit that may stop early stops on the way down from a strong one."""
        alpha, tol = self.settings.alpha, self.settings.tol
        return alpha is None or (alpha == 0 and tol is not None)

    def _setup(self, pilot: Pilot, seed: int, division: Division) -> Setup:
        settings, n = self.settings, len(self.data)
        learned, holds_out = bool(learning_holdout(self.data)), bool(self._holdout(seed).share)
        cross_validates = self._finds_alpha and not learned and (n <= SAMPLE_ROWS or not holds_out)
        searches = holds_out and (self._finds_alpha or settings.tol is not None)
        searches &= not cross_validates
        rules = Rules(
            step_epochs=step_epochs(n, settings.max_epochs),
            max_epochs=settings.max_epochs,
            tol=settings.tol,
            adapts=searches and self._finds_alpha,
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
        head = self._head() if rules.refines else None
        if earlier:
            schedule = self._start(problem, earlier.weights)
            schedule.epoch, schedule.history = earlier.epochs, earlier.history
        elif head is not None and _beats_constant(partitions, problem, head):
            schedule = self._start(problem, problem.units.standard(head))
            schedule.enter(SEARCH)
        else:
            schedule = self._start(problem, None)
        if schedule.epoch >= rules.max_epochs:
            schedule.enter(DONE)
        elif schedule.epoch >= rules.step_epochs:
            schedule.enter(SEARCH if rules.searches else CLOSING)
        if self._finds_alpha and not rules.searches:
            _cross_validate(partitions, problem, schedule)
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


def _cross_validate(partitions: Partitions, problem: Problem, schedule: Schedule) -> None:
    graph = Graph()
    sample = draw_sample(graph, partitions, problem.seed)
    with Stage("choose alpha", 1, "steps") as stage:
        (choice,) = graph.compute([graph.add(choose_alpha, share(problem), sample, count=1)], stage)
    if choice is not None:
        # The same prior, so as much penalty for all the rows as for the sample.
        schedule.alpha = float(choice.alpha * choice.baseline[WEIGHT, 0] / partitions.rows)
        schedule.referee.report(problem, choice.loss, choice.held, choice.baseline)


def _beats_constant(partitions: Partitions, problem: Problem, head: np.ndarray) -> bool:
    graph = Graph()
    sample = draw_sample(graph, partitions, problem.seed)
    with silenced(), Stage("", None) as stage:
        return graph.compute([graph.add(_compare, share(problem), sample, share(head))], stage)[0]


def _compare(problem: Problem, sample: Columns, head: np.ndarray) -> bool:
    objective = problem.objective
    examples, held = problem.examples(Buffer.of(sample))
    examples = examples.take(held) if held.any() else examples
    own = objective.judge(examples, objective.centred(problem.units.standard(head)))
    return bool(own[LOSS, 0] < objective.judge_constant(examples, problem.constant)[LOSS, 0])
