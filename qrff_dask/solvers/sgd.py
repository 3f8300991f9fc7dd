"""Preconditioned mini-batch SGD, which gets near the optimum in few epochs.

An epoch is a sequence of rounds. In a round, each replica of the weights steps through one buffer
on its worker, and then their changes are averaged. The step size needs no tuning: it is the largest
that the spectrum of the preconditioned rows allows.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from qrff_dask.aliases import Argument
from qrff_dask.engine.events import Stage
from qrff_dask.engine.graph import Graph, inline_task
from qrff_dask.native.losses import LossTotals
from qrff_dask.native.tiles import scratch
from qrff_dask.solvers.objective import Examples
from qrff_dask.solvers.partitions import Buffer, Partitions
from qrff_dask.solvers.problem import Problem, TaskSums, add_sums, broadcast, sum_by_tree

_MAX_BATCH_ROWS = 512
_MIN_BATCH_ROWS = 16
_MIN_EPOCH_BATCHES = 16
_STABILITY_ROWS = 256


class RoundSettings(NamedTuple):
    """How one round is run.

    The learning rate, as a share of the largest stable step, goes linearly from `rates[0]` to
    `rates[1]`, but is at most `max_rate`. The step allows for the loss to have this `curvature`.
    Unless the round `validates`, it trains on the validation rows too.
    """

    rates: tuple[float, float]
    max_rate: float
    curvature: float
    alpha: float
    validates: bool


class SGDState(NamedTuple):
    """The weights between two rounds, and the `sums` of the round that led to them.

    The mean of r replicas' changes goes only as far as one of them. A `momentum` of 1 − 1/r across
    rounds makes up for that. In speech recognition this is known as block momentum.
    """

    weights: np.ndarray
    velocity: np.ndarray | None
    momentum: float
    sums: TaskSums | None = None

    @property
    def carried(self) -> np.ndarray:
        """The change that momentum alone makes in the next round."""
        return np.zeros(()) if self.velocity is None else self.momentum * self.velocity


def run_rounds(
    partitions: Partitions,
    problem: Argument,
    start: SGDState,
    settings: Mapping[int, RoundSettings],
    seed: int,
    epoch: int,
    stage: Stage,
) -> list[SGDState]:
    """Run rounds in one graph, by their numbers in the epoch, and return the state after each."""
    graph, plan = Graph(), partitions.plan
    states = [broadcast(graph, start)]
    for number, own in settings.items():
        parts, weights = [], inline_task(_look_ahead, states[-1])
        for draw in range(number, plan.draws, plan.rounds):
            buffer, slot = partitions.buffer(graph, draw, seed + epoch)
            arguments = problem, buffer, own, weights, [seed, epoch, draw]
            parts.append(graph.add(_train, *arguments, slot=slot))
        states.append(graph.add(_average, states[-1], *sum_by_tree(graph, parts)))
    return graph.compute(states[1:], stage)


def _look_ahead(state: SGDState) -> np.ndarray:
    return state.weights + state.carried


def _average(before: SGDState, *parts: TaskSums) -> SGDState:
    """Apply the replicas' mean change, unless one of them diverged."""
    sums = add_sums(*parts)
    after = before._replace(sums=sums._replace(vector=np.zeros(())))
    if sums.unstable:
        return after
    velocity = before.carried + sums.vector / (sums.training.weight or 1)
    kept = velocity if before.momentum else None
    return after._replace(weights=before.weights + velocity, velocity=kept)


def _train(
    problem: Problem, buffer: Buffer, settings: RoundSettings, start: np.ndarray, seed: list[int]
) -> TaskSums:
    """Step through one buffer, and evaluate the result on its validation rows."""
    training, validation = problem.split(buffer, settings.validates)
    training = training.take(np.random.default_rng(seed).permutation(len(training.indices)))
    with np.errstate(over="ignore", invalid="ignore"):  # Divergence is reported, not warned of.
        change, totals = _take_steps(problem, training, settings, start)
        return TaskSums(
            rows=len(buffer.indices),
            training=totals,
            validation=[problem.objective.evaluate(validation, start + change)],
            baseline=problem.evaluate_constant(validation),
            vector=change * totals.weight,
            unstable=not _is_stable(problem, training, start, start + change),
        )


def _take_steps(
    problem: Problem, examples: Examples, settings: RoundSettings, start: np.ndarray
) -> tuple[np.ndarray, LossTotals]:
    """Return the change of the weights, and the totals of the rows as each was met."""
    totals, n = LossTotals.zeros(len(start)), len(examples.indices)
    if not n:
        return np.zeros_like(start), totals
    batch_rows = min(_MAX_BATCH_ROWS, max(_MIN_BATCH_ROWS, problem.rows // _MIN_EPOCH_BATCHES))
    count = -(-n // batch_rows)
    height, weights = -(-n // count), examples.weights.astype(np.float64)
    inverse = problem.covariance.for_sgd(np.full(len(start), settings.curvature), settings.alpha)

    # The largest stable step allows for the mean curvature and for that of single rows in a batch.
    singles = np.mean(weights**2) / weights.mean() * problem.trace / height
    step = 1 / (max(1, weights.mean()) * problem.max_eigenvalue + singles) / height
    # That holds on average. A row unlike any in the sample has a far greater leverage, of up to
    # its squared length over ε. Its weight is cut so that even then its step is safe.
    leverage = settings.curvature * float(inverse.scales[0, 0])

    # Only the change is summed in float32, so that small steps are not rounded away.
    first, current, change, gradient = scratch("descent", 4, *start.shape)
    first[:], change[:] = start, 0
    penalties = np.zeros(start.shape[1], np.float32)
    penalties[: problem.p] = settings.alpha * height
    rates = np.interp(np.arange(count) + 0.5, (0, count), settings.rates)
    for i, rate in enumerate(np.minimum(rates, settings.max_rate).tolist()):
        np.add(first, change, out=current)
        np.multiply(current, penalties, out=gradient)
        unit = step * min(rate, 1) / problem.loss.max_row_step
        batch = examples.take(slice(i * n // count, (i + 1) * n // count))
        problem.objective.accumulate(batch, current, gradient, totals, (unit * leverage, unit))
        move = inverse.apply(gradient)
        change -= np.multiply(move, np.float32(step * rate), out=move)
    return change.astype(np.float64), totals


def _is_stable(problem: Problem, training: Examples, start: np.ndarray, end: np.ndarray) -> bool:
    """Return whether the loss is at most about twice that of the constant or of the start."""
    if not np.isfinite(end).all():
        return False
    rows = training.take(slice(_STABILITY_ROWS))
    bound = (problem.objective.evaluate(rows, end).loss - 1) / 2
    if bound <= problem.evaluate_constant(rows).loss:
        return True
    return bound <= problem.objective.evaluate(rows, start).loss
