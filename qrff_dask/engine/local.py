"""Running a graph without a cluster, on pools that are safe to use in a task and after a fork."""

import os
import threading
from collections.abc import Callable, Mapping
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from contextvars import copy_context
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

# Each calling thread has its own pool, so that a call inside a task never waits for its own.
_caller = threading.local()


def run_locally(
    tasks: Mapping[Key, object], keys: list[Key], ended: Callable[[Key], None], get: Get | None
) -> list[Any]:
    """The results of `keys` from the scheduler `get`, by default on threads."""
    if not dask.config.get("pool", None):
        if get is dask.multiprocessing.get:
            get = _on_processes
        elif get in (None, dask.threaded.get):
            get = _on_threads
    callbacks = [
        *dask.callbacks.Callback.active,
        (None, None, None, lambda key, *_: ended(key), None),
    ]
    with one_blas_thread():
        return list((get or dask.threaded.get)(tasks, keys, callbacks=callbacks))


def _on_threads(tasks: Mapping[Key, object], keys: list[Key], **options: Any) -> Any:
    """Dask's own pool would be found by a forked child, which has none of its threads."""
    threads = local_threads()
    if threads == 1 or len(tasks) == 1:
        return dask.local.get_sync(tasks, keys, **options)
    if getattr(_caller, "made_for", None) != (os.getpid(), threads):
        _caller.made_for, _caller.pool = (os.getpid(), threads), ThreadPoolExecutor(threads)

    def submit(*call: Any) -> Future:
        return _caller.pool.submit(copy_context().run, *call)

    return dask.local.get_async(submit, threads, tasks, keys, **options)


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
