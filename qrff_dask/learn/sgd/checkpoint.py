"""Saving a schedule now and then, so that a killed fit goes on where it was."""

import dataclasses
import time

from qrff_dask.errors import StoreError
from qrff_dask.learn.sgd.schedule import Schedule
from qrff_dask.store.documents import MODEL, require_ours, trusting
from qrff_dask.store.location import Location
from qrff_dask.store.models import load_groups, save_groups

_KIND = "checkpoint"
_WORK_PER_SAVE = 20  # Saving takes at most one part in so many of the time.


class Checkpoint:
    """`saved` is the schedule that was found, if any."""

    def __init__(self, location: Location) -> None:
        require_ours(location, MODEL)
        self._location, self._due = location, 0.0
        self._identity: str | None = None
        self.saved: Schedule | None = None
        if location.size("zarr.json") is not None:
            kind, groups = load_groups(location)
            if kind != _KIND:
                raise StoreError(
                    f"{location.url} is a saved model. Give the checkpoint its own path."
                )
            with trusting(location, "The checkpoint"):
                self._identity = groups["fit"].pop("identity")
                self.saved = Schedule(**groups["fit"])

    def claim(self, identity: str) -> None:
        """Tie the checkpoint to the data and the settings of one fit."""
        if self._identity not in (None, identity):
            raise StoreError(
                f"{self._location.url} is the checkpoint of a fit with other data or settings. "
                "Remove it to start afresh, or choose another path."
            )
        self._identity = identity

    def offer(self, schedule: Schedule) -> None:
        if (start := time.monotonic()) >= self._due or schedule.round == schedule.end:
            state = dataclasses.asdict(schedule) | {"identity": self._identity}
            save_groups(self._location, _KIND, {"fit": state})
            self._due = start + _WORK_PER_SAVE * (time.monotonic() - start)
