"""The training loop, which runs on the client and has three phases.

1. `SGD`: a few epochs of mini-batch steps, whose size falls to zero.
2. `SEARCH`: passes of L-BFGS, for as long as the validation loss falls.
3. `FINAL`: passes of L-BFGS that train on the validation rows too. After a search there are only
   three. Without one they go on until the objective has converged.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from qrff_dask.engine.events import Stage
from qrff_dask.engine.graph import share_value
from qrff_dask.errors import QrffError
from qrff_dask.native.losses import LossTotals
from qrff_dask.solvers import penalty
from qrff_dask.solvers.lbfgs import LBFGS, full_pass
from qrff_dask.solvers.partitions import Partitions
from qrff_dask.solvers.preconditioner import SAMPLE_ROWS
from qrff_dask.solvers.problem import Evaluation, Problem, TaskSums
from qrff_dask.solvers.sgd import RoundSettings, SGDState, run_rounds

SGD, SEARCH, FINAL, DONE = "steps", "search", "closing", "done"  # Checkpoints hold these words.

_FINAL_PASSES = 3  # The first of them only finds the gradient.
_MIN_FINAL_FRACTION = 0.02  # A smaller share of validation rows would add too little.
_MAX_LOSS_RATIO = 1.05  # The last weights give way to the best if their loss is so much higher.
_MIN_OBJECTIVE_GAIN = 0.05  # Times `tol`, this is the least relative fall that counts as progress.

_WINDOW_ROWS = 2**20  # SGD is evaluated after each epoch, or after so many rows if that is sooner.
_MAX_GRAPH_ROUNDS = 8  # More in one graph would save little waiting, and show progress less often.
_MAX_GATHERED_BYTES = 2**24
_MAX_HALVINGS = 20
_DECAY_SHARE = 0.6  # The learning rate falls to zero over this share of SGD's rounds.


def sgd_epochs(rows: int, max_epochs: int) -> int:
    """Return how many of the epochs go to SGD."""
    if rows <= SAMPLE_ROWS:  # An epoch has few steps, and a pass of L-BFGS gains more.
        return 1 if max_epochs > _FINAL_PASSES else max_epochs
    if max_epochs <= 6:  # L-BFGS would have too few passes to catch up.
        return max_epochs
    return max(1, min(3, 2**23 // rows))


class TrainingConfig(NamedTuple):
    """How a fit runs. Checkpoints hold the fields in this order.

    Attributes
    ----------
    tol
        The relative gain that counts as progress, or None to run every epoch.
    adapts_penalty
        Whether the validation rows set the penalty.
    searches
        Whether the validation rows decide when to stop, and may overrule the last weights.
    refines
        Whether the map was learned. The fit then returns the best weights, with no final passes.
    """

    sgd_epochs: int
    max_epochs: int
    tol: float | None = None
    adapts_penalty: bool = False
    searches: bool = False
    refines: bool = False

    def patience(self, rows: int) -> int:
        """Return the number of passes within which the validation loss must fall by `tol`."""
        if self.refines:
            return 2
        # Many rows determine the weak directions too, in which passes gain slowly but for long.
        return 3 if rows < 2**17 else 6

    @property
    def last_search_epoch(self) -> int:
        if self.refines:
            return self.max_epochs
        return self.max_epochs - max(_FINAL_PASSES, 0 if self.tol else self.max_epochs // 5)

    def phase_at(self, epoch: int) -> str:
        """Return the phase of a fit that has not stopped early."""
        if epoch >= self.max_epochs:
            return DONE
        if epoch < self.sgd_epochs:
            return SGD
        return SEARCH if self.searches and epoch < self.last_search_epoch else FINAL


@dataclass
class EarlyStopping:
    """Remembers the weights of least validation loss, and how long progress has stalled.

    `stalls` counts the evaluations since the loss last fell by `tol` below `loss_to_beat`.
    """

    best_weights: np.ndarray | None = None
    best: Evaluation | None = None
    latest: Evaluation | None = None
    loss_to_beat: float = np.inf
    stalls: int = 0

    def update(self, problem: Problem, weights: np.ndarray, new: Evaluation, tol: float) -> None:
        """Record an evaluation. The constant competes too, in case nothing can be learned."""
        constant = Evaluation(new.baseline.robust_loss, new.baseline, new.baseline)
        for candidate, evaluation in [(problem.constant_weights(), constant), (weights, new)]:
            if self.best is None or evaluation.loss <= self.best.loss:
                self.best_weights, self.best = candidate, evaluation
        self.latest, self.stalls = new, self.stalls + 1
        if new.loss < self.loss_to_beat * (1 - tol):
            self.loss_to_beat, self.stalls = new.loss, 0

    @property
    def has_overfitted(self) -> bool:
        """Whether the latest validation loss is over 5% above the best so far."""
        if self.best is None or self.latest is None:
            return False
        return not self.latest.loss <= _MAX_LOSS_RATIO * self.best.loss


@dataclass
class TrainerState:
    """All that changes during a fit, and so all that a checkpoint must hold.

    Attributes
    ----------
    solver
        It holds the weights in every phase.
    rate
        SGD's learning rate, as a share of the largest stable step.
    epoch, round
        The whole epochs that are done, and SGD's rounds since the last of them.
    stalls
        The passes in a row that have not lowered the objective.
    velocity, mean
        The momentum across rounds, and the running mean of the last rounds' weights.
    window
        The sums of the training, validation and baseline totals since SGD was last evaluated.
    """

    solver: LBFGS
    alpha: float
    rate: float
    curvature: np.ndarray
    phase: str = SGD
    epoch: int = 0
    round: int = 0
    halvings: int = 0
    phase_start: int = 0
    stalls: int = 0
    velocity: np.ndarray | None = None
    mean: np.ndarray | None = None
    window: np.ndarray | None = None
    window_rows: int = 0
    stopping: EarlyStopping = field(default_factory=EarlyStopping)
    history: list[dict[str, float]] = field(default_factory=list)

    def enter(self, phase: str) -> None:
        self.phase, self.phase_start, self.velocity = phase, self.epoch, None
        self.stopping.loss_to_beat = np.inf  # Patience starts anew with each phase.

    def restore_best(self) -> None:
        assert self.stopping.best_weights is not None
        self.solver.weights, self.stopping.latest = self.stopping.best_weights, self.stopping.best

    def log(self, epoch: float, training_loss: float, validation: LossTotals | None) -> None:
        entry = {"epoch": float(epoch), "training_loss": training_loss}
        if validation is not None and validation.weight:
            entry["held_out_loss"] = validation.loss
        self.history.append(entry)


class Trainer:
    """Advances a `TrainerState` by running rounds and passes on the partitions."""

    def __init__(
        self, partitions: Partitions, problem: Problem, config: TrainingConfig, state: TrainerState
    ) -> None:
        self.partitions, self.problem, self.config, self.state = partitions, problem, config, state
        self.shared_problem = share_value(
            replace(problem, covariance=problem.covariance.truncated())
        )
        self.epoch_rounds = partitions.plan.rounds
        self.total_rounds = config.sgd_epochs * self.epoch_rounds

    def run(self, save: Callable[[TrainerState], None] | None = None) -> None:
        """Train to the end, and offer the state to `save` after every round and pass."""
        state = self.state
        with Stage("train", None) as stage:
            rows_before = self._rows_done()
            for _ in self._advance(stage):
                last_epoch = state.epoch if state.phase == DONE else self.config.max_epochs
                stage.total = last_epoch * self.problem.rows - rows_before
                metrics = state.history[-1] if state.history else {}
                stage.advance(self._rows_done() - rows_before - stage.done, **metrics)
                if save:
                    save(state)

    def _advance(self, stage: Stage) -> Iterator[None]:
        """Yield after every round and pass."""
        while self.state.phase == SGD:
            yield from self._sgd_rounds(stage)
        while self.state.phase == SEARCH:
            self._search_pass(stage)
            yield
        while self.state.phase == FINAL:
            self._final_pass(stage)
            yield

    def _rows_done(self) -> int:
        return self._rounds_done() * self.problem.rows // self.epoch_rounds

    def _rounds_done(self) -> int:
        return self.state.epoch * self.epoch_rounds + self.state.round

    def _sgd_rounds(self, stage: Stage) -> Iterator[None]:
        """Run several rounds in one graph, which spares the workers waiting for the client.

        Rounds are accepted one by one, for as long as the client would have changed nothing between
        them. The result is therefore that of waiting for each.
        """
        state, problem = self.state, self.problem
        until_evaluation = (_WINDOW_ROWS - state.window_rows) * self.epoch_rounds // problem.rows
        room = _MAX_GATHERED_BYTES // state.solver.weights.nbytes
        count = min(_MAX_GRAPH_ROUNDS, room, self.epoch_rounds - state.round, until_evaluation)
        settings = {state.round + i: self._round_settings(i) for i in range(max(1, count))}
        # Momentum must die away within a sixth of the rounds, so that SGD can settle.
        momentum = 1 - 1 / max(1, min(self.partitions.plan.replicas, self.total_rounds / 6))
        start = SGDState(state.solver.weights, state.velocity, momentum)
        for reached in run_rounds(
            self.partitions, self.shared_problem, start, settings, problem.seed, state.epoch, stage
        ):
            assert reached.sums
            if reached.sums.unstable:
                self._halve_rate()  # The round is dropped, and will be run again.
                yield
                return
            state.solver.weights, state.velocity = reached.weights, reached.velocity
            self._average_last_rounds()
            self._end_round(reached.sums)
            yield
            if state.window is None:  # An evaluation has changed the settings.
                return

    def _round_settings(self, ahead: int) -> RoundSettings:
        """Return the settings of the round that comes so many after the next."""
        state, highest = self.state, self.problem.loss.max_curvature
        left = self.total_rounds - self._rounds_done() - ahead
        decay = _DECAY_SHARE * self.total_rounds
        # As a classifier grows sure of its rows, its loss flattens and allows longer steps.
        curvature = np.clip(6 * state.curvature.max(), highest / 16, highest)
        return RoundSettings(
            rates=(state.rate * left / decay, state.rate * (left - 1) / decay),
            max_rate=state.rate,
            curvature=float(curvature),
            alpha=state.alpha,
            validates=state.epoch + 1 < self.config.max_epochs,
        )

    def _halve_rate(self) -> None:
        state = self.state
        state.halvings, state.rate, state.velocity = state.halvings + 1, state.rate / 2, None
        if state.halvings > _MAX_HALVINGS:
            raise QrffError(
                f"Training diverges even at a step {2**_MAX_HALVINGS:,} times smaller. Lower "
                "learning_rate, and look for extreme targets or weights."
            )

    def _average_last_rounds(self) -> None:
        """If no passes follow SGD, end with the mean of the weights of its last rounds.

        A buffer of sorted rows holds the classes in slightly wrong proportions, and these errors
        cancel only over many buffers.
        """
        state, count = self.state, min(self.epoch_rounds, self.total_rounds // 3)
        left = self.total_rounds - self._rounds_done()
        if self.config.sgd_epochs == self.config.max_epochs and left <= count:
            state.mean = state.solver.weights / count + (0 if state.mean is None else state.mean)
            if left == 1:
                state.solver.weights = state.mean

    def _end_round(self, sums: TaskSums) -> None:
        """Count the round. If it completes a window, evaluate that and perhaps end the phase."""
        state, config, problem = self.state, self.config, self.problem
        window = np.array([sums.training.sums, sums.validation[0].sums, sums.baseline.sums])
        state.window = window if state.window is None else state.window + window
        state.window_rows += sums.rows
        state.epoch, state.round = divmod(self._rounds_done() + 1, self.epoch_rounds)
        if state.round and state.window_rows < _WINDOW_ROWS:
            return

        training, validation, baseline = map(LossTotals, state.window)
        state.window, state.window_rows, state.curvature = None, 0, training.curvatures
        state.log(state.epoch + state.round / self.epoch_rounds, training.loss, validation)
        if config.searches and validation.weight:
            weights = state.solver.weights
            evaluation = problem.evaluation(weights, validation, baseline)
            state.stopping.update(problem, weights, evaluation, config.tol or 0.0)
            if config.adapts_penalty and self._rounds_done() > self.epoch_rounds:
                state.alpha = penalty.alpha_from_gap(problem, weights, training, validation)
        if state.epoch == config.sgd_epochs:
            state.enter(config.phase_at(state.epoch))
        if state.phase == DONE and state.stopping.has_overfitted:
            state.restore_best()

    def _lbfgs_pass(
        self, alphas: list[float], stage: Stage
    ) -> tuple[bool, list[np.ndarray], TaskSums]:
        """Try the solver's next step for `alphas[0]`, and evaluate those for the others too.

        Returns whether the step was accepted, the weights for each penalty, and the pass's sums.
        """
        state, covariance = self.state, self.problem.covariance
        trials = [
            state.solver.propose(alpha, covariance.for_lbfgs(state.curvature, alpha).apply)
            for alpha in alphas
        ]
        arguments = self.shared_problem, np.array(trials, np.float32), state.phase == SEARCH
        sums = full_pass(self.partitions, *arguments, stage)
        gradient = sums.vector / (sums.training.weight or 1)
        accepted = state.solver.observe(trials[0], sums.training.loss, gradient, alphas[0])
        state.epoch += 1
        if accepted:
            state.curvature = sums.training.curvatures
        return accepted, trials, sums

    def _search_pass(self, stage: Stage) -> None:
        state, config, problem, stopping = (
            self.state,
            self.config,
            self.problem,
            self.state.stopping,
        )
        is_first = state.solver.gradient is None
        compares = config.adapts_penalty and not is_first
        alphas = penalty.candidates(state.alpha) if compares else [state.alpha]
        accepted, trials, sums = self._lbfgs_pass(alphas, stage)
        if accepted:
            pairs = zip(trials, sums.validation, strict=True)
            evaluations = [problem.evaluation(*pair, sums.baseline) for pair in pairs]
            stopping.update(problem, trials[0], evaluations[0], config.tol or 0.0)
            if compares:
                state.alpha = penalty.next_alpha(problem, state.alpha, evaluations)
            elif config.adapts_penalty:
                validation = sums.validation[0]
                state.alpha = penalty.first_alpha(problem, trials[0], sums.training, validation)
        state.log(state.epoch, state.solver.loss, stopping.latest and stopping.latest.totals)

        stalled = config.tol is not None and stopping.stalls >= config.patience(problem.rows)
        if not stalled and state.epoch < config.last_search_epoch:
            return
        if config.refines or stopping.has_overfitted:
            state.restore_best()
            state.enter(DONE)
        elif config.tol is not None and problem.validation.fraction < _MIN_FINAL_FRACTION:
            state.enter(DONE)
        else:
            state.solver.forget_gradient()
            state.enter(FINAL)

    def _final_pass(self, stage: Stage) -> None:
        state, config, solver = self.state, self.config, self.state.solver
        is_first, before = solver.gradient is None, solver.value(state.alpha)
        accepted, _, sums = self._lbfgs_pass([state.alpha], stage)
        state.log(state.epoch, solver.loss, None)

        min_gain = _MIN_OBJECTIVE_GAIN * (config.tol or 0) * (before - sums.training.outlier_loss)
        gained = is_first or before - solver.value(state.alpha) > min_gain
        state.stalls = 0 if gained else state.stalls + accepted
        passes = state.epoch - state.phase_start
        finished = passes >= _FINAL_PASSES if config.searches else state.stalls >= 2
        if state.epoch >= config.max_epochs or (finished and config.tol is not None):
            state.enter(DONE)
