"""Progress events, which are the same on threads and on a cluster.

A `Stage` sends `Progress` events to the listeners, and a `Recorder` keeps them as a `Timeline`.
"""

import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar, copy_context
from dataclasses import dataclass, field, replace
from typing import Any, Self

from qrff_dask.engine.jobs import current_job

WorkerMemory = dict[str, Any]
"""A worker process's `name`, `memory` and `limit`."""


@dataclass(frozen=True)
class Progress:
    """The state of one stage of a call at one moment.

    `job` numbers the outermost call, which may have several stages. `state` is "running", "done"
    or "failed". `done` and `total` count `unit`s; `total` is None where it is not known. `metrics`
    may hold `bytes_written`, `float32_bytes`, `epoch` or `step`, `training_loss` and
    `held_out_loss`. `workers` holds a `name`, `memory` and `limit` (bytes, or None) for each worker
    process. `dashboard` is the address of Dask's dashboard, if there is one.
    """

    job: int
    stage: str
    state: str
    done: int
    total: int | None
    unit: str
    seconds: float
    metrics: dict[str, float] = field(default_factory=dict)
    workers: tuple[WorkerMemory, ...] = ()
    dashboard: str | None = None

    @property
    def rate(self) -> float:
        """The number of units done in a second, on average."""
        return self.done / self.seconds if self.seconds else 0.0

    @property
    def seconds_left(self) -> float | None:
        """The time that remains at the rate so far, or None if that cannot be estimated."""
        return max(0, self.total - self.done) / self.rate if self.total and self.rate else None


Listener = Callable[[Progress], None]

global_listeners: list[Listener] = []
"""The listeners that receive the events of every call in this process."""

_listeners: ContextVar[tuple[Listener, ...]] = ContextVar("listeners", default=())
_silent: ContextVar[bool] = ContextVar("silent", default=False)


def listening(listener: Listener) -> AbstractContextManager[None]:
    """Send the events of calls made inside the block to `listener`, in the calling thread."""
    return _set_temporarily(_listeners, (*_listeners.get(), listener))


def silenced() -> AbstractContextManager[None]:
    """Hide the stages inside the block, because they are only steps of an outer stage."""
    return _set_temporarily(_silent, True)


@contextmanager
def _set_temporarily(variable: ContextVar, value: object) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


class Stage:
    """A context for one step of a job, which reports its start, its progress and its end."""

    def __init__(self, name: str, total: int | None, unit: str = "rows") -> None:
        self.name, self.total, self.unit = name, total, unit
        self.done = 0
        self.metrics: dict[str, float] = {}
        self.per_row: dict[str, float] = {}  # These metrics are reported multiplied by `done`.
        self.workers: tuple[WorkerMemory, ...] = ()
        self.workers_updated_at = -math.inf
        self.dashboard: str | None = None
        self._job_number, self._is_silent = current_job().number, _silent.get()
        self._start = time.monotonic()

    def __enter__(self) -> Self:
        try:
            self._emit("running")
        except BaseException:  # An interrupt here must not leave a display running for ever.
            self._emit("failed")
            raise
        return self

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        if not error:
            self.total = self.done
        self._emit("failed" if error else "done")

    def advance(self, count: int = 0, **metrics: float) -> None:
        """Report that `count` more units are done, with the latest values of any metrics."""
        self.done += count
        self.metrics |= metrics
        self._emit("running")

    def _emit(self, state: str) -> None:
        if self._is_silent:
            return
        event = Progress(
            job=self._job_number,
            stage=self.name,
            state=state,
            done=self.done,
            total=self.total,
            unit=self.unit,
            seconds=time.monotonic() - self._start,
            metrics=self.metrics | {name: self.done * size for name, size in self.per_row.items()},
            workers=self.workers,
            dashboard=self.dashboard,
        )
        for listener in (*global_listeners, *_listeners.get()):
            listener(event)


@dataclass(frozen=True)
class Timeline:
    """The latest event of each stage so far, and the losses of each epoch or step."""

    stages: tuple[Progress, ...] = ()
    losses: tuple[dict[str, float], ...] = ()

    @property
    def running(self) -> bool:
        return any(stage.state == "running" for stage in self.stages)

    def continued(self, state: str, seconds: float = 0.0) -> Self:
        """Return a copy in which each running stage has another `state` and is `seconds` older."""
        stages = (
            replace(s, state=state, seconds=s.seconds + seconds) if s.state == "running" else s
            for s in self.stages
        )
        return replace(self, stages=tuple(stages))

    def with_event(self, event: Progress) -> Self:
        """Return a copy in which `event` updates its running stage, or starts a new one."""
        stages, losses = list(self.stages), self.losses
        keys = [(stage.job, stage.stage, stage.state) for stage in stages]
        if (key := (event.job, event.stage, "running")) in keys:
            stages[keys.index(key)] = event
        else:
            stages.append(event)
        point, axis = event.metrics, "epoch" if "epoch" in event.metrics else "step"
        if axis in point and point not in losses[-1:]:
            # Training returns to an earlier epoch after it has diverged, so later points are
            # dropped. So are points on the other axis, which belong to another curve.
            kept = [earlier for earlier in losses if earlier.get(axis, math.inf) < point[axis]]
            # Points within 1% of each other merge, so a run of any length keeps a few hundred.
            if len(kept) > 1 and kept[-2][axis] > 0.99 * kept[-1][axis]:
                kept.pop()
            losses = (*kept, point)
        return type(self)(tuple(stages), losses)


class Recorder:
    """A listener that keeps a timeline, which any thread may read."""

    def __init__(self) -> None:
        self._latest = Timeline(), time.monotonic()

    def __call__(self, event: Progress) -> None:
        self._latest = self.timeline().with_event(event), time.monotonic()

    def timeline(self) -> Timeline:
        """Return the timeline, with the time since the last event added to its running stages."""
        timeline, recorded_at = self._latest
        return timeline.continued("running", time.monotonic() - recorded_at)


@contextmanager
def repeating(action: Callable[[], None], first: float, every: float) -> Iterator[None]:
    """Call `action` from another thread after `first` seconds, and then at intervals of `every`.

    Displays need this because events come only when tasks end, which may be thousands of times a
    second or once a minute.
    """
    stop = threading.Event()

    def repeat() -> None:
        pause = first
        while not stop.wait(pause):
            action()
            pause = every

    # The copied context tells a Jupyter kernel which cell the output belongs to.
    thread = threading.Thread(target=copy_context().run, args=(repeat,), daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()
