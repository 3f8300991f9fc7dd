"""Building one Dask graph, and running it with progress on whichever scheduler is current."""

import time
import uuid
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from dask.task_spec import DataNode, Task, TaskRef
from dask.typing import Key

from qrff_dask.aliases import Argument
from qrff_dask.engine import cluster
from qrff_dask.engine.events import Stage
from qrff_dask.engine.local import run_locally
from qrff_dask.engine.scheduler import Get, current_client, current_scheduler, worker_memory
from qrff_dask.engine.sharing import shared_in
from qrff_dask.engine.threads import one_blas_thread
from qrff_dask.engine.upstream import needed

if TYPE_CHECKING:
    from distributed import Client

_REPORT_SECONDS = 1.0  # How often a stage's figures of memory are renewed.


def inner(function: Callable[..., Any], *arguments: Argument) -> Task:
    """A call that is made inside the task that takes it as an argument."""
    return Task(None, function, *arguments)


def task(key: Key, function: Callable[..., Any], *arguments: Argument) -> Task:
    """A task that keeps BLAS to one thread. It may run twice, so it must not change arguments."""
    return Task(key, _limited, function, *arguments)


def _limited(function: Callable[..., Any], *arguments: object) -> object:
    with one_blas_thread():
        return function(*arguments)


class Graph:
    """Tasks on top of the `upstream` graphs of their input, of which they take what they need."""

    def __init__(self, *upstream: Mapping) -> None:
        self.tasks: dict[Key, Task] = {}
        self._upstream = list({id(graph): graph for graph in upstream if graph}.values())
        self._name = uuid.uuid4().hex
        self._counts: dict[Key, int] = {}
        self._slots: dict[Key, int] = {}

    def add(
        self,
        function: Callable[..., Any],
        *arguments: Argument,
        count: int = 0,
        slot: int | None = None,
    ) -> TaskRef:
        """Add a task, whose end advances the stage by `count`.

        On a cluster, tasks of one `slot` prefer one worker and different slots spread out. Left to
        itself the scheduler would pile them up where their shared arguments are.
        """
        label = getattr(function, "__name__", "task").strip("_")
        key = (f"{label}-{self._name}", len(self.tasks))
        self.tasks[key] = task(key, function, *arguments)
        if count:
            self._counts[key] = count
        if slot is not None:
            self._slots[key] = slot
        return TaskRef(key)

    def fold(
        self,
        leaf: Callable[..., Any],
        calls: Sequence[tuple[int, tuple]],
        merge: Callable[[Any, Any], Any],
        chains: int | None = None,
    ) -> TaskRef:
        """Merge, in order, the results of `leaf` for each (count, arguments) of `calls`.

        With `chains`, there are only that many running totals however many calls there are. That
        needs tasks which load their own input: a chain would let separate loads run ahead.
        """
        if not chains or self._upstream:
            chains = len(calls)
        totals: dict[int, TaskRef] = {}
        for index, (count, arguments) in enumerate(calls):
            chain = index * chains // len(calls)
            if chain in totals:
                totals[chain] = self.add(
                    _extend, totals[chain], merge, leaf, *arguments, count=count
                )
            else:
                totals[chain] = self.add(leaf, *arguments, count=count)
        level = list(totals.values())
        while len(level) > 1:
            pairs = [level[i : i + 2] for i in range(0, len(level), 2)]
            level = [self.add(merge, *pair) if len(pair) == 2 else pair[0] for pair in pairs]
        return level[0]

    def compute(self, wanted: Sequence[TaskRef], stage: Stage, *, keep: bool = False) -> list[Any]:
        """The results. With `keep` they stay on the cluster, fit only to be arguments of tasks."""
        client = current_client()
        if client is None:
            return self.compute_here(wanted, stage, current_scheduler())
        with cluster.using(client):
            return self._compute_on(client, [ref.key for ref in wanted], stage, keep)

    def compute_here(
        self, wanted: Sequence[TaskRef], stage: Stage, get: Get | None = None
    ) -> list[Any]:
        """The results, from a scheduler of this process: by default its threads."""

        def ended(key: Key) -> None:
            if key in self._counts:
                _report(stage, None, self._counts[key])

        tasks, _ = needed(self._upstream, self.tasks.values())
        tasks |= self.tasks
        tasks |= {s.key: DataNode(s.key, s.value) for s in shared_in(self.tasks.values())}
        return run_locally(tasks, [ref.key for ref in wanted], ended, get)

    def _compute_on(self, client: "Client", keys: list[Key], stage: Stage, keep: bool) -> list[Any]:
        tasks, annotations = needed(self._upstream, self.tasks.values())
        tasks |= self.tasks
        for shared in shared_in(self.tasks.values()):
            shared.upload(client)
        # A future for a counted task itself would hold its result in memory to the end.
        ticks: dict[Key, int] = {}
        for number, (key, count) in enumerate(self._counts.items()):
            tick = (f"count-{self._name}", number)
            tasks[tick], ticks[tick] = Task(tick, _nothing, TaskRef(key)), count

        def ended(key: Key | None) -> None:
            if key is None or key in ticks:
                _report(stage, client, 0 if key is None else ticks[key])

        annotations |= cluster.slot_hints(client, self._slots)
        futures = cluster.submit(client, tasks, annotations, [*keys, *ticks])
        try:
            cluster.wait(client, futures, ended)
            return futures[: len(keys)] if keep else client.gather(futures[: len(keys)])
        except BaseException:
            cluster.cancel(client, futures)
            raise


def _extend(total: object, merge: Callable, leaf: Callable, *arguments: object) -> object:
    return merge(total, leaf(*arguments))


def _nothing(_: object) -> None:
    return None


def _report(stage: Stage, client: "Client | None", count: int) -> None:
    if time.monotonic() - stage.workers_seen > _REPORT_SECONDS:
        stage.workers_seen = time.monotonic()
        stage.workers = worker_memory(client)
        if client and "dashboard" in client.scheduler_info().get("services", ()):
            stage.dashboard = client.dashboard_link
    stage.advance(count)
