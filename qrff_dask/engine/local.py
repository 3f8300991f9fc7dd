"""Running a graph without a cluster, and keeping BLAS to one thread while Dask fills the cores."""

import functools
import os
import sys
import threading
from collections.abc import Callable, Mapping
from typing import Any

import dask
import dask.multiprocessing
import dask.threaded
import numpy  # noqa: F401  (its BLAS must be loaded to be found)
from threadpoolctl import LibController, ThreadpoolController

from qrff_dask.engine import dask_internals
from qrff_dask.engine.jobs import current_job, job
from qrff_dask.engine.scheduler import local_threads


def run_locally(tasks: Mapping, keys: list, on_task_end: Callable, get: Callable | None) -> list:
    """Return the results of `keys` from the scheduler `get`, or from threads if that is None."""
    if get is None:
        get = dask.get if len(tasks) == 1 or local_threads() == 1 else dask.threaded.get
    elif get is dask.multiprocessing.get and not dask.config.get("pool", None):
        get = _get_on_job_pool
    with one_blas_thread():
        return list(get(tasks, keys, callbacks=dask_internals.local_callbacks(on_task_end)))


@job()
def _get_on_job_pool(tasks: Mapping, keys: list, **options: Any) -> Any:
    """Run a graph on one pool of processes for the whole job. Dask would start one for each."""
    pool = current_job().enter_once(dask_internals.new_process_pool, local_threads())
    with dask.config.set({"multiprocessing.initializer": None}):  # The pool has run it already.
        chunksize = dask.config.get("chunksize", 1)
        return dask.multiprocessing.get(tasks, keys, pool=pool, chunksize=chunksize, **options)


@functools.cache
def _blas_libraries(scipy_is_loaded: bool) -> list[LibController]:
    """Return the loaded BLAS libraries. The argument renews the cache once SciPy adds its own."""
    return ThreadpoolController().select(user_api="blas").lib_controllers


class _BlasLimit:
    """A process-wide limit, which the first thread to enter sets and the last to leave lifts."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self._n_users = 0
        self._limited: list[LibController] = []
        self._original_threads: list[tuple[LibController, int]] = []

    def __enter__(self) -> None:
        with self.lock:
            libraries = _blas_libraries("scipy.linalg._fblas" in sys.modules)
            if not self._n_users or libraries is not self._limited:
                self._limited = libraries
                for library in libraries:
                    if (count := library.get_num_threads()) != 1:
                        self._original_threads.append((library, count))
                        library.set_num_threads(1)
            self._n_users += 1

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self._n_users -= 1
            if not self._n_users:
                for library, count in self._original_threads:
                    library.set_num_threads(count)
                self._original_threads.clear()


_blas_limit = _BlasLimit()

if hasattr(os, "register_at_fork"):
    # If another thread held the lock at a fork, nothing would release it in the child.
    os.register_at_fork(
        before=_blas_limit.lock.acquire,
        after_in_parent=_blas_limit.lock.release,
        after_in_child=_blas_limit.lock.release,
    )


def one_blas_thread() -> _BlasLimit:
    """Return a context that keeps BLAS to one thread. Its uses may overlap, in any threads."""
    return _blas_limit
