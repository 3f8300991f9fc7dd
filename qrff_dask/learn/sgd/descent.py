"""Running SGD on the scheduler: lanes step on their own buffers and are averaged every round."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from qrff_dask.coding.coder import Decoder
from qrff_dask.coding.saving import digest
from qrff_dask.engine.events import Stage, silenced
from qrff_dask.engine.graph import Graph
from qrff_dask.engine.scheduler import resources, share
from qrff_dask.learn.goals import Goal
from qrff_dask.learn.sgd import preconditioner
from qrff_dask.learn.sgd.checkpoint import Checkpoint
from qrff_dask.learn.sgd.preconditioner import Preconditioner
from qrff_dask.learn.sgd.schedule import Schedule
from qrff_dask.learn.sgd.shuffling import Buffer, Pool, buffer_height, lane_pools
from qrff_dask.learn.sgd.steps import Order, Outcome, Problem, train
from qrff_dask.learn.training import Training

_LANE_ROWS = 4096  # Fewer rows than this do not repay a lane of their own.
_SKETCHING_LANES = 4


def lane_count(n: int, n_jobs: int | None) -> int:
    return max(1, min(n_jobs or resources().threads, n // _LANE_ROWS))


@dataclass(frozen=True)
class Survey:
    """What a sample shows before training: the curvature, and the targets of its rows."""

    preconditioner: Preconditioner
    top: float
    trace: float
    y: np.ndarray


class Lanes:
    """The rows of one fit, ready for rounds."""

    def __init__(
        self, data: Training, count: int, buffer_rows: int, turns: int | None = None
    ) -> None:
        self.data, self.count = data, count
        self.pools = lane_pools(data, count)
        height = buffer_height(data, buffer_rows, resources().block_bytes)
        self.turns = turns or -(-len(data) // (count * height))

    def identity(self) -> str:
        graph = Graph()
        with silenced(), Stage("", None) as stage:
            return digest(graph.compute([graph.add(_identity, p) for p in self.pools], stage))

    def survey(self, goal: Goal, seed: int, known: Preconditioner | None) -> Survey:
        """A `known` preconditioner is only measured against these rows."""
        graph, decoder = Graph(), share(self.data.source.decoder)
        # The sample is decoded whole, so it shrinks where rows are very wide.
        room = 4 * resources().block_bytes // (4 * self.data.source.decoder.n_components)
        lanes = min(self.count, _SKETCHING_LANES)
        height = max(64, min(room, preconditioner.SAMPLE_ROWS // lanes))
        turns = max(1, len(self.data) // (self.count * max(height, 4096)))

        def sample(lane: int, salt: int, height: int) -> Any:
            drawn = (self.pools[lane], lane, self.count, turns, seed + salt, height)
            return graph.add(_sample, *drawn, slot=lane)

        conditioner = share(known)
        if known is None:
            probe = graph.add(_probes, decoder, sample(0, 1, preconditioner.RANK))
            parts = [
                graph.add(_sketch, decoder, sample(i, 2, height), probe, slot=i)
                for i in range(lanes)
            ]
            conditioner = graph.add(preconditioner.build, probe, *parts)
        fresh = sample(0, 3, preconditioner.SAMPLE_ROWS)
        result = graph.add(_survey, decoder, fresh, min(height, 1024), conditioner, goal, count=1)
        with Stage("precondition", 1, "steps") as stage:
            return graph.compute([result], stage)[0]

    def descend(
        self,
        problem: Problem,
        schedule: Schedule,
        held_out: float,
        tol: float | None,
        checkpoint: Checkpoint | None = None,
    ) -> None:
        """Run the schedule to its end."""
        shared, n = share(problem), len(self.data)
        with Stage("train", None) as stage:
            before = schedule.round
            while schedule.round < schedule.end:
                epoch, turn = divmod(schedule.round, schedule.turns)
                held = held_out if schedule.round < schedule.cooling else 0.0
                order = Order(
                    self.count, epoch, turn, schedule.turns, schedule.rates(), held, schedule.alpha
                )
                graph = Graph()
                weights = [share(w, inline_bytes=2**21) for w in (schedule.last, schedule.average)]
                parts = [
                    graph.add(train, shared, pool, lane, order, *weights, slot=lane)
                    for lane, pool in enumerate(self.pools)
                ]
                outcomes: list[Outcome] = graph.compute(parts, stage)
                if not all(outcome.stable for outcome in outcomes):
                    schedule.diverged()
                    continue
                tallies = np.array([outcome.tally for outcome in outcomes])
                if (shares := tallies[:, 0]).any():
                    schedule.move(*np.average([(o.last, o.average) for o in outcomes], 0, shares))
                rows = sum(outcome.rows for outcome in outcomes)
                schedule.record(rows, tallies.sum(axis=0), tol)
                stage.total = (schedule.end - before) * n // schedule.turns
                stage.advance(rows, **(schedule.history[-1] if schedule.history else {}))
                if checkpoint:
                    checkpoint.offer(schedule)


def _identity(pool: Pool) -> str:
    return pool.identity()


def _sample(pool: Pool, lane: int, lanes: int, turns: int, seed: int, height: int) -> Buffer:
    buffer = pool.draw(lane, lanes, 0, turns, seed)
    return buffer.take(np.random.default_rng(seed).permutation(len(buffer.rows))[:height])


def _probes(decoder: Decoder, sample: Buffer) -> tuple[np.ndarray, np.ndarray]:
    return preconditioner.probes(decoder.decode(sample.codes))


def _sketch(decoder: Decoder, sample: Buffer, probe: Any) -> preconditioner.Sketch:
    return preconditioner.sketch(decoder.decode(sample.codes), probe)


def _survey(
    decoder: Decoder, sample: Buffer, height: int, conditioner: Preconditioner, goal: Goal
) -> Survey:
    top, trace = conditioner.curvature(decoder.decode(sample.codes[:height]))
    return Survey(conditioner, top, trace, goal.checked(sample.y, None, sample.rows)[0])
