"""`progress`: which display gets the progress events, and when it is drawn."""

import multiprocessing
import os
import sys
import threading
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from typing import Literal, Protocol

from qrff_dask.engine.events import Progress, Recorder, Timeline, repeating
from qrff_dask.errors import InputError

_DELAY_SECONDS = 0.5  # A call that ends sooner shows nothing.
_REDRAW_SECONDS = 0.5

DisplayMode = Literal["auto", "terminal", "notebook", False] | Callable[[Progress], object]


class _ThreadState(threading.local):
    """Each thread has its own mode, so that the tasks of a worker never draw."""

    def __init__(self) -> None:
        main_thread = threading.current_thread() is threading.main_thread()
        main_process = not multiprocessing.parent_process()
        self.mode: DisplayMode = "auto" if main_thread and main_process else False
        self.displays: dict[str, _PacedDisplay] = {}


_state = _ThreadState()


def progress(how: DisplayMode) -> AbstractContextManager[object]:
    """Choose how this thread's calls show their progress: from now on, or inside a `with` block.

    The environment variable QRFF_PROGRESS=off switches every display off, but a function is still
    called.

    Parameters
    ----------
    how : {"auto", "terminal", "notebook", False} or callable
        "auto", as at the start, is the dashboard in Jupyter and nothing elsewhere. A function gets
        each event, with its `stage`, `state`, `done`, `total` and `metrics`.

    Returns
    -------
    context manager
        Leaving it restores the earlier choice.

    Examples
    --------
    >>> import qrff_dask as qd
    >>> events = []
    >>> with qd.progress(events.append):
    ...     encoder = qd.QuantizedRFF(16).fit([[0.0, 1.0], [2.0, 3.0]])
    >>> events[-1].stage, events[-1].state, events[-1].done
    ('fit', 'done', 2)
    """
    named = isinstance(how, str) and how in ("auto", "terminal", "notebook")
    if not (named or how is False or callable(how)):
        raise InputError(
            f"progress takes 'auto', 'terminal', 'notebook', False or a function, got {how!r}."
        )
    if how == "notebook" and not _in_kernel():
        raise InputError("progress('notebook') needs a Jupyter kernel. Use 'terminal' here.")
    restore = _SilentExitStack()
    restore.callback(setattr, _state, "mode", _state.mode)
    _state.mode = how
    return restore


class _SilentExitStack(ExitStack):
    def _ipython_display_(self) -> None:
        """Show nothing when a call of `progress` is the last line of a cell."""


def _in_kernel() -> bool:
    ipython = sys.modules.get("IPython")
    return hasattr(ipython and ipython.get_ipython(), "kernel")


def current_mode(outside_jupyter: DisplayMode = False) -> DisplayMode:
    """Return this thread's mode, with "auto" resolved and QRFF_PROGRESS taken into account."""
    mode = _state.mode
    if not callable(mode) and os.environ.get("QRFF_PROGRESS", "").lower() == "off":
        return False
    if mode == "auto":
        return "notebook" if _in_kernel() else outside_jupyter
    return mode


def show(event: Progress) -> None:
    """Pass an event to this thread's display or to the user's function."""
    mode = current_mode()
    if callable(mode):
        mode(event)
    elif mode:
        if mode not in _state.displays:
            _state.displays[mode] = _PacedDisplay(mode)
        _state.displays[mode](event)


class View(Protocol):
    def draw(self, timeline: Timeline, note: str = "") -> None:
        """Show the present state, and below it any `note`."""

    def close(self) -> None:
        """Leave what was drawn in place, and make way for other output."""


def new_view(mode: str) -> View:
    """Return a view for "notebook" or "terminal". IPython or rich is imported only now."""
    if mode == "notebook":
        from qrff_dask.display.dashboard import Dashboard

        return Dashboard()
    from qrff_dask.display.terminal import terminal_view

    return terminal_view(_DELAY_SECONDS)


class _PacedDisplay:
    """A listener that records events, and draws them from a timer while any stage is running.

    Stages inside a running stage share its view. In a notebook, so do the stages that follow each
    other in one job.
    """

    def __init__(self, mode: str) -> None:
        self._mode = mode
        self._job: int | None = None
        self._timer: ExitStack | None = None
        self._reset()

    def __call__(self, event: Progress) -> None:
        if self._timer is None:
            if self._mode != "notebook" or event.job != self._job:
                self._reset()
            self._job = event.job
        self._recorder(event)
        if not self._recorder.timeline().running:
            self._pause()
        elif self._timer is None:
            self._timer = ExitStack()
            wait = max(0.0, self._next_draw - time.monotonic())
            self._timer.enter_context(repeating(self._draw, wait, _REDRAW_SECONDS))

    def _reset(self) -> None:
        self._recorder = Recorder()
        self._view: View | None = None
        self._next_draw = time.monotonic() + _DELAY_SECONDS

    def _draw(self) -> None:
        self._view = self._view or new_view(self._mode)
        self._view.draw(self._recorder.timeline())
        self._next_draw = time.monotonic() + _REDRAW_SECONDS

    def _pause(self) -> None:
        timer, self._timer = self._timer, None
        if timer:
            timer.close()
        # This stage may have been the job's last, so its final state must be drawn now.
        if self._view or time.monotonic() >= self._next_draw:
            self._draw()
        if self._view:
            self._view.close()
