"""L-BFGS, for which every value and gradient costs one pass over all the rows.

A pass gives the same gradient however the rows are divided, so the size of the cluster changes
the time and not the result.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qrff_dask.aliases import Argument
from qrff_dask.engine.events import Stage
from qrff_dask.engine.graph import Graph
from qrff_dask.solvers.partitions import Partition, Partitions
from qrff_dask.solvers.problem import Problem, TaskSums, add_sums, broadcast, sum_by_tree

_MAX_PAIRS = 12
_MAX_PAIR_BYTES = 2**26
_ARMIJO = 1e-4  # A step is accepted if it achieves this share of the decrease that it promised.
_TASK_BUFFERS = 16  # Longer tasks would report no progress, and lose more with their worker.

# These are the smallest angle and product between a step and its effect that float32 resolves.
_MIN_COSINE = 1e-5
_MIN_PRODUCT = 1e-25


@dataclass
class LBFGS:
    """Minimizes a convex loss plus alpha·‖weights[:, :p]‖²/2, where alpha may change as it goes.

    The caller alternates `propose` and `observe`. `loss` and `gradient` are those at `weights`,
    without the penalty, once they are known. `pairs` is float32 (2, steps, *weights.shape). It
    holds the last steps and what each did to that gradient, which is true for any alpha. `length`
    is the share of the next step that is tried.
    """

    weights: np.ndarray
    p: int
    loss: float = 0.0
    gradient: np.ndarray | None = None
    pairs: np.ndarray | None = None
    length: float = 1.0

    def forget_gradient(self) -> None:
        """Prepare for a loss over slightly different rows, whose curvature is much the same."""
        self.gradient = None

    def value(self, alpha: float) -> float:
        return self.loss + self._penalty(self.weights, alpha)

    def propose(self, alpha: float, precondition: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Return the weights to evaluate next."""
        if self.gradient is None:
            return self.weights
        gradient = self._penalized(self.gradient, self.weights, alpha).astype(np.float32)
        if self.pairs is None:
            return self.weights - self.length * precondition(gradient)
        # This is the two-loop recursion, as two triangular systems in the pairs' inner products.
        shape, count = gradient.shape, self.pairs.shape[1]
        moves = self.pairs[0].reshape(count, -1)
        changes = self._penalized(self.pairs[1], self.pairs[0], alpha).reshape(count, -1)
        products = np.triu(moves @ changes.T).astype(np.float64)
        last = changes[-1].reshape(shape)
        scale = products[-1, -1] / max(float(np.vdot(last, precondition(last))), 1e-300)
        first = np.linalg.solve(products, moves @ gradient.ravel())
        rest = gradient - (first.astype(np.float32) @ changes).reshape(shape)
        direction = (np.float32(scale) * precondition(rest)).ravel()
        second = np.linalg.solve(products.T, products.diagonal() * first - changes @ direction)
        direction += second.astype(np.float32) @ moves
        return self.weights - self.length * direction.reshape(shape)

    def observe(self, trial: np.ndarray, loss: float, gradient: np.ndarray, alpha: float) -> bool:
        """Record the loss and gradient at `trial`, and return whether the step is accepted."""
        if self.gradient is not None:
            move = trial - self.weights
            self._remember(move, gradient - self.gradient)
            slope = self._penalized(self.gradient, self.weights, alpha)
            promised = min(0.0, float(np.vdot(move, slope)))
            if not loss + self._penalty(trial, alpha) <= self.value(alpha) + _ARMIJO * promised:
                self.length /= 2
                return False
            self.length = 1.0
        self.weights, self.loss, self.gradient = trial, loss, gradient
        return True

    def _remember(self, move: np.ndarray, change: np.ndarray) -> None:
        """Keep a step, even a refused one, unless rounding or a flat loss hides the curvature."""
        sizes = np.linalg.norm(move) * np.linalg.norm(change)
        if not _MIN_PRODUCT < sizes < 1 / _MIN_PRODUCT:
            return
        if np.vdot(move, change) > _MIN_COSINE * sizes:
            pair = np.array([[move], [change]], np.float32)
            room = max(2, min(_MAX_PAIRS, _MAX_PAIR_BYTES // pair.nbytes))
            kept = [] if self.pairs is None else [self.pairs[:, 1 - room :]]
            self.pairs = np.concatenate([*kept, pair], axis=1)

    def _penalty(self, weights: np.ndarray, alpha: float) -> float:
        return alpha / 2 * float(np.square(weights[:, : self.p]).sum())

    def _penalized(self, gradient: np.ndarray, weights: np.ndarray, alpha: float) -> np.ndarray:
        total = weights * weights.dtype.type(alpha)
        total[..., self.p :] = 0
        return np.add(total, gradient, out=total)


def full_pass(
    partitions: Partitions, problem: Argument, trials: np.ndarray, validates: bool, stage: Stage
) -> TaskSums:
    """Compute the loss and the gradient at the weights `trials[0]`.

    If the pass `validates`, the validation rows are left out of these, and evaluate every trial.
    """
    graph, totals = Graph(), []
    shared, (count, buffers, *_) = broadcast(graph, trials), partitions.plan
    for number, part in enumerate(partitions.parts):
        so_far: list[Argument] = []
        for first in range(0, buffers, _TASK_BUFFERS):
            span = range(first, min(first + _TASK_BUFFERS, buffers))
            # The last task's rows are counted with the whole pass, which spares a message.
            rows = 0 if span.stop == buffers else partitions.rows * len(span) // (count * buffers)
            arguments = problem, part, span, shared, validates, *so_far
            so_far = [graph.add(_gradient, *arguments, count=rows, slot=number)]
        totals += so_far
    total = graph.add(add_sums, *sum_by_tree(graph, totals)) if totals[1:] else totals[0]
    return graph.compute([total], stage)[0]


def _gradient(
    problem: Problem,
    partition: Partition,
    buffers: range,
    trials: np.ndarray,
    validates: bool,
    *so_far: TaskSums,
) -> TaskSums:
    for number in buffers:
        buffer = partition.draw(number, 0)
        training, validation = problem.split(buffer, validates)
        with np.errstate(over="ignore", invalid="ignore"):  # A step that overflows is refused.
            totals, gradient = problem.objective.loss_and_gradient(training, trials[0])
        sums = TaskSums(
            rows=len(buffer.indices),
            training=totals,
            validation=[problem.objective.evaluate(validation, trial) for trial in trials],
            baseline=problem.evaluate_constant(validation),
            vector=gradient,
        )
        so_far = (add_sums(*so_far, sums),)
    return so_far[0]
