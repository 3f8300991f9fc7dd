"""Running an experiment's trials on Dask, a task each."""

import warnings
from typing import Any

import dask
import pandas as pd
from threadpoolctl import threadpool_limits

from workflows.paper.experiments import EXPERIMENTS


def measure(name: str, quick: bool, **scheduling: Any) -> pd.DataFrame:
    """The records of all trials. `scheduling` goes to `dask.compute`."""
    runs = EXPERIMENTS[name].RUNS["quick" if quick else "full"]
    trials = [dask.delayed(_trial)(name, seed, quick) for seed in range(runs)]
    return pd.concat(dask.compute(*trials, **scheduling), ignore_index=True)


def _trial(name: str, seed: int, quick: bool) -> pd.DataFrame:
    # The trials fill the cores, so the library's own small graphs stay inside each.
    with dask.config.set(scheduler="synchronous"), threadpool_limits(1), warnings.catch_warnings():
        # Some of the paper's settings are poor, and are run all the same.
        warnings.filterwarnings("ignore", ".* (overloads|drowns the signal):")
        return pd.DataFrame(EXPERIMENTS[name].trial(seed, quick)).assign(seed=seed)
