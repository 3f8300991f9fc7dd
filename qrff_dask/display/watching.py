"""`watch`: follow a job that another process is running on a store."""

import time
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import replace

from qrff_dask.aliases import PathLike, StorageOptions
from qrff_dask.display.choice import chosen, new_view
from qrff_dask.display.pacing import View
from qrff_dask.engine.events import Progress, Timeline
from qrff_dask.errors import real_number
from qrff_dask.store.location import Location, locate
from qrff_dask.store.write.activity import timeline_in, traces

_POLL_SECONDS = 0.5
_GAP_SECONDS = 2.0  # A job that starts this soon after another is followed too.
_SILENCE_SECONDS = 20.0


def watch(
    path: PathLike, *, wait: float = 5.0, storage_options: StorageOptions | None = None
) -> None:
    """Show the job that another process is running on a store, until it has ended.

    A job that is silent for 20 seconds is taken to be dead. Nothing is written.

    Parameters
    ----------
    path : path or URL
        The store, which may be unfinished or not there yet.
    wait : float, default=5.0
        If no job starts in this many seconds, `watch` says so and returns.
    storage_options : dict, optional
        Passed to fsspec for a URL.

    Returns
    -------
    None

    Examples
    --------
    >>> import qrff_dask as qd
    >>> qd.watch("codes.zarr", wait=0)
    """
    location, wait = locate(path, storage_options), real_number("wait", wait, 0, or_low=True)
    how = chosen(outside_jupyter="terminal")
    view: View = new_view(how) if isinstance(how, str) else _Relay(how or None)
    with closing(view):
        for timeline, note in _states(location, wait):
            view.draw(timeline, note)


def _states(location: Location, wait: float) -> Iterator[tuple[Timeline, str]]:
    """Clocks differ between machines, so only a change in a file is evidence of life."""
    seen, timeline = traces(location), Timeline()
    alive: set[str] = set()
    start = heard = time.monotonic()
    yield timeline, f"Looking for a job on {location.url}."
    while True:
        if alive:
            deadline = heard + (_SILENCE_SECONDS if alive & seen.keys() else _GAP_SECONDS)
        else:
            deadline = start + max(wait, _SILENCE_SECONDS if seen else 0)
        if time.monotonic() >= deadline:
            break
        time.sleep(_POLL_SECONDS)
        before, seen = seen, traces(location)
        changed = {key for key in before.keys() | seen.keys() if before.get(key) != seen.get(key)}
        if changed:
            alive, heard = alive | changed, time.monotonic()
        if news := _timeline(seen, changed):
            timeline = news
            yield timeline, ""

    if not (alive or seen):
        yield timeline, f"No job is running on {location.url}."
    elif alive and not alive & seen.keys():
        last = " These are the last figures that it published." if timeline.stages else ""
        yield _halted(timeline, "last seen"), f"The job has ended.{last}"
    else:
        yield (
            _halted(timeline if alive else _timeline(seen, set(seen)) or timeline, "silent"),
            f"The job has been silent for {_SILENCE_SECONDS:g} s, so it was probably killed. "
            "Run it again to go on.",
        )


def _timeline(seen: dict[str, bytes], keys: set[str]) -> Timeline | None:
    return next(filter(None, (timeline_in(seen[key]) for key in keys & seen.keys())), None)


def _halted(timeline: Timeline, state: str) -> Timeline:
    return timeline.changed(lambda stage: replace(stage, state=state))


class _Relay:
    """In place of a display: hands each new event of the job to the user's function, if any."""

    def __init__(self, listener: Callable[[Progress], object] | None) -> None:
        self._listener = listener
        self._told: tuple[Progress, ...] = ()

    def draw(self, timeline: Timeline, note: str = "") -> None:
        if self._listener and not note:
            for event in timeline.stages:
                if event not in self._told:
                    self._listener(event)
            self._told = timeline.stages

    def close(self) -> None:
        pass
