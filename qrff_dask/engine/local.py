"""Running a graph without a cluster: on threads, or on one pool of processes for a whole call."""

import os
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import dask
import dask.callbacks
import dask.local
import dask.multiprocessing
import dask.threaded
from dask.typing import Key

from qrff_dask.engine.events import current_job, job
from qrff_dask.engine.scheduler import Get, local_threads
from qrff_dask.engine.threads import one_blas_thread


def run_locally(
    tasks: Mapping[Key, object], keys: list[Key], ended: Callable[[Key], None], get: Get | None
) -> list[Any]:
    """The results of `keys` from the scheduler `get`, by default on threads."""
    if get is None:
        get = _on_threads
    elif get is dask.multiprocessing.get and not dask.config.get("pool", None):
        get = _on_processes
    callbacks = [
        *dask.callbacks.Callback.active,
        (None, None, None, lambda key, *_: ended(key), None),
    ]
    with one_blas_thread():
        return list(get(tasks, keys, callbacks=callbacks))


def _on_threads(tasks: Mapping[Key, object], keys: list[Key], **options: Any) -> Any:
    alone = len(tasks) == 1 or local_threads() == 1
    return (dask.local.get_sync if alone else dask.threaded.get)(tasks, keys, **options)


@job()
def _on_processes(tasks: Mapping[Key, object], keys: list[Key], **options: Any) -> Any:
    """Dask would start new processes for each graph, and a fit has many."""
    pool = current_job().holding("processes", _process_pool)
    with dask.config.set({"multiprocessing.initializer": None}):  # The pool has run it.
        chunksize = dask.config.get("chunksize", 1)
        return dask.multiprocessing.get(tasks, keys, pool=pool, chunksize=chunksize, **options)


def _process_pool() -> ProcessPoolExecutor:
    # As Dask does: a shuffle needs every process to hash alike.
    if os.environ.get("PYTHONHASHSEED") in (None, "0"):
        os.environ["PYTHONHASHSEED"] = "6640"
    initializer = dask.config.get("multiprocessing.initializer", None)
    return ProcessPoolExecutor(
        max_workers=local_threads(),
        mp_context=dask.multiprocessing.get_context(),
        initializer=partial(dask.multiprocessing.initialize_worker_process, initializer),
    )
