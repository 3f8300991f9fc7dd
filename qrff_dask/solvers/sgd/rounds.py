"""Rounds of SGD on the workers: each replica steps through a buffer, and they are averaged."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from qrff_dask.aliases import Argument
from qrff_dask.engine.events import Stage
from qrff_dask.engine.graph import Graph, inner
from qrff_dask.solvers.sgd.partitions import Partitions
from qrff_dask.solvers.sgd.problem import Sums, add_sums, added_to_few
from qrff_dask.solvers.sgd.steps import RoundSettings, train
from qrff_dask.solvers.sgd.sweeps import on_a_worker


class Position(NamedTuple):
    """Where SGD stands, with the `sums` of the round that led here, less their vector.

    An average of r changes is worth only one. A `momentum` of 1 − 1/r across rounds makes up for
    that, which is the block momentum of speech recognition.
    """

    weights: np.ndarray
    velocity: np.ndarray | None
    momentum: float
    sums: Sums | None = None

    @property
    def coasting(self) -> np.ndarray:
        return np.zeros(()) if self.velocity is None else self.momentum * self.velocity


def run_rounds(
    partitions: Partitions,
    problem: Argument,
    start: Position,
    settings: Mapping[int, RoundSettings],
    seed: int,
    epoch: int,
    stage: Stage,
) -> list[Position]:
    """The position after each round, given their settings by their numbers in the epoch."""
    graph, division = Graph(), partitions.division
    positions = [on_a_worker(graph, start)]
    for number, own in settings.items():
        parts, weights = [], inner(_ahead, positions[-1])
        for draw in range(number, division.draws, division.rounds):
            buffer, slot = partitions.buffer(graph, draw, seed + epoch)
            fed = problem, buffer, own, weights, [seed, epoch, draw]
            parts.append(graph.add(train, *fed, slot=slot))
        positions.append(graph.add(_average, positions[-1], *added_to_few(graph, parts)))
    return graph.compute(positions[1:], stage)


def _ahead(position: Position) -> np.ndarray:
    return position.weights + position.coasting


def _average(before: Position, *parts: Sums) -> Position:
    """An unstable round moves nothing."""
    sums = add_sums(*parts)
    after = before._replace(sums=sums._replace(vector=np.zeros(())))
    if sums.unstable:
        return after
    velocity = before.coasting + sums.vector / (sums.weight or 1)
    kept = velocity if before.momentum else None
    return after._replace(weights=before.weights + velocity, velocity=kept)
