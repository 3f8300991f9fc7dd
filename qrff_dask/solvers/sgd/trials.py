"""Questions about a whole fit that one worker answers from a sample."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from qrff_dask.aliases import Argument
from qrff_dask.engine.events import Stage, silenced
from qrff_dask.engine.graph import Graph
from qrff_dask.engine.scheduler import share
from qrff_dask.solvers.sgd.cross_validation import choose_alpha
from qrff_dask.solvers.sgd.partitions import Partitions
from qrff_dask.solvers.sgd.pilot import draw_sample
from qrff_dask.solvers.sgd.problem import Problem
from qrff_dask.solvers.sgd.referee import Gain
from qrff_dask.solvers.sgd.schedule import Schedule
from qrff_dask.solvers.sgd.shuffling import Buffer, Columns

Answer = TypeVar("Answer")


def cross_validate(partitions: Partitions, problem: Problem, schedule: Schedule) -> None:
    """Set the schedule's penalty, and the fit's score."""
    with Stage("choose alpha", 1, "steps") as stage:
        choice = _on_sample(stage, partitions, problem, choose_alpha)
    if choice is not None:
        # The same prior, so as much penalty for all the rows as for the sample.
        schedule.alpha = float(choice.alpha * choice.weight / partitions.rows)
        schedule.referee.report(problem, choice.loss, choice.held, choice.baseline)


def gain_over_constant(partitions: Partitions, problem: Problem, weights: np.ndarray) -> Gain:
    """On the sample's held-out rows, or on all if it has none."""
    with silenced(), Stage("", None) as stage:
        return _on_sample(stage, partitions, problem, _gain, share(weights))


def _on_sample(
    stage: Stage,
    partitions: Partitions,
    problem: Problem,
    function: Callable[..., Answer],
    *arguments: Argument,
) -> Answer:
    graph = Graph()
    sample = draw_sample(graph, partitions, problem.seed)
    task = graph.add(function, share(problem), sample, *arguments, count=1)
    return graph.compute([task], stage)[0]


def _gain(problem: Problem, sample: Columns, weights: np.ndarray) -> Gain:
    examples, held = problem.examples(Buffer.of(sample))
    examples = problem.judges(examples, held) if held.any() else examples
    objective = problem.objective
    tally = objective.judge(examples, weights)
    baseline = objective.judge_constant(examples, problem.constant)
    return Gain.of(problem, problem.expected_loss(tally, weights), tally, baseline)
