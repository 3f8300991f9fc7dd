"""Saving the state of a fit now and then, so that a killed fit goes on where it stopped."""

import time
from typing import NamedTuple

import numpy as np

from qrff_dask.compat.checkpoints import Release1Checkpoint
from qrff_dask.errors import StoreError, warn
from qrff_dask.losses import TargetScaler
from qrff_dask.maps.feature_map import FeatureMap
from qrff_dask.maps.saving import State
from qrff_dask.native.losses import LossTotals
from qrff_dask.solvers.lbfgs import LBFGS
from qrff_dask.solvers.partitions import PartitionPlan
from qrff_dask.solvers.problem import Evaluation
from qrff_dask.solvers.trainer import DONE, EarlyStopping, TrainerState, TrainingConfig
from qrff_dask.store.format.documents import CHECKPOINT, MODEL, reporting_damage
from qrff_dask.store.format.ownership import require_ours
from qrff_dask.store.location import Location
from qrff_dask.store.models import LEARNING, load_groups, save_groups, save_learning

_WORK_PER_SAVE = 20  # Saving takes at most one part in so many of the time.


class Setup(NamedTuple):
    """What a fit chose at its start, and must keep if it resumes on another cluster."""

    seed: int
    plan: PartitionPlan
    config: TrainingConfig
    origin: np.ndarray
    scaler: TargetScaler


class Checkpoint:
    """A path for checkpoints, with the `map`, `setup` and `state` that were found there, if any.

    A fit that learns its own map sets `keeps_map`. The weights are useless without that map, and
    another processor or release would learn a slightly different one.
    """

    def __init__(self, location: Location, *, keeps_map: bool) -> None:
        require_ours(location, MODEL)
        self._location, self._keeps_map, self._next_save = location, keeps_map, 0.0
        self.map: FeatureMap | None = None
        self._identity: str | None = None
        self.seed: int | None = None
        self.setup: Setup | None = None
        self.state: TrainerState | None = None
        self._learning: State = {}
        self.release_1: Release1Checkpoint | None = None
        if location.size("zarr.json") is None:
            return
        kind, groups = load_groups(location)
        if kind != CHECKPOINT:
            raise StoreError(f"{location.url} is a saved model. Give the checkpoint its own path.")
        with reporting_damage(location, "The checkpoint"):
            saved = groups["fit"]
            if LEARNING in saved:  # The fit was stopped while it learned its map.
                self._learning = saved
                return
            self.seed, self.release_1 = saved["seed"], Release1Checkpoint.from_saved(saved)
            if self.release_1 is None:
                self._identity = saved["identity"]
                self.setup, self.state = _load_setup(saved), _load_state(saved)
            if "encoder" in groups:
                self.map = FeatureMap.from_state(groups["encoder"])

    def load_learning(self, identity: str) -> State | None:
        state, self._learning = dict(self._learning), {}
        self.require(state.pop(LEARNING, identity) == identity)
        return state or None

    def save_learning(self, identity: str, state: State) -> None:
        """Save the progress of learning a map, unless that would replace a later stage's."""
        if self.seed is None:
            save_learning(self._location, identity, state)

    def claim(self, identity: str, feature_map: FeatureMap) -> bool:
        """Tie the checkpoint to the data, the settings and the map of one fit.

        Return False if it cannot be used, because it lacks the learned map that its weights need.
        """
        same_fit = self._identity in (None, identity)
        if not same_fit and self._keeps_map and self.map is None:
            warn(
                f"The checkpoint {self._location.url} holds no learned map, and its weights are "
                "not for the map that was learned now. It is left as it is, and this fit starts "
                "afresh with no checkpoint. Remove it for progress to be saved there again."
            )
            return False
        self.require(same_fit)
        self._identity, self.map = identity, feature_map if self._keeps_map else None
        return True

    def require(self, same_fit: bool) -> None:
        if not same_fit:
            raise StoreError(
                f"{self._location.url} is the checkpoint of a fit with other data or settings. "
                "Remove it to start afresh, or choose another path."
            )

    def save_if_due(self, setup: Setup, state: TrainerState) -> None:
        if (start := time.monotonic()) >= self._next_save or state.phase == DONE:
            groups = {"fit": {"identity": self._identity} | _flatten(setup, state)}
            if self.map:
                groups["encoder"] = dict(self.map.state)
            version = self.map.format_version if self.map else 1
            save_groups(self._location, CHECKPOINT, groups, version)
            self._next_save = start + _WORK_PER_SAVE * (time.monotonic() - start)


def _flatten(setup: Setup, state: TrainerState) -> State:
    """Return everything under the keys that it has on disk, where each part has a prefix.

    The format fixes those keys: "referee" is the early stopping, and a "tally" is a `LossTotals`.
    """
    own = dict(vars(state))
    parts = {
        "solver": vars(own.pop("solver")),
        "referee": _flatten_stopping(own.pop("stopping")),
        "schedule": own,
        "units": setup.scaler._asdict(),
    }
    saved = {"seed": setup.seed, "division": list(setup.plan), "rules": list(setup.config)}
    for prefix, part in parts.items():
        saved |= {f"{prefix}_{name}": value for name, value in part.items()}
    return saved | {"origin": setup.origin}


def _flatten_stopping(stopping: EarlyStopping) -> State:
    """The format holds each loss as the first of a pair. The second is not used."""
    best, latest = stopping.best, stopping.latest
    return {
        "best": stopping.best_weights,
        "best_scores": np.full(2, best.loss if best else np.inf),
        "best_tally": best and best.totals.sums,
        "latest": np.full(2, latest.loss if latest else np.inf),
        "latest_tally": latest and latest.totals.sums,
        "baseline": latest and latest.baseline.sums,
        "marks": np.full(2, stopping.loss_to_beat),
        "stalls": stopping.stalls,
    }


def _part(saved: State, prefix: str) -> State:
    start = f"{prefix}_"
    return {key.removeprefix(start): value for key, value in saved.items() if key.startswith(start)}


def _load_setup(saved: State) -> Setup:
    return Setup(
        seed=saved["seed"],
        plan=PartitionPlan(*saved["division"]),
        config=TrainingConfig(*saved["rules"]),
        origin=saved["origin"],
        scaler=TargetScaler(**_part(saved, "units")),
    )


def _load_state(saved: State) -> TrainerState:
    part = _part(saved, "referee")

    def evaluation(losses: np.ndarray, sums: np.ndarray | None) -> Evaluation | None:
        if sums is None:
            return None
        return Evaluation(float(losses[0]), LossTotals(sums), LossTotals(part["baseline"]))

    stopping = EarlyStopping(
        best_weights=part["best"],
        best=evaluation(part["best_scores"], part["best_tally"]),
        latest=evaluation(part["latest"], part["latest_tally"]),
        loss_to_beat=float(part["marks"][0]),
        stalls=part["stalls"],
    )
    solver = LBFGS(**_part(saved, "solver"))
    return TrainerState(solver=solver, stopping=stopping, **_part(saved, "schedule"))
