"""Training a map's members side by side, in rounds that are each a task for every member.

After each round the validation rows judge the members' mean, and the best round so far is kept.
"""

import math
import time
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from qrff_dask.aliases import Argument
from qrff_dask.encoders.base import LearningCheckpoint
from qrff_dask.encoders.buffers import Buffers
from qrff_dask.encoders.survey import LearningInput, run_task
from qrff_dask.engine.events import Stage
from qrff_dask.engine.graph import Graph, share_value
from qrff_dask.engine.local import one_blas_thread
from qrff_dask.engine.rows import is_instance
from qrff_dask.engine.scheduler import current_client
from qrff_dask.maps.learned import training
from qrff_dask.maps.learned.export import LearnedParts, export
from qrff_dask.maps.learned.network import Snapshot, predict_scores
from qrff_dask.maps.learned.pairs import scout_pairs
from qrff_dask.maps.learned.raw import RawSample
from qrff_dask.maps.learned.sample import CompactRows
from qrff_dask.maps.learned.schedule import Schedule
from qrff_dask.maps.learned.training import Cycle, Member
from qrff_dask.maps.saving import State
from qrff_dask.native.losses import LossTotals

_ROUNDS = 8  # A cycle has so many rounds, or one for each buffer that it goes through.
_MIN_STREAMED_ROUNDS = 4
_MIN_BACKUP_SECONDS = 30.0
_WORK_PER_BACKUP = 20  # Backups take at most one part in so many of the time.


@dataclass
class Progress:
    """Where learning stands, after so many `rounds` of a `cycle`.

    Attributes
    ----------
    members, best
        Task arguments that become each `Member`, and its `Snapshot` after the best round.
    best_cycle, metric, shrinkage
        That round's cycle, its `Loss.validation_metric`, and the shrinkage that gave the metric.
    metric_to_beat
        The best metric before this cycle. For the first cycle it is that at its halfway point.
    steps, buffers
        The steps of the earlier cycles, and the buffers that have been drawn so far.
    """

    members: list[Argument]
    best: list[Argument]
    cycle: int = 0
    rounds: int = 0
    best_cycle: int = 0
    metric: float = math.inf
    shrinkage: float = 1.0
    metric_to_beat: float = 0.0
    steps: int = 0
    buffers: int = 0

    def to_state(self) -> State:
        """Return the arrays and numbers to save, once the members have been fetched."""
        state = {name: value for name, value in vars(self).items() if not isinstance(value, list)}
        for k, (member, best) in enumerate(zip(self.members, self.best, strict=True)):
            arrays = member.adam, member.levels, member.sizes, member.totals.sums, *best
            state |= {f"member_{k}_{i}": array for i, array in enumerate(arrays)}
        return state

    @classmethod
    def from_state(cls, state: State, members: int) -> Self:
        progress = cls([], [], **{k: v for k, v in state.items() if not k.startswith("member_")})
        for k in range(members):
            adam, levels, sizes, sums, *best = (
                np.array(state[f"member_{k}_{i}"]) for i in range(6)
            )
            progress.members.append(share_value(Member(k, adam, levels, sizes, LossTotals(sums))))
            progress.best.append(share_value(Snapshot(*best)))
        return progress


def with_pairs(schedule: Schedule, data: LearningInput, stage: Stage) -> tuple[Schedule, Buffers]:
    """Return the schedule with the pairs that its scout finds, and the rows in their form."""
    buffers = Buffers(data, schedule.variables, schedule.goal)
    if not (scout := schedule.scout()):
        return schedule, buffers
    pairs = run_task(stage, scout_pairs, share_value(scout), *buffers.parts(0, stage))
    if not pairs:
        return schedule, buffers
    variables = schedule.variables.with_pairs(pairs, schedule.rows)
    return replace(schedule, variables=variables), Buffers(data, variables, schedule.goal)


class Ensemble:
    """Runs a schedule. `identity` tells a checkpoint which rows and settings it belongs to."""

    def __init__(
        self,
        schedule: Schedule,
        buffers: Buffers,
        validation: RawSample,
        stage: Stage,
        checkpoint: LearningCheckpoint | None,
        identity: str,
    ) -> None:
        self.schedule, self.buffers, self.stage = schedule, buffers, stage
        self.validation = share_value(schedule.goal.compact(schedule.variables, validation))
        self.checkpoint, self.identity = checkpoint, identity
        self._next_backup = time.monotonic() + _MIN_BACKUP_SECONDS
        saved = checkpoint and checkpoint.load_learning(identity)
        self.progress = Progress.from_state(saved, schedule.members) if saved else Progress([], [])

    def learn(self, probe: RawSample) -> LearnedParts:
        """Train to the end and join the best members. `probe` has rows for the importances."""
        schedule, progress = self.schedule, self.progress
        while True:
            cycle = schedule.cycle(progress.cycle)
            self._run_cycle(cycle)
            gain = 1 - progress.metric / progress.metric_to_beat if progress.metric_to_beat else 0
            progress.members = []
            if not schedule.goes_on(progress.cycle, gain):
                break
            progress.cycle, progress.rounds = progress.cycle + 1, 0
            progress.steps, progress.metric_to_beat = progress.steps + cycle.steps, progress.metric
        # The client gets the joined map anyway, and one worker may lack room for all the members.
        network, best = schedule.cycle(progress.best_cycle).network, map(_fetch, progress.best)
        rows = schedule.goal.compact(schedule.variables, probe), _fetch(self.validation)
        with one_blas_thread():
            return export(network, progress.shrinkage, *rows, *best)

    def _run_cycle(self, cycle: Cycle) -> None:
        progress, shared, rounds = self.progress, share_value(cycle), _ROUNDS
        if is_streamed := self.buffers.count > 1:
            needed = round(cycle.steps / cycle.epoch_steps * self.buffers.count)
            rounds = max(_MIN_STREAMED_ROUNDS, needed)
        self.stage.total = progress.steps + cycle.steps
        if not progress.members:
            self._begin(shared)
        while progress.rounds < rounds:
            steps = range(
                *(cycle.steps * r // rounds for r in (progress.rounds, progress.rounds + 1))
            )
            parts = self.buffers.parts(progress.buffers, self.stage)
            graph, own = Graph(), (steps, 0 if is_streamed else steps.start, *parts)
            tasks = [
                graph.add(training.advance, shared, member, *own, slot=k)
                for k, member in enumerate(progress.members)
            ]
            trained, held = self._evaluate(graph, shared, tasks)
            del parts, own, graph, tasks  # The next buffer must not find this one still held.
            progress.rounds, progress.buffers = progress.rounds + 1, progress.buffers + 1
            if progress.cycle == 0 and progress.rounds == rounds // 2:
                progress.metric_to_beat = progress.metric
            done = progress.steps + steps.stop
            losses = {"training_loss": trained, "held_out_loss": held}
            self.stage.advance(done - self.stage.done, step=done, **losses)
            self._back_up_if_due()

    def _begin(self, cycle: Argument) -> None:
        """Start the members. The first are judged untrained, in case nothing is learned."""
        progress, graph = self.progress, Graph()
        before = share_value(self.schedule.cycle(progress.best_cycle).network)
        kept = progress.best or [None] * self.schedule.members
        tasks = [graph.add(training.begin, cycle, k, before, b, slot=k) for k, b in enumerate(kept)]
        if progress.best:
            progress.members = graph.compute(tasks, self.stage, keep=True)
        else:
            self._evaluate(graph, cycle, tasks)

    def _evaluate(
        self, graph: Graph, cycle: Argument, members: list[Argument]
    ) -> tuple[float, float]:
        """Run the members' tasks and judge their mean. Return the training and validation loss."""
        progress, count = self.progress, len(members)
        snapshots = [graph.add(Member.snapshot, member, slot=k) for k, member in enumerate(members)]
        reports = [
            graph.add(_report, cycle, member, self.validation, slot=k)
            for k, member in enumerate(members)
        ]
        verdict = graph.add(_judge, cycle, self.validation, *reports)
        *kept, verdict = graph.compute([*members, *snapshots, verdict], self.stage, keep=True)
        metric, shrinkage, trained, held = _fetch(verdict)
        progress.members = kept[:count]
        if metric < progress.metric or not progress.best:
            progress.best, progress.best_cycle = kept[count:], progress.cycle
            progress.metric, progress.shrinkage = metric, shrinkage
        return trained, held

    def _back_up_if_due(self) -> None:
        """Fetch the members now and then, and go on from those copies.

        Dask would otherwise rebuild a lost worker's member from its very first round.
        """
        start, progress = time.monotonic(), self.progress
        if start < self._next_backup or not (self.checkpoint or current_client()):
            return
        members, best = (list(map(_fetch, own)) for own in (progress.members, progress.best))
        if self.checkpoint:
            state = replace(progress, members=members, best=best).to_state()
            self.checkpoint.save_learning(self.identity, state)
        progress.members, progress.best = (list(map(share_value, own)) for own in (members, best))
        pause = max(_MIN_BACKUP_SECONDS, _WORK_PER_BACKUP * (time.monotonic() - start))
        self._next_backup = start + pause


def _fetch(kept: Argument) -> Any:
    """Return the value of a result that `Graph.compute` has kept, or of a shared value."""
    return (
        kept.result()
        if is_instance(kept, "distributed", "Future")
        else getattr(kept, "value", kept)
    )


def _report(cycle: Cycle, member: Member, rows: CompactRows) -> tuple[np.ndarray, float]:
    return predict_scores(cycle.network, member.snapshot(), rows), member.totals.loss


def _judge(cycle: Cycle, rows: CompactRows, *reports: tuple) -> tuple[float, float, float, float]:
    """Return the best metric of the members' mean, its shrinkage, and the two losses."""
    scores, trained = (np.mean(column, axis=0) for column in zip(*reports, strict=True))
    metric, shrinkage, held = cycle.network.goal.best_shrinkage(scores, rows)
    return metric, shrinkage, float(trained), held
