"""The progress of a running job, left in its store so that other processes can watch it."""

import dataclasses
import json
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from qrff_dask.aliases import Json
from qrff_dask.engine.events import Progress, Recorder, Timeline, listening, repeating
from qrff_dask.errors import StoreError
from qrff_dask.store.location.base import CLAIMS, ENDED, Location

ACTIVITY = "ledger/activity.json"
_EVERY_SECONDS = 1.0


@contextmanager
def publishing_progress(location: Location | None) -> Iterator[None]:
    """Write the block's progress to the store at `location`, if there is one, every second.

    Failures are ignored, so that a job can run on a store that it may only read.
    """
    if location is None:
        yield
        return
    recorder, published = Recorder(), False

    def publish() -> None:
        nonlocal published
        published = True
        # The time makes every version differ, which is how a watcher knows that the job is alive.
        document = {"time": time.time(), **dataclasses.asdict(recorder.timeline())}
        with suppress(StoreError):
            location.put(ACTIVITY, json.dumps(document, default=float).encode())

    try:
        with listening(recorder), repeating(publish, _EVERY_SECONDS, _EVERY_SECONDS):
            yield
    finally:
        if published:
            with suppress(StoreError):
                location.retire(ACTIVITY)


def read_heartbeats(location: Location) -> dict[str, bytes]:
    """Return, by address, the files that jobs keep rewriting. A killed job leaves its files."""
    keys = [ACTIVITY, *(f"{CLAIMS}/{name}" for name in location.names(CLAIMS))]
    files = zip(keys, location.map_requests(location.get, keys), strict=True)
    return {location.address(key): data for key, data in files if data and data != ENDED}


def parse_timeline(heartbeat: bytes) -> Timeline | None:
    """Return the progress in such a file, or None if it is a writer's claim or is damaged."""
    with suppress(ValueError, KeyError, TypeError, AttributeError):
        document = json.loads(heartbeat)
        stages = tuple(map(_parse_stage, document["stages"]))
        return Timeline(stages, tuple(map(_parse_numbers, document["losses"])))
    return None


def _parse_numbers(fields: dict[str, Json]) -> dict[str, float]:
    return {name: float(value) for name, value in fields.items()}


def _parse_stage(fields: dict[str, Json]) -> Progress:
    """Convert each field to its type, so that a damaged file fails here and not in a display."""
    workers = (
        {"name": str(w["name"]), "memory": int(w["memory"]), "limit": int(w["limit"] or 0) or None}
        for w in fields["workers"]
    )
    return Progress(
        job=int(fields["job"]),
        stage=str(fields["stage"]),
        state=str(fields["state"]),
        done=int(fields["done"]),
        total=None if fields["total"] is None else int(fields["total"]),
        unit=str(fields["unit"]),
        seconds=float(fields["seconds"]),
        metrics=_parse_numbers(fields["metrics"]),
        workers=tuple(workers),
        dashboard=str(fields["dashboard"]) if fields["dashboard"] else None,
    )
