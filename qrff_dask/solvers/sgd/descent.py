"""Running a schedule on the scheduler: rounds of SGD, and then passes of L-BFGS."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qrff_dask.aliases import Argument
from qrff_dask.engine.events import Stage
from qrff_dask.engine.scheduler import share
from qrff_dask.errors import QrffError
from qrff_dask.native.slopes import EXCESS, WEIGHT, curvatures, mean_of, whole_loss
from qrff_dask.solvers.sgd import adaptation
from qrff_dask.solvers.sgd.partitions import Partitions
from qrff_dask.solvers.sgd.problem import Problem, Sums
from qrff_dask.solvers.sgd.referee import scores_of
from qrff_dask.solvers.sgd.rounds import Position, run_rounds
from qrff_dask.solvers.sgd.schedule import (
    CLOSING,
    CLOSING_PASSES,
    DONE,
    SEARCH,
    STEPS,
    Rules,
    Schedule,
)
from qrff_dask.solvers.sgd.steps import RoundSettings
from qrff_dask.solvers.sgd.sweeps import sweep

_WINDOW_ROWS = 2**20  # SGD is judged each epoch, or after so many rows if that is sooner.
_ROUNDS_AT_ONCE = 8  # More would save little waiting, and show progress more seldom.
_GATHERED_BYTES = 2**24
_MOST_HALVINGS = 20
_CONVERGED = 0.05  # Times tol: a relative fall of the objective that is no progress.
_WORTH_CLOSING = 0.02  # A smaller share of held-out rows would add too little.
_CURVATURE_MARGIN, _LEAST_CURVATURE = 6, 1 / 16
_COOLING = 0.6  # The step falls to zero over this share of the rounds.
_POOLED = 1 / 3  # Of the rounds, and at most an epoch.
_SETTLING = 6  # Momentum lasts for at most one in so many of SGD's rounds.


@dataclass(frozen=True, eq=False)
class Descent:
    partitions: Partitions
    problem: Problem
    rules: Rules
    schedule: Schedule

    def run(self, save: Callable[[Schedule], None] | None = None) -> None:
        """To the end. `save` is offered the schedule after every round and pass."""
        now, rows = self.schedule, self.partitions.rows
        with Stage("train", None) as stage:
            before = self._rows_done
            for _ in self._advances(stage):
                last = now.epoch if now.phase == DONE else self.rules.max_epochs
                stage.total = last * rows - before
                metrics = now.history[-1] if now.history else {}
                stage.advance(self._rows_done - before - stage.done, **metrics)
                if save:
                    save(now)

    def _advances(self, stage: Stage) -> Iterator[None]:
        while self.schedule.phase != DONE:
            if self.schedule.phase == STEPS:
                yield from self._rounds(stage)
            else:
                self._pass(stage)
                yield

    @property
    def _rows_done(self) -> int:
        now, rows = self.schedule, self.partitions.rows
        return now.epoch * rows + now.round * rows // self.partitions.division.rounds

    @cached_property
    def _shared(self) -> Argument:
        """Tasks need only the steps' part of the covariance."""
        return share(replace(self.problem, covariance=self.problem.covariance.truncated()))

    def _rounds(self, stage: Stage) -> Iterator[None]:
        """Run some rounds in one graph, and then enter them in the schedule one by one.

        They stand for as long as the client would have changed nothing between them, so the result
        is that of waiting for each.
        """
        now, division = self.schedule, self.partitions.division
        rounds = self.rules.step_epochs * division.rounds
        momentum = 1 - 1 / max(1, min(division.replicas, rounds / _SETTLING))
        numbers = range(now.round, now.round + self._rounds_at_once())
        settings = {number: self._settings(rounds, number) for number in numbers}
        start = Position(now.solver.weights, now.velocity, momentum)
        for reached in run_rounds(
            self.partitions, self._shared, start, settings, self.problem.seed, now.epoch, stage
        ):
            assert reached.sums
            if reached.sums.unstable:
                self._halve_step()
                yield
                return
            now.solver.weights, now.velocity = reached.weights, reached.velocity
            self._pool(rounds)
            self._record(reached.sums, settings[now.round].holds_out)
            yield
            if now.window is None:  # It was judged, which changes the settings.
                return

    def _rounds_at_once(self) -> int:
        """Not past the next judgement."""
        now, each = self.schedule, self.partitions.division.rounds
        unjudged = (_WINDOW_ROWS - now.window_rows) * each // self.partitions.rows
        room = _GATHERED_BYTES // now.solver.weights.nbytes
        return max(1, min(_ROUNDS_AT_ONCE, room, each - now.round, unjudged))

    def _pool(self, rounds: int) -> None:
        """Where no passes follow, the result is the mean of the last rounds' weights.

        A buffer of sorted rows holds the classes in slightly wrong shares, and these errors cancel
        only over many buffers.
        """
        now, each = self.schedule, self.partitions.division.rounds
        pooled, left = min(each, int(_POOLED * rounds)), rounds - now.epoch * each - now.round
        if self.rules.step_epochs == self.rules.max_epochs and left <= pooled:
            now.mean = now.solver.weights / pooled + (0 if now.mean is None else now.mean)
            if left == 1:
                now.solver.weights = now.mean

    def _settings(self, rounds: int, number: int) -> RoundSettings:
        """Of the round with this `number` in the epoch."""
        now, most = self.schedule, self.problem.loss.curvature
        left = rounds - now.epoch * self.partitions.division.rounds - number
        cooling = _COOLING * rounds
        # As a classifier grows sure of its rows, its loss flattens and allows longer steps.
        curvature = _CURVATURE_MARGIN * float(now.curvature.max())
        return RoundSettings(
            rates=(now.rate * left / cooling, now.rate * (left - 1) / cooling),
            most_rate=now.rate,
            curvature=min(most, max(curvature, _LEAST_CURVATURE * most)),
            alpha=now.alpha,
            holds_out=now.epoch + 1 < self.rules.max_epochs,
        )

    def _halve_step(self) -> None:
        """The round is dropped, and will be tried again."""
        now = self.schedule
        now.halvings, now.rate, now.velocity = now.halvings + 1, now.rate / 2, None
        if now.halvings > _MOST_HALVINGS:
            raise QrffError(
                f"Training diverges even at a step {2**_MOST_HALVINGS:,} times smaller. Lower "
                "learning_rate, and look for extreme targets or weights."
            )

    def _record(self, sums: Sums, held_out: bool) -> None:
        now, rules, rounds = self.schedule, self.rules, self.partitions.division.rounds
        window = np.array([sums.trained, sums.held[0], sums.baseline])
        now.window = window if now.window is None else now.window + window
        now.window_rows += sums.rows
        now.epoch, now.round = divmod(now.epoch * rounds + now.round + 1, rounds)
        if now.round and now.window_rows < _WINDOW_ROWS:
            return
        trained, held, baseline = now.window
        now.window, now.window_rows, now.curvature = None, 0, curvatures(trained)
        now.note(now.epoch + now.round / rounds, whole_loss(trained), held if held_out else None)
        weights, judged = now.solver.weights, rules.searches and held[WEIGHT, 0]
        if judged and held_out:
            now.referee.judge(self.problem, weights, held, baseline, rules.tol or 0.0)
            if rules.adapts and now.epoch * rounds + now.round > rounds:
                now.alpha = adaptation.from_gap(self.problem, weights, trained, held)
        if now.epoch == rules.max_epochs:
            # Having been trained on, the held-out rows show only a gross failure of this epoch.
            scores = now.referee.latest, scores_of(self.problem, weights, held)
            if judged and any(map(now.referee.is_clearly_worse, scores)):
                now.solver.weights = now.referee.fall_back()
            now.enter(DONE)
        elif now.epoch == rules.step_epochs:
            now.enter(rules.phase_after_steps(now.epoch))

    def _pass(self, stage: Stage) -> None:
        """The rows give the gradient at the solver's next weights, which it takes or refuses."""
        now, solver, searching = self.schedule, self.schedule.solver, self.schedule.phase == SEARCH
        fresh, before = solver.gradient is None, solver.value(now.alpha)
        adapts = searching and self.rules.adapts
        alphas = adaptation.rivals(now.alpha) if adapts and not fresh else [now.alpha]
        inverses = (self.problem.covariance.for_passes(now.curvature, a) for a in alphas)
        trials = [solver.propose(a, each.apply) for a, each in zip(alphas, inverses, strict=True)]
        sums = sweep(self.partitions, self._shared, np.array(trials, np.float32), searching, stage)
        loss, gradient = whole_loss(sums.trained), sums.vector / (sums.weight or 1)
        taken = solver.observe(trials[0], loss, gradient, now.alpha)
        now.epoch += 1
        if taken:
            now.curvature = curvatures(sums.trained)
        if not searching:
            now.note(now.epoch, solver.loss, None)
            size = before - mean_of(sums.trained, EXCESS)
            gained = before - solver.value(now.alpha) > _CONVERGED * (self.rules.tol or 0) * size
            now.stalls = 0 if fresh or gained else now.stalls + taken
            self._consider_ending()
            return
        if taken:
            tol = self.rules.tol or 0.0
            now.referee.judge(self.problem, trials[0], sums.held[0], sums.baseline, tol)
        if adapts and fresh:
            now.alpha = adaptation.first(self.problem, trials[0], sums.trained, sums.held[0])
        elif adapts and taken:
            now.alpha = adaptation.best_of(self.problem, alphas, trials, sums.held)
        now.note(now.epoch, solver.loss, now.referee.latest_tally)
        self._consider_closing()

    def _consider_closing(self) -> None:
        now, rules, referee = self.schedule, self.rules, self.schedule.referee
        stalled = min(referee.stalls, now.epoch - now.phase_start - 1) >= rules.patience(
            self.partitions.rows
        )
        if now.epoch < rules.last_search and not (stalled and rules.tol is not None):
            return
        if rules.refines or referee.is_clearly_worse(referee.latest):
            now.solver.weights = referee.fall_back()
            now.enter(DONE)
        elif rules.tol is not None and self.problem.holdout.share < _WORTH_CLOSING:
            now.enter(DONE)
        else:
            now.solver.change_rows()
            now.enter(CLOSING)

    def _consider_ending(self) -> None:
        """After a search the closing is short. Without one it goes on to the optimum."""
        now, rules = self.schedule, self.rules
        ended = now.epoch - now.phase_start >= CLOSING_PASSES if rules.searches else now.stalls >= 2
        if now.epoch >= rules.max_epochs or (ended and rules.tol is not None):
            now.enter(DONE)
