"""`progress`: which display hears the events."""

import multiprocessing
import os
import sys
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from functools import partial
from typing import Literal

from qrff_dask.display.pacing import Pacer, View
from qrff_dask.engine.events import Listener, Progress
from qrff_dask.errors import InputError

How = Literal["auto", "terminal", "notebook", False] | Callable[[Progress], object]


class _Choice(threading.local):
    """Each thread has its own, so that the tasks of a worker never draw."""

    def __init__(self) -> None:
        in_front = threading.current_thread() is threading.main_thread()
        self.how: How = "auto" if in_front and not multiprocessing.parent_process() else False
        self.pacers: dict[str, Listener] = {}


_choice = _Choice()


def progress(how: How) -> AbstractContextManager[object]:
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
    undo = _Undo()
    undo.callback(setattr, _choice, "how", _choice.how)
    _choice.how = how
    return undo


class _Undo(ExitStack):
    def _ipython_display_(self) -> None:
        """A plain call at the end of a cell prints nothing."""


def _in_kernel() -> bool:
    ipython = sys.modules.get("IPython")
    return hasattr(ipython and ipython.get_ipython(), "kernel")


def chosen(outside_jupyter: How = False) -> How:
    """The choice in force, with "auto" and the environment taken into account."""
    how = _choice.how
    if not callable(how) and os.environ.get("QRFF_PROGRESS", "").lower() == "off":
        return False
    if how == "auto":
        return "notebook" if _in_kernel() else outside_jupyter
    return how


def new_view(name: str) -> View:
    if name == "notebook":
        from qrff_dask.display.notebook import Dashboard

        return Dashboard()
    from qrff_dask.display.terminal import terminal_view

    return terminal_view()


def show(event: Progress) -> None:
    how = chosen()
    if callable(how):
        how(event)
    elif how:
        if how not in _choice.pacers:
            _choice.pacers[how] = Pacer(partial(new_view, how), whole_jobs=how == "notebook")
        _choice.pacers[how](event)
