"""One lane's part of a round: preconditioned mini-batch steps over one buffer."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qrff_dask.coding.coder import Decoder
from qrff_dask.coding.hashing import mix
from qrff_dask.coding.tiles import scratch
from qrff_dask.learn.goals import Classes, Goal
from qrff_dask.learn.losses import Loss
from qrff_dask.learn.sgd.preconditioner import Preconditioner
from qrff_dask.learn.sgd.shuffling import Buffer, Pool


@dataclass(frozen=True)
class Problem:
    """What stays the same through a fit. `top` and `trace` are the preconditioned curvature."""

    decoder: Decoder
    goal: Goal
    loss: Loss
    mean_weight: float
    preconditioner: Preconditioner
    top: float
    trace: float
    batch_size: int
    seed: int


class Order(NamedTuple):
    """Which buffer to draw, the step's share at its start and end, and the share held out."""

    lanes: int
    epoch: int
    turn: int
    turns: int
    rates: tuple[float, float]
    held_out: float
    alpha: float


class Outcome(NamedTuple):
    """Weights are float64 (outputs, p + 1), with the intercept last.

    `tally` sums, with the rows' weights: the rows trained on and their loss, then the rows held
    out, their loss and their errors.
    """

    rows: int
    stable: bool
    last: np.ndarray
    average: np.ndarray
    tally: np.ndarray


def train(
    problem: Problem, pool: Pool, lane: int, order: Order, start: np.ndarray, judged: np.ndarray
) -> Outcome:
    """Step on from `start`. The buffer's held-out rows are spent on judging `judged`."""
    buffer = pool.draw(lane, order.lanes, order.turn, order.turns, problem.seed + order.epoch)
    y, weights = problem.goal.checked(buffer.y, buffer.weights, buffer.rows)
    weights = np.ones(len(y)) if weights is None else weights / problem.mean_weight
    buffer = Buffer(buffer.codes, y, weights.astype(np.float32), buffer.rows)
    held = mix(buffer.rows, problem.seed) < order.held_out * 2.0**64
    rng = np.random.default_rng([problem.seed, order.epoch, order.turn, lane])
    chosen = rng.permutation(np.flatnonzero(~held & (weights > 0)))
    with np.errstate(over="ignore", invalid="ignore"):  # Divergence is reported, not warned of.
        last, average, loss = _descend(problem, buffer, chosen, order, start)
        tally = [weights[chosen].sum(), loss, *_judge(problem, buffer.take(held), judged)]
        stable = _is_stable(problem, buffer.take(chosen[:256]), start, last)
    return Outcome(len(y), stable, last, average, np.array(tally))


def _is_stable(problem: Problem, trained: Buffer, start: np.ndarray, last: np.ndarray) -> bool:
    """Whether rows just trained on are no worse off than before, or than with no model at all."""
    weight, after, _ = _judge(problem, trained, last)
    if after <= weight:
        return bool(np.isfinite(last).all())
    return after <= 2 * max(_judge(problem, trained, w)[1] for w in (start, 0 * start)) + weight


def _descend(
    problem: Problem,
    buffer: Buffer,
    chosen: np.ndarray,
    order: Order,
    start: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, float]:
    if not len(chosen):
        return start, start, 0.0
    conditioner, mean = problem.preconditioner, problem.preconditioner.mean
    batches = np.array_split(chosen, -(-len(chosen) // problem.batch_size))
    height, weights = len(batches[0]), buffer.weights[chosen]
    # The largest stable step allows for the mean curvature and for that of single rows in a batch.
    curvature = (
        weights.mean() * problem.top + np.mean(weights**2) / weights.mean() * problem.trace / height
    )
    step = 1 / (problem.loss.curvature * curvature + order.alpha / conditioner.damping)

    # Within a round only the change is summed in float32, so small terms are not rounded away.
    coef, intercept = start[:, :-1].astype(np.float32), start[:, -1] + start[:, :-1] @ mean
    # Made once, since on Dask's workers every large new array costs its page faults.
    change, changes, now, gradient, move = np.zeros((5, *coef.shape), np.float32)
    intercepts, loss = np.zeros_like(intercept), 0.0
    tile = scratch("batch", height, len(mean))
    codes = np.empty((height, buffer.codes.shape[1]), np.uint8)
    for i, batch in enumerate(batches):
        packed = np.take(buffer.codes, batch, 0, codes[: len(batch)], mode="clip")
        features, shares = problem.decoder.decode(packed, tile[: len(batch)]), buffer.weights[batch]
        np.add(coef, change, out=now)
        scores = features @ now.T + (intercept - now @ mean).astype(np.float32)
        targets = problem.goal.matrix(buffer.y[batch]).astype(np.float32)
        losses, slopes = problem.loss.evaluate(scores, targets)
        loss += float(losses @ shares)
        rate = step * np.interp(i + 0.5, (0, len(batches)), order.rates)
        slopes *= shares[:, None] * np.float32(rate / height)
        total = slopes.sum(axis=0)
        np.matmul(slopes.T, features, out=gradient)
        gradient -= np.multiply(total[:, None], mean, out=move)
        if order.alpha:
            gradient += np.multiply(now, np.float32(rate * order.alpha), out=move)
        change -= conditioner.apply(gradient, move)
        intercept -= total
        changes += change
        intercepts += intercept

    def joined(change: np.ndarray, intercept: np.ndarray) -> np.ndarray:
        coef = start[:, :-1] + change
        return np.column_stack([coef, intercept - coef @ mean])

    return (
        joined(change, intercept),
        joined(changes / len(batches), intercepts / len(batches)),
        loss,
    )


def _judge(problem: Problem, held: Buffer, judged: np.ndarray) -> tuple[float, float, float]:
    coef, loss, errors = judged[:, :-1].astype(np.float32), 0.0, 0.0
    for rows, features in problem.decoder.tiles(held.codes, 64):
        scores, targets = features @ coef.T + judged[:, -1], problem.goal.matrix(held.y[rows])
        loss += problem.loss.evaluate(scores, targets)[0] @ held.weights[rows]
        if isinstance(problem.goal, Classes):
            best = scores[:, 0] > 0 if scores.shape[1] == 1 else scores.argmax(axis=1)
            errors += (best != held.y[rows]) @ held.weights[rows]
    return float(held.weights.sum()), float(loss), float(errors)
