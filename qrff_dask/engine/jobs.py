"""A job is one outermost call of the library, such as a `fit`, with all the graphs that it runs.

This module also makes a forked child forget its parent's job, threads and client. It is imported
with the package, so it must not import Dask.
"""

import itertools
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from distributed import Client

_job_numbers = itertools.count(1)

inherited_clients: list[object] = []
"""The clients that were current at a fork. The child lacks their threads, so a call would hang."""


class Job:
    """The state that the graphs of one job have in common.

    `runs_inline` is True if the job was started inside a Dask task and keeps to that task's thread.
    It is None until that has been decided.
    """

    def __init__(self) -> None:
        self.number = next(_job_numbers)
        self.client: Client | None = None
        self.runs_inline: bool | None = None
        self.versions_checked = False
        self._exit_stack = ExitStack()
        self._entered: dict[Callable, Any] = {}

    def enter_once(self, make_context: Callable[..., AbstractContextManager], *args: object) -> Any:
        """Return the value of a context that is entered at first use and left when the job ends."""
        if make_context not in self._entered:
            self._entered[make_context] = self._exit_stack.enter_context(make_context(*args))
        return self._entered[make_context]

    def close(self) -> None:
        """Release all that the job holds, since a copy of its `contextvars` may outlive it."""
        self.client, self._entered = None, {}
        self._exit_stack.close()


_current_job: ContextVar[Job | None] = ContextVar("job", default=None)


@contextmanager
def job() -> Iterator[None]:
    """Run a block or a decorated function as one job, unless a job is running already."""
    if _current_job.get() is not None:
        yield
        return
    new_job = Job()
    token = _current_job.set(new_job)
    try:
        yield
    finally:
        _current_job.reset(token)
        new_job.close()


def current_job() -> Job:
    """Return the running job, or a temporary one if none is running."""
    return _current_job.get() or Job()


def _reset_after_fork() -> None:
    _current_job.set(None)
    if distributed := sys.modules.get("distributed"):
        with suppress(ValueError):  # There is no current client.
            inherited_clients.append(distributed.Client.current())
    if "dask.threaded" in sys.modules:
        from qrff_dask.engine.dask_internals import forget_thread_pools

        forget_thread_pools()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_reset_after_fork)
