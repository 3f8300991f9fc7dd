"""One pass over all the rows: the gradient at some weights, and how they and their rivals fare."""

import numpy as np

from qrff_dask.aliases import Argument
from qrff_dask.engine.events import Stage
from qrff_dask.engine.graph import Graph
from qrff_dask.engine.scheduler import share
from qrff_dask.solvers.sgd.partitions import Partitions
from qrff_dask.solvers.sgd.problem import Problem, Sums, add_sums, added_to_few
from qrff_dask.solvers.sgd.shuffling import Partition

_TASK_BUFFERS = 16  # Longer tasks would report no progress, and lose more with their worker.


def sweep(
    partitions: Partitions, problem: Argument, weights: np.ndarray, holds_out: bool, stage: Stage
) -> Sums:
    """The gradient is at `weights[0]`. If it `holds_out` rows, they judge each of `weights`."""
    graph, totals = Graph(), []
    shared, (count, buffers, *_) = on_a_worker(graph, weights), partitions.division
    for number, part in enumerate(partitions.parts):
        so_far: list[Argument] = []
        for first in range(0, buffers, _TASK_BUFFERS):
            span = range(first, min(first + _TASK_BUFFERS, buffers))
            # The last task's rows are counted with the whole pass, which spares a message.
            rows = 0 if span.stop == buffers else partitions.rows * len(span) // (count * buffers)
            arguments = problem, part, span, shared, holds_out, *so_far
            so_far = [graph.add(_gradient, *arguments, count=rows, slot=number)]
        totals += so_far
    total = graph.add(add_sums, *added_to_few(graph, totals)) if totals[1:] else totals[0]
    return graph.compute([total], stage)[0]


def on_a_worker(graph: Graph, weights: object) -> Argument:
    """The weights leave the client once, and workers fetch them from each other."""
    return graph.add(_weights, share(weights, inline_bytes=2**21))


def _weights(weights: object) -> object:
    return weights


def _gradient(
    problem: Problem,
    partition: Partition,
    buffers: range,
    weights: np.ndarray,
    holds_out: bool,
    *so_far: Sums,
) -> Sums:
    objective = problem.objective
    for buffer in buffers:
        drawn = partition.draw(buffer, 0)
        examples, held = problem.examples(drawn)
        held &= holds_out
        judges = problem.judges(examples, held)
        with np.errstate(over="ignore", invalid="ignore"):  # Such a step is refused.
            tally, gradient = objective.evaluate(examples.take(~held), weights[0])
        sums = Sums(
            rows=len(drawn.places),
            trained=tally,
            held=np.array([objective.judge(judges, each) for each in weights]),
            baseline=objective.judge_constant(judges, problem.constant),
            vector=gradient,
        )
        so_far = (add_sums(*so_far, sums),)
    return so_far[0]
