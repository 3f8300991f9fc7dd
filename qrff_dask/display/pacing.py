"""When a display is drawn: never for a short call, and at a steady pace for a long one."""

import time
from collections.abc import Callable
from contextlib import ExitStack
from typing import Protocol

from qrff_dask.engine.events import Progress, Recorder, Timeline, repeating

DELAY_SECONDS = 0.5
EVERY_SECONDS = 0.5


class View(Protocol):
    def draw(self, timeline: Timeline, note: str = "") -> None:
        """Show the present state, and below it any `note`."""

    def close(self) -> None:
        """Leave what was drawn in place, and make way for other output."""


class Pacer:
    """A listener that draws views. Stages inside a running stage share its view.

    With `whole_jobs`, so do the stages that follow each other in one job.
    """

    def __init__(self, new_view: Callable[[], View], *, whole_jobs: bool) -> None:
        self._new_view, self._whole_jobs = new_view, whole_jobs
        self._job: int | None = None
        self._drawing: ExitStack | None = None
        self._reset()

    def __call__(self, event: Progress) -> None:
        if self._drawing is None:
            if not (self._whole_jobs and event.job == self._job):
                self._reset()
            self._job = event.job
        self._recorder(event)
        if not self._recorder.timeline().running:
            self._pause()
        elif self._drawing is None:
            self._drawing = ExitStack()
            first = max(0.0, self._due - time.monotonic())
            self._drawing.enter_context(repeating(self._draw, first, EVERY_SECONDS))

    def _reset(self) -> None:
        self._recorder = Recorder()
        self._view: View | None = None
        self._due = time.monotonic() + DELAY_SECONDS

    def _draw(self) -> None:
        self._view = self._view or self._new_view()
        self._view.draw(self._recorder.timeline())
        self._due = time.monotonic() + EVERY_SECONDS

    def _pause(self) -> None:
        drawing, self._drawing = self._drawing, None
        if drawing:
            drawing.close()
        # Any stage may be the job's last, and then this is the state that stays.
        if self._view or time.monotonic() >= self._due:
            self._draw()
        if self._view:
            self._view.close()
