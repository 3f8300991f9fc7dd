"""Building one Dask graph, and running it with progress on whichever scheduler is current."""

import queue
import time
import uuid
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import dask.base
import dask.callbacks
import dask.local
import dask.threaded
from dask.task_spec import Task, TaskRef

from qrff_dask.engine.events import Stage
from qrff_dask.engine.scheduler import current_client, local_threads, slot_hints, worker_memory
from qrff_dask.engine.threads import one_blas_thread


def inner(function: Callable[..., Any], *arguments: Any) -> Task:
    """A call that is made inside the task that takes it as an argument."""
    return Task(None, function, *arguments)


def task(key: Any, function: Callable[..., Any], *arguments: Any) -> Task:
    """A task that keeps BLAS to one thread. It may run twice, so it must not change arguments."""
    return Task(key, _limited, function, *arguments)


def _limited(function: Callable[..., Any], *arguments: Any) -> Any:
    with one_blas_thread():
        return function(*arguments)


class Graph:
    """Tasks on top of the `upstream` graphs of their input."""

    def __init__(self, *upstream: Mapping) -> None:
        self.tasks: dict[Any, Any] = {}
        for tasks in upstream:
            self.tasks.update(tasks)
        self._self_contained = not self.tasks
        self._name = uuid.uuid4().hex
        self._counts: dict[Any, int] = {}
        self._slots: dict[Any, int] = {}

    def add(
        self, function: Callable[..., Any], *arguments: Any, count: int = 0, slot: int | None = None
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
        if not (chains and self._self_contained):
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
        keys, client = [ref.key for ref in wanted], current_client()
        if client is None:
            return self.compute_here(wanted, stage, dask.base.get_scheduler())
        ticks = {}
        for key, count in self._counts.items():
            # A future for the task itself would hold its result in memory to the end.
            tick = (f"count-{self._name}", key[1])
            self.tasks[tick], ticks[tick] = Task(tick, _nothing, TaskRef(key)), count
        with dask.annotate(**slot_hints(client, self._slots)):
            futures = client.get(self.tasks, [*keys, *ticks], sync=False)
        try:
            ended: queue.SimpleQueue = queue.SimpleQueue()
            for future in futures:
                future.add_done_callback(ended.put)
            left = len(futures)
            while left:
                try:
                    future = ended.get(timeout=0.5)
                except queue.Empty:
                    _report(stage, client, 0)
                    continue
                left -= 1
                if future.status in ("error", "cancelled"):
                    future.result()
                if future.key in ticks:
                    _report(stage, client, ticks[future.key])
            return futures[: len(keys)] if keep else client.gather(futures[: len(keys)])
        except BaseException:
            client.cancel(futures)
            raise

    def compute_here(self, wanted: Sequence[TaskRef], stage: Stage, get: Any = None) -> list[Any]:
        """The results, from a scheduler of this process: by default its threads."""

        def ended(key: Any, *_: Any) -> None:
            if key in self._counts:
                _report(stage, None, self._counts[key])

        alone = len(self.tasks) == 1 or local_threads() == 1
        get = get or (dask.local.get_sync if alone else dask.threaded.get)
        callbacks = [*dask.callbacks.Callback.active, (None, None, None, ended, None)]
        with one_blas_thread():
            return list(get(self.tasks, [ref.key for ref in wanted], callbacks=callbacks))


def _extend(total: Any, merge: Callable, leaf: Callable, *arguments: Any) -> Any:
    return merge(total, leaf(*arguments))


def _nothing(_: Any) -> None:
    return None


def _report(stage: Stage, client: Any, count: int) -> None:
    if time.monotonic() - stage.workers_seen > 1:
        stage.workers_seen = time.monotonic()
        stage.workers = worker_memory(client)
        if client and "dashboard" in client.scheduler_info().get("services", ()):
            stage.dashboard = client.dashboard_link
    stage.advance(count)
