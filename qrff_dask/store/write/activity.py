"""The latest progress of a job, left in its store for other processes to watch."""

import dataclasses
import json
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from qrff_dask.aliases import Json
from qrff_dask.engine.events import Progress, Recorder, Timeline, listening, repeating
from qrff_dask.errors import StoreError
from qrff_dask.store.location.base import ACTIVITY, CLAIMS, ENDED, Location

_EVERY_SECONDS = 1.0


@contextmanager
def publishing(location: Location | None) -> Iterator[None]:
    """Publish the block's timeline every second, news or not. None publishes nothing.

    This is a courtesy: a store that cannot be written is read all the same.
    """
    if location is None:
        yield
        return
    recorder, published = Recorder(), False

    def publish() -> None:
        nonlocal published
        published = True
        # The time makes every version differ, which is how a watcher knows the job is alive.
        word = {"time": time.time(), **dataclasses.asdict(recorder.timeline())}
        with suppress(StoreError):
            location.put(ACTIVITY, json.dumps(word, default=float).encode())

    try:
        with listening(recorder), repeating(publish, _EVERY_SECONDS, _EVERY_SECONDS):
            yield
    finally:
        if published:
            with suppress(StoreError):
                location.retire(ACTIVITY)


def traces(location: Location) -> dict[str, bytes]:
    """The files that jobs keep rewriting for as long as they live. A killed job's stay."""
    keys = [ACTIVITY, *(f"{CLAIMS}/{name}" for name in location.names(CLAIMS))]
    found = zip(keys, location.each(location.get, keys), strict=True)
    return {location.address(key): data for key, data in found if data and data != ENDED}


def timeline_in(trace: bytes) -> Timeline | None:
    """None for a writer's claim, and for a file that is damaged."""
    with suppress(ValueError, KeyError, TypeError, AttributeError):
        word = json.loads(trace)
        losses = tuple(map(_numbers, word["losses"]))
        return Timeline(tuple(map(_stage, word["stages"])), losses)
    return None


def _numbers(found: dict[str, Json]) -> dict[str, float]:
    return {name: float(value) for name, value in found.items()}


def _stage(found: dict[str, Json]) -> Progress:
    workers = (
        {"name": str(w["name"]), "memory": int(w["memory"]), "limit": int(w["limit"] or 0) or None}
        for w in found["workers"]
    )
    return Progress(
        job=int(found["job"]),
        stage=str(found["stage"]),
        state=str(found["state"]),
        done=int(found["done"]),
        total=None if found["total"] is None else int(found["total"]),
        unit=str(found["unit"]),
        seconds=float(found["seconds"]),
        metrics=_numbers(found["metrics"]),
        workers=tuple(workers),
        dashboard=str(found["dashboard"]) if found["dashboard"] else None,
    )
