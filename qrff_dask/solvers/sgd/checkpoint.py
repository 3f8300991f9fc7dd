"""Saving a schedule now and then, so that a killed fit goes on where it was."""

import time
from typing import NamedTuple

import numpy as np

from qrff_dask.compat.checkpoints import EarlierFit
from qrff_dask.errors import StoreError
from qrff_dask.maps.saving import State
from qrff_dask.solvers.losses import Units
from qrff_dask.solvers.sgd.partitions import Division
from qrff_dask.solvers.sgd.quasi_newton import QuasiNewton
from qrff_dask.solvers.sgd.referee import Referee
from qrff_dask.solvers.sgd.schedule import DONE, Rules, Schedule
from qrff_dask.store.format.documents import MODEL, require_ours, trusting
from qrff_dask.store.location import Location
from qrff_dask.store.models import load_groups, save_groups

_KIND = "checkpoint"
_WORK_PER_SAVE = 20  # Saving takes at most one part in so many of the time.


class Setup(NamedTuple):
    """What a fit chose at its start, and must keep if it resumes on another cluster."""

    seed: int
    division: Division
    rules: Rules
    origin: np.ndarray
    units: Units


class Checkpoint:
    """What was found at a path: a `setup` and a `schedule`, or an `earlier` fit, or nothing."""

    def __init__(self, location: Location) -> None:
        require_ours(location, MODEL)
        self._location, self._due = location, 0.0
        self._identity: str | None = None
        self.setup: Setup | None = None
        self.schedule: Schedule | None = None
        self.earlier: EarlierFit | None = None
        if location.size("zarr.json") is None:
            return
        kind, groups = load_groups(location)
        if kind != _KIND:
            raise StoreError(f"{location.url} is a saved model. Give the checkpoint its own path.")
        with trusting(location, "The checkpoint"):
            state = groups["fit"]
            if "lanes" in state:
                self.earlier = EarlierFit.from_state(state)
            else:
                self._identity = state["identity"]
                self.setup, self.schedule = _setup(state), _schedule(state)

    def claim(self, identity: str) -> None:
        """Tie the checkpoint to the data and the settings of one fit."""
        self.require(self._identity in (None, identity))
        self._identity = identity

    def require(self, same_fit: bool) -> None:
        if not same_fit:
            raise StoreError(
                f"{self._location.url} is the checkpoint of a fit with other data or settings. "
                "Remove it to start afresh, or choose another path."
            )

    def offer(self, setup: Setup, schedule: Schedule) -> None:
        if (start := time.monotonic()) >= self._due or schedule.phase == DONE:
            state = {"identity": self._identity} | _state(setup, schedule)
            save_groups(self._location, _KIND, {"fit": state})
            self._due = start + _WORK_PER_SAVE * (time.monotonic() - start)


def _state(setup: Setup, schedule: Schedule) -> State:
    own = dict(vars(schedule))
    parts = {name: vars(own.pop(name)) for name in ("solver", "referee")}
    state = {"seed": setup.seed, "division": list(setup.division), "rules": list(setup.rules)}
    for prefix, part in (parts | {"schedule": own, "units": setup.units._asdict()}).items():
        state |= {f"{prefix}_{name}": value for name, value in part.items()}
    return state | {"origin": setup.origin}


def _part(state: State, prefix: str) -> State:
    start = f"{prefix}_"
    return {key.removeprefix(start): value for key, value in state.items() if key.startswith(start)}


def _setup(state: State) -> Setup:
    return Setup(
        seed=state["seed"],
        division=Division(*state["division"]),
        rules=Rules(*state["rules"]),
        origin=state["origin"],
        units=Units(**_part(state, "units")),
    )


def _schedule(state: State) -> Schedule:
    return Schedule(
        solver=QuasiNewton(**_part(state, "solver")),
        referee=Referee(**_part(state, "referee")),
        **_part(state, "schedule"),
    )
