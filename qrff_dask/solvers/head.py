"""Fitting a linear head by SGD and L-BFGS: from an estimator's settings to a trained result."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from qrff_dask.aliases import Argument, Json
from qrff_dask.data.digests import digest
from qrff_dask.data.targets import Classes, Targets
from qrff_dask.data.validation import ValidationScore, ValidationSet
from qrff_dask.engine.events import Stage, silenced
from qrff_dask.engine.graph import Graph, share_value
from qrff_dask.errors import warn
from qrff_dask.losses import Loss, TargetScaler
from qrff_dask.maps.feature_map import LEARNED
from qrff_dask.solvers.checkpoint import Checkpoint, Setup
from qrff_dask.solvers.data import TrainingData
from qrff_dask.solvers.lbfgs import LBFGS
from qrff_dask.solvers.objective import Objective
from qrff_dask.solvers.partitions import Buffer, CodedRows, PartitionPlan, Partitions, partitioned
from qrff_dask.solvers.penalty import cross_validate
from qrff_dask.solvers.preconditioner import (
    SAMPLE_ROWS,
    SampleStatistics,
    SketchSize,
    sample_statistics,
)
from qrff_dask.solvers.problem import Evaluation, Problem
from qrff_dask.solvers.trainer import SEARCH, Trainer, TrainerState, TrainingConfig, sgd_epochs

Result = TypeVar("Result")

_MIN_EVIDENCE_ROWS = 50  # Fewer rows cannot show that nothing was learned.
_CHANCE_ROWS = 3  # A gain over the constant of only so many rows' loss may be chance.


class SGDSettings(NamedTuple):
    """An estimator's parameters, checked. `alpha` is None for "auto"."""

    loss: Loss
    alpha: float | None
    max_epochs: int
    tol: float | None
    learning_rate: float
    buffer_rows: int
    n_jobs: int | None
    predicts_exactly: bool
    seed: int

    @property
    def chooses_alpha(self) -> bool:
        """An alpha of 0 counts too, for a fit that may stop on its way down from a strong one."""
        return self.alpha is None or (self.alpha == 0 and self.tol is not None)


class FittedHead(NamedTuple):
    """`weights` are (outputs, p + 1) in the targets' own units, with the intercept last."""

    weights: np.ndarray
    scaler: TargetScaler
    alpha: float
    epochs: int
    history: list[dict[str, float]]
    score: ValidationScore | None
    statistics: SampleStatistics | None


@dataclass(frozen=True)
class HeadFit:
    """One fit of a head. `run` does the whole of it, and `run_one_epoch` serves `partial_fit`."""

    settings: SGDSettings
    data: TrainingData

    @property
    def targets(self) -> Targets:
        assert self.data.targets is not None
        return self.data.targets

    def run(self, checkpoint: Checkpoint | None, parameters: Json) -> FittedHead:
        """Train to the end. A checkpoint is tied to the rows and the estimator's `parameters`."""
        plan = checkpoint.setup.plan if checkpoint and checkpoint.setup else self._plan()
        with partitioned(self.data, plan) as partitions:
            if checkpoint is None or self._claim(checkpoint, partitions, parameters):
                return self._train(partitions, plan, checkpoint)
        return self.run(None, parameters)

    def _train(
        self, partitions: Partitions, plan: PartitionPlan, checkpoint: Checkpoint | None
    ) -> FittedHead:
        seed, decoder = self.settings.seed, self.data.source.decoder
        statistics = sample_statistics(partitions, decoder, seed, self._sketch_size())
        setup = checkpoint and checkpoint.setup
        setup = setup or self._setup(statistics, seed, plan, self._config())
        problem = self._problem(statistics, setup, self.data.validation)
        state = checkpoint and checkpoint.state
        state = state or self._first_state(partitions, problem, setup.config, checkpoint)

        save = partial(checkpoint.save_if_due, setup) if checkpoint else None
        Trainer(partitions, problem, setup.config, state).run(save)

        weights = state.solver.weights
        self._warn_if_constant(state.stopping.latest or _try_out(partitions, problem, weights))
        return self._result(problem, state, statistics)

    def run_one_epoch(self, before: FittedHead | None, rows_seen: int) -> FittedHead:
        """Run one epoch of SGD on all the rows, at a rate that falls as more rows are seen."""
        data, plan, seed = self.data, self._plan(), self.settings.seed + rows_seen
        known = before and before.statistics
        # A covariance from a small batch gives way to one from a batch twice as large.
        if known and 2 * len(known.y) <= min(len(data), SAMPLE_ROWS):
            known = None
        with partitioned(data, plan) as partitions:
            size, covariance = SketchSize.for_sgd(), known and known.covariance
            statistics = sample_statistics(partitions, data.source.decoder, seed, size, covariance)
            setup = self._setup(statistics, seed, plan, TrainingConfig(sgd_epochs=1, max_epochs=1))
            setup = setup._replace(scaler=before.scaler) if before else setup
            problem = self._problem(statistics, setup, ValidationSet())
            if before:
                state = self._state_at(problem, setup.scaler.scale_weights(before.weights))
                state.alpha = before.alpha if self.settings.alpha is None else state.alpha
            else:
                state = self._state_at(problem, self._useful_head(partitions, problem))
            state.rate /= np.sqrt(1 + rows_seen / (2 * statistics.trace + problem.p))
            Trainer(partitions, problem, setup.config, state).run()
        return self._result(problem, state, known or statistics)

    def _plan(self) -> PartitionPlan:
        return PartitionPlan.for_data(self.data, self.settings.n_jobs, self.settings.buffer_rows)

    def _claim(self, checkpoint: Checkpoint, partitions: Partitions, parameters: Json) -> bool:
        store = self.data.source.store
        identify = partial(digest, parameters, self.data.source.map.fingerprint)
        if old := checkpoint.release_1:
            checkpoint.require(old.identity == identify(old.digest_rows(self.data)))
        stored: list[Json] = []
        if store is not None:
            stored = [[run.seals for run in store.manifest.runs], store.span.start, store.span.stop]
        return checkpoint.claim(identify(stored, partitions.digest()), self.data.source.map)

    def _config(self) -> TrainingConfig:
        settings, data = self.settings, self.data
        if settings.chooses_alpha:
            # Without a search, the penalty is chosen by cross-validation.
            searches = data.learned_map or (bool(data.validation) and len(data) > SAMPLE_ROWS)
        else:
            searches = bool(data.validation) and settings.tol is not None
        return TrainingConfig(
            sgd_epochs=sgd_epochs(len(data), settings.max_epochs),
            max_epochs=settings.max_epochs,
            tol=settings.tol,
            adapts_penalty=searches and settings.chooses_alpha,
            searches=searches,
            refines=searches and data.learned_map,
        )

    def _sketch_size(self) -> SketchSize:
        n, p, config = len(self.data), self.data.source.decoder.n_components, self._config()
        if self.data.learned_map and self._learned_head() is not None:
            return SketchSize.for_refining(n, p)
        only_sgd = config.sgd_epochs == config.max_epochs
        return SketchSize.for_sgd() if only_sgd else SketchSize.for_lbfgs(n, p)

    def _setup(
        self, statistics: SampleStatistics, seed: int, plan: PartitionPlan, config: TrainingConfig
    ) -> Setup:
        scaler = self.settings.loss.fit_scaler(
            statistics.y, statistics.weights, self.targets.outputs
        )
        return Setup(seed, plan, config, statistics.covariance.mean.astype(np.float64), scaler)

    def _problem(
        self, statistics: SampleStatistics, setup: Setup, validation: ValidationSet
    ) -> Problem:
        loss = self.settings.loss
        discounts = (
            loss.is_smooth and self.settings.predicts_exactly and setup.config.max_epochs > 1
        )
        return Problem(
            objective=Objective(self.data.source.decoder, setup.origin, loss),
            rows=len(self.data),
            scaler=setup.scaler,
            constant=loss.best_constant(statistics.y, statistics.weights, self.targets.outputs),
            mean_weight=self.targets.mean_weight,
            validation=validation,
            covariance=statistics.covariance,
            max_eigenvalue=statistics.max_eigenvalue,
            trace=statistics.trace,
            noise=self.data.quantization_noise if discounts else 0.0,
            seed=setup.seed,
        )

    def _first_state(
        self,
        partitions: Partitions,
        problem: Problem,
        config: TrainingConfig,
        checkpoint: Checkpoint | None,
    ) -> TrainerState:
        """Start from the head of a learned map, which needs no SGD, or else from the constant."""
        if old := checkpoint and checkpoint.release_1:
            state = self._state_at(problem, old.weights)
            state.epoch, state.history, state.alpha = old.epochs, old.history, old.alpha
            state.enter(config.phase_at(state.epoch))
        elif config.refines and (head := self._useful_head(partitions, problem)) is not None:
            state = self._state_at(problem, head)
            state.enter(SEARCH)
        else:
            state = self._state_at(problem, None)
        if self.settings.chooses_alpha and not config.searches:
            with Stage("choose alpha", 1, "steps") as stage:
                if choice := _run_on_sample(stage, partitions, problem, cross_validate):
                    state.alpha, state.stopping.latest = choice
        return state

    def _state_at(self, problem: Problem, plain: np.ndarray | None) -> TrainerState:
        weights = problem.constant_weights() if plain is None else problem.objective.centred(plain)
        return TrainerState(
            solver=LBFGS(weights, problem.p, length=1 / problem.max_eigenvalue),
            alpha=self.settings.alpha or 0.0,
            rate=self.settings.learning_rate,
            curvature=np.full(len(weights), problem.loss.max_curvature),
        )

    def _learned_head(self) -> np.ndarray | None:
        """Return the weights that the map was learned with, if they are for targets like these."""
        head, targets = self.data.source.map.head, self.targets
        labels = targets.labels.tolist() if isinstance(targets, Classes) else None
        if head is None or (head.labels, len(head.weights)) != (labels, targets.outputs):
            return None
        return head.weights

    def _useful_head(self, partitions: Partitions, problem: Problem) -> np.ndarray | None:
        """Return the learned head in scaled units if it beats the constant.

        It may not, because the map may have been learned for another target.
        """
        if (head := self._learned_head()) is None:
            return None
        head = problem.scaler.scale_weights(head)
        evaluation = _try_out(partitions, problem, problem.objective.centred(head))
        return head if self._gain_over_constant(evaluation) > 0 else None

    def _gain_over_constant(self, evaluation: Evaluation) -> float:
        """Return the share by which the loss, or a classifier's errors, are below the constant's.

        It is NaN if the constant is perfect, as such rows cannot show a gain.
        """
        loss, totals, baseline = evaluation
        pairs = [(loss, baseline.robust_loss)]
        if isinstance(self.targets, Classes):
            pairs.append((totals.errors.sum(), baseline.errors.sum()))
        return float(np.max([1 - ours / theirs if theirs else np.nan for ours, theirs in pairs]))

    def _warn_if_constant(self, evaluation: Evaluation) -> None:
        rows = min(evaluation.baseline.weight, SAMPLE_ROWS)  # The constant is that of the sample.
        if (
            rows >= _MIN_EVIDENCE_ROWS
            and self._gain_over_constant(evaluation) < _CHANCE_ROWS / rows
        ):
            remedy = "try standardize=True or another gamma, qd.tune, or qd.LearnedRFF (--learn)"
            if self.data.source.map.kind == LEARNED:
                remedy = "check that y lines up with the rows, and give more rows if there are any"
            warn(
                "The model predicts no better than a constant does. If the columns should tell "
                f"the target, {remedy}.",
                ConvergenceWarning,
            )

    def _result(
        self, problem: Problem, state: TrainerState, statistics: SampleStatistics
    ) -> FittedHead:
        score, latest = None, state.stopping.latest
        if latest and latest.baseline.weight:
            metric, value = problem.loss.measure(latest.totals, problem.scaler)
            _, baseline = problem.loss.measure(latest.baseline, problem.scaler)
            score = ValidationScore(metric, value, baseline)
        return FittedHead(
            weights=problem.scaler.unscale_weights(problem.objective.plain(state.solver.weights)),
            scaler=problem.scaler,
            alpha=state.alpha if self.settings.alpha is None else self.settings.alpha,
            epochs=state.epoch,
            history=state.history,
            score=score,
            statistics=statistics,
        )


def _run_on_sample(
    stage: Stage,
    partitions: Partitions,
    problem: Problem,
    function: Callable[..., Result],
    *arguments: Argument,
) -> Result:
    """Call `function(problem, sample, *arguments)` on a worker."""
    graph = Graph()
    sample = partitions.sample(graph, problem.seed, SAMPLE_ROWS)
    task = graph.add(function, share_value(problem), sample, *arguments, count=1)
    return graph.compute([task], stage)[0]


def _try_out(partitions: Partitions, problem: Problem, weights: np.ndarray) -> Evaluation:
    """Evaluate weights on the validation rows of a sample, or on all its rows if it has none."""
    with silenced(), Stage("", None) as stage:
        return _run_on_sample(stage, partitions, problem, _evaluate, share_value(weights))


def _evaluate(problem: Problem, sample: CodedRows, weights: np.ndarray) -> Evaluation:
    training, validation = problem.split(Buffer.from_rows(sample))
    examples = validation if len(validation.indices) else training
    totals = problem.objective.evaluate(examples, weights)
    return problem.evaluation(weights, totals, problem.evaluate_constant(examples))
