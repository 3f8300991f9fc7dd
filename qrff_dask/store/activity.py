"""The latest progress of a job, left in its store for other processes to watch."""

import dataclasses
import json
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from qrff_dask.engine.events import Progress, listening
from qrff_dask.errors import StoreError
from qrff_dask.store.location import Location

_KEY = "ledger/activity.json"
_EVERY_SECONDS = 1.0


@contextmanager
def publishing(location: Location | None) -> Iterator[None]:
    """Publish the events of the block, once it has run for a moment. None publishes nothing.

    This is a courtesy: a store that cannot be written is read all the same.
    """
    due, published = time.monotonic() + _EVERY_SECONDS, False

    def publish(event: Progress) -> None:
        nonlocal due, published
        if location and time.monotonic() >= due:
            with suppress(StoreError):
                text = json.dumps({"time": time.time(), "event": dataclasses.asdict(event)})
                published = True
                location.put(_KEY, text.encode())
            due = time.monotonic() + _EVERY_SECONDS

    try:
        with listening(publish):
            yield
    finally:
        if location and published:
            with suppress(StoreError):
                location.remove(_KEY)


def latest_activity(location: Location) -> tuple[float, Progress] | None:
    """When the job last spoke, by its own clock, and what it said. A killed job's word stays."""
    with suppress(ValueError, KeyError, TypeError):
        found = json.loads(location.get(_KEY) or b"")
        return float(found["time"]), Progress(**found["event"])
    return None
