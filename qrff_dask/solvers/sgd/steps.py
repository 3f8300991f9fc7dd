"""One replica's part of a round: preconditioned mini-batch steps through one buffer."""

from typing import NamedTuple

import numpy as np

from qrff_dask.native.slopes import WEIGHT, new_tally, whole_loss
from qrff_dask.native.tiles import scratch
from qrff_dask.solvers.sgd.objective import Examples
from qrff_dask.solvers.sgd.problem import Problem, Sums
from qrff_dask.solvers.sgd.shuffling import Buffer

_CHECKED_ROWS = 256


class RoundSettings(NamedTuple):
    """`rates` are the shares of the stable step at the round's start and end, up to `most_rate`.

    The step allows for the loss's `curvature`. Unless the round `holds_out`, it trains on all rows.
    """

    rates: tuple[float, float]
    most_rate: float
    curvature: float
    alpha: float
    holds_out: bool


def train(
    problem: Problem, buffer: Buffer, settings: RoundSettings, start: np.ndarray, seed: list[int]
) -> Sums:
    """Step on from `start`, and judge the result on the buffer's held-out rows."""
    examples, held = problem.examples(buffer)
    chosen = np.flatnonzero(~held) if settings.holds_out else np.arange(len(held))
    trained = examples.take(np.random.default_rng(seed).permutation(chosen))
    objective, judges = problem.objective, problem.judges(examples, held)
    with np.errstate(over="ignore", invalid="ignore"):  # Divergence is reported, not warned of.
        change, tally = _descend(problem, trained, settings, start)
        return Sums(
            rows=len(buffer.places),
            trained=tally,
            held=objective.judge(judges, start + change)[None],
            baseline=objective.judge_constant(judges, problem.constant),
            vector=change * tally[WEIGHT, 0],
            unstable=not _is_stable(problem, trained, start, start + change),
        )


def _descend(
    problem: Problem, examples: Examples, settings: RoundSettings, start: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The change of the weights, and the tally of the rows as each was met."""
    tally, n = new_tally(len(start)), len(examples.places)
    if not n:
        return np.zeros_like(start), tally
    count = -(-n // problem.batch_size)
    height, weights = -(-n // count), examples.weights.astype(np.float64)
    curvature = np.full(len(start), settings.curvature)
    inverse = problem.covariance.for_steps(curvature, settings.alpha)
    # The largest stable step allows for the mean curvature and for that of single rows in a batch.
    singles = np.mean(weights**2) / weights.mean() * problem.trace / height
    step = 1 / (max(1, weights.mean()) * problem.top + singles) / height
    # That is so on average. A row unlike any that the pilot saw has a far greater leverage, of up
    # to its squared length over ε. Its weight is cut so that even then its step is safe.
    reach = settings.curvature * float(inverse.scales[0, 0])

    # Only the change is summed in float32, so that small steps are not rounded away.
    first, now, change, gradient = scratch("descent", 4, *start.shape)
    first[:], change[:] = start, 0
    penalties = np.zeros(start.shape[1], np.float32)
    penalties[: problem.p] = settings.alpha * height
    rates = np.interp(np.arange(count) + 0.5, (0, count), settings.rates)
    for i, rate in enumerate(np.minimum(rates, settings.most_rate).tolist()):
        np.add(first, change, out=now)
        np.multiply(now, penalties, out=gradient)
        unit = step * min(rate, 1) / problem.loss.most_step
        batch = examples.take(slice(i * n // count, (i + 1) * n // count))
        problem.objective.add_gradient(batch, now, gradient, tally, limit=(unit * reach, unit))
        move = inverse.apply(gradient)
        change -= np.multiply(move, np.float32(step * rate), out=move)
    return change.astype(np.float64), tally


def _is_stable(problem: Problem, trained: Examples, start: np.ndarray, end: np.ndarray) -> bool:
    """Whether rows just trained on are not much worse off than before, or than with a constant."""
    objective, some = problem.objective, trained.take(slice(_CHECKED_ROWS))
    after, constant = objective.judge(some, end), objective.judge_constant(some, problem.constant)
    if not np.isfinite(end).all():
        return False
    bound = whole_loss(after) - 1
    return bool(
        bound <= 2 * whole_loss(constant) or bound <= 2 * whole_loss(objective.judge(some, start))
    )
