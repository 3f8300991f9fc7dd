"""`watch`: follow a job that another process is running on a store."""

import time
from collections.abc import Iterator
from contextlib import closing

from qrff_dask.aliases import PathLike, StorageOptions
from qrff_dask.display.progress import current_mode, new_view
from qrff_dask.engine.events import Progress, Timeline
from qrff_dask.errors import real_number
from qrff_dask.store.location import Location, locate
from qrff_dask.store.write.activity import parse_timeline, read_heartbeats

_POLL_SECONDS = 0.5
_GAP_SECONDS = 2.0  # A job that starts this soon after another is followed too.
_SILENCE_SECONDS = 20.0  # A job whose files do not change for this long is taken to be dead.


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
    mode = current_mode(outside_jupyter="terminal")
    if isinstance(mode, str):
        with closing(new_view(mode)) as view:
            for timeline, note in _follow(location, wait):
                view.draw(timeline, note)
        return
    reported: tuple[Progress, ...] = ()
    for timeline, note in _follow(location, wait):
        if mode and not note:  # The user's function gets each of the job's own events once.
            for event in timeline.stages:
                if event not in reported:
                    mode(event)
            reported = timeline.stages


def _follow(location: Location, wait: float) -> Iterator[tuple[Timeline, str]]:
    """Yield each timeline that the job publishes. The first and the last come with a note.

    A running job keeps rewriting some files in the store, and removes them when it ends. A killed
    job leaves them behind. Clocks differ between machines, so only a change in one of those files
    shows that a job is alive.
    """
    files, timeline = read_heartbeats(location), Timeline()
    active: set[str] = set()  # These are the files that have changed since watching began.
    start = last_change = time.monotonic()
    yield timeline, f"Looking for a job on {location.url}."
    while True:
        if active:
            deadline = last_change + (_SILENCE_SECONDS if active & files.keys() else _GAP_SECONDS)
        else:
            deadline = start + max(wait, _SILENCE_SECONDS if files else 0)
        if time.monotonic() >= deadline:
            break
        time.sleep(_POLL_SECONDS)
        before, files = files, read_heartbeats(location)
        changed = {key for key in before.keys() | files.keys() if before.get(key) != files.get(key)}
        if changed:
            active, last_change = active | changed, time.monotonic()
        if published := _read_timeline(files, changed):
            timeline = published
            yield timeline, ""

    if not (active or files):
        yield timeline, f"No job is running on {location.url}."
    elif active and not active & files.keys():
        last = " These are the last figures that it published." if timeline.stages else ""
        yield timeline.continued("last seen"), f"The job has ended.{last}"
    else:
        if not active:  # The job died before watching began, so show what it left behind.
            timeline = _read_timeline(files, set(files)) or timeline
        yield (
            timeline.continued("silent"),
            f"The job has been silent for {_SILENCE_SECONDS:g} s, so it was probably killed. "
            "Run it again to go on.",
        )


def _read_timeline(files: dict[str, bytes], keys: set[str]) -> Timeline | None:
    """Return the timeline in one of the files with these keys, if any of them holds one."""
    return next(filter(None, (parse_timeline(files[key]) for key in keys & files.keys())), None)
