"""The one stream of progress events, alike on threads and on a cluster."""

import itertools
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from contextvars import ContextVar, copy_context
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Self, TypeVar

if TYPE_CHECKING:
    from distributed import Client

T = TypeVar("T")

WorkerMemory = dict[str, Any]
"""A worker process's `name`, `memory` and `limit`."""


@dataclass(frozen=True)
class Progress:
    """Where one stage of a call stands.

    `job` numbers the outermost call, which may have several stages. `state` is "running", "done"
    or "failed". `done` and `total` count `unit`s; `total` is None where it is not known. `metrics`
    may hold `bytes_written`, `float32_bytes`, `epoch` or `step`, `training_loss` and
    `held_out_loss`.
    `workers` holds a `name`, `memory` and `limit` (bytes, or None) for each worker process, and
    `dashboard` the address of Dask's own, if there is one.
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
        """Units a second."""
        return self.done / self.seconds if self.seconds else 0.0

    @property
    def seconds_left(self) -> float | None:
        """An estimate from the rate so far."""
        return max(0, self.total - self.done) / self.rate if self.total and self.rate else None


class Job:
    """What the graphs of one outermost call have in common.

    `stays` says whether it keeps to the thread of the task that made it, once that is settled.
    """

    def __init__(self) -> None:
        self.client: Client | None = None
        self.stays: bool | None = None
        self.checked_releases = False
        self._exits: ExitStack | None = None
        self._held: dict[str, Any] = {}

    def holding(self, name: str, make: Callable[[], AbstractContextManager[T]]) -> T:
        """The context of this name, which is entered at first use and left when the job ends."""
        if name not in self._held:
            self._exits = self._exits or ExitStack()
            self._held[name] = self._exits.enter_context(make())
        return self._held[name]

    def close(self) -> None:
        """A context that was copied may outlive the job, so nothing of it is kept."""
        self.client, self._held = None, {}
        if self._exits:
            self._exits.close()


Listener = Callable[[Progress], None]

_listeners: ContextVar[tuple[Listener, ...]] = ContextVar("listeners", default=())
_job: ContextVar[Job | None] = ContextVar("job", default=None)
_job_number: ContextVar[int | None] = ContextVar("job number", default=None)
_job_numbers = itertools.count(1)
_SILENT = -1

standing_listeners: list[Listener] = []
"""Listeners that hear every call of the process."""


@contextmanager
def _setting(variable: ContextVar[T], value: T) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    """Send the events of calls made inside the block to `listener`, in the calling thread."""
    with _setting(_listeners, (*_listeners.get(), listener)):
        yield


@contextmanager
def job() -> Iterator[None]:
    """Group the stages inside as one call. It also serves as a decorator."""
    if _job.get() is not None:
        yield
        return
    new = Job()
    job_token, number_token = (
        _job.set(new),
        _job_number.set(_job_number.get() or next(_job_numbers)),
    )
    try:
        yield
    finally:
        _job.reset(job_token)
        _job_number.reset(number_token)
        new.close()


def current_job() -> Job:
    """Outside any, one that is forgotten at once."""
    return _job.get() or Job()


def leave_job() -> None:
    """Make this context no part of the job that it was copied from."""
    _job.set(None)


@contextmanager
def silenced() -> Iterator[None]:
    """Hide the stages inside, which are steps of an outer stage."""
    with _setting(_job_number, _SILENT):
        yield


class Stage:
    """A context that reports its start, its advance and its end."""

    def __init__(self, name: str, total: int | None, unit: str = "rows") -> None:
        self.name, self.total, self.unit = name, total, unit
        self.done = 0
        self.metrics: dict[str, float] = {}
        self.per_row: dict[str, float] = {}  # Metrics that grow in step with `done`.
        self.workers: tuple[WorkerMemory, ...] = ()
        self.dashboard: str | None = None
        self.workers_seen = -float("inf")
        self._job = _job_number.get() or next(_job_numbers)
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
        self.done += count
        self.metrics |= metrics
        self._emit("running")

    def _emit(self, state: str) -> None:
        if self._job == _SILENT:
            return
        event = Progress(
            job=self._job,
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
        for listener in (*standing_listeners, *_listeners.get()):
            listener(event)


@dataclass(frozen=True)
class Timeline:
    """The latest event of each stage so far, and the losses of each epoch or step."""

    stages: tuple[Progress, ...] = ()
    losses: tuple[dict[str, float], ...] = ()

    @property
    def running(self) -> bool:
        return any(stage.state == "running" for stage in self.stages)

    def changed(self, change: Callable[[Progress], Progress]) -> Self:
        """With `change` made to the stages that are running."""
        stages = (change(s) if s.state == "running" else s for s in self.stages)
        return replace(self, stages=tuple(stages))

    def after(self, event: Progress) -> Self:
        stages, losses = list(self.stages), self.losses
        keys = [(stage.job, stage.stage, stage.state) for stage in stages]
        if (key := (event.job, event.stage, "running")) in keys:
            stages[keys.index(key)] = event
        else:
            stages.append(event)
        axis = "epoch" if "epoch" in event.metrics else "step"
        if axis in event.metrics and event.metrics not in losses[-1:]:
            losses = _extended(losses, event.metrics, axis)
        return type(self)(tuple(stages), losses)


def _extended(losses: tuple[dict, ...], latest: dict[str, float], axis: str) -> tuple[dict, ...]:
    # Training that has diverged goes back, and one on another axis starts a new curve.
    kept = [entry for entry in losses if axis in entry and entry[axis] < latest[axis]]
    # Points within 1% of each other merge, so a run of any length keeps a few hundred.
    if len(kept) > 1 and kept[-2][axis] > 0.99 * kept[-1][axis]:
        kept.pop()
    return (*kept, latest)


class Recorder:
    """A listener that keeps a timeline, which any thread may read."""

    def __init__(self) -> None:
        self._latest = Timeline(), time.monotonic()

    def __call__(self, event: Progress) -> None:
        self._latest = self.timeline().after(event), time.monotonic()

    def timeline(self) -> Timeline:
        """With the clocks of running stages brought up to the present."""
        timeline, heard = self._latest
        silence = time.monotonic() - heard
        return timeline.changed(lambda stage: replace(stage, seconds=stage.seconds + silence))


@contextmanager
def repeating(action: Callable[[], None], first: float, every: float) -> Iterator[None]:
    """Call `action` from another thread after `first` seconds, and then `every` so many.

    Events come only when tasks end, which may be thousands of times a second or once a minute.
    """
    stop = threading.Event()

    def repeat() -> None:
        pause = first
        while not stop.wait(pause):
            action()
            pause = every

    # The context tells a Jupyter kernel which cell the output belongs to.
    thread = threading.Thread(target=copy_context().run, args=(repeat,), daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()
