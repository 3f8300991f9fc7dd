"""Finding the Dask scheduler that is current, and the threads and memory that it offers."""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import dask
import dask.threaded
import psutil

from qrff_dask.engine import dask_internals
from qrff_dask.engine.dask_internals import client_of, is_worker_client, local_memory
from qrff_dask.engine.events import WorkerMemory
from qrff_dask.engine.jobs import current_job, inherited_clients
from qrff_dask.errors import QrffError

if TYPE_CHECKING:
    from distributed import Client, Worker

_BLOCK_BYTES = 2**25  # No task reads and produces more than this, however much memory there is.
_MIN_BLOCKS_IN_MEMORY = 16  # Blocks are made smaller until a thread's memory holds this many.

CLUSTER_LOST = (
    "The Dask cluster closed, or its client lost the scheduler, before the work was done. Start a "
    "cluster and repeat the call: a store that was being written resumes, and so does a fit with a "
    "checkpoint."
)


def current_worker() -> "Worker | None":
    """Return the worker if this call is made inside one of its tasks, and otherwise None."""
    distributed = sys.modules.get("distributed")
    try:
        return distributed.get_worker() if distributed else None
    except ValueError:
        return None


def choose_where_job_runs(in_memory: bool) -> None:
    """Keep a job that starts inside a task on that task's thread, while its input is in memory.

    Its rows are on that worker already, and the other threads belong to other tasks, such as the
    other candidates of a grid search.
    """
    job = current_job()
    if not in_memory:
        job.runs_inline = False
    elif job.runs_inline is None:
        in_task = current_worker() is not None
        # A thread that a task has started has no worker, but it has the worker's own client.
        job.runs_inline = in_task or is_worker_client(client_of(_configured_scheduler()))


def _configured_scheduler() -> Callable | None:
    get = dask_internals.configured_scheduler()
    return None if client_of(get) in inherited_clients else get


def current_client() -> "Client | None":
    """Return the client that tasks go to, if any. A job keeps its first, even if that closes."""
    job = current_job()
    if job.runs_inline:
        return None
    if job.client is None:
        job.client = client_of(_configured_scheduler())
    if job.client is not None:
        require_running(job.client)
    return job.client


def current_scheduler() -> Callable | None:
    """Return the `get` of the scheduler that tasks go to, or None for this process's threads."""
    if current_job().runs_inline:
        return dask.get
    return client.get if (client := current_client()) else _configured_scheduler()


def runs_in_this_process() -> bool:
    """Return whether tasks run in this process, so that their arguments need not be pickled."""
    return current_scheduler() in (None, dask.get, dask.threaded.get)


def require_running(client: "Client") -> None:
    if client.status != "running":
        raise QrffError(CLUSTER_LOST)


def local_threads() -> int:
    """Return the number of threads that the job may use in this process."""
    inside_task = current_worker() is not None or current_job().runs_inline
    if inside_task or _configured_scheduler() is dask.get:
        return 1
    return dask.config.get("num_workers", None) or dask_internals.cpu_count()


@dataclass(frozen=True)
class Resources:
    """The workers of a scheduler, their threads in all, and the least memory that a thread has."""

    workers: int
    threads: int
    memory: int

    @property
    def block_bytes(self) -> int:
        """The number of bytes that one task may read and produce."""
        return min(_BLOCK_BYTES, self.memory // _MIN_BLOCKS_IN_MEMORY)


def resources() -> Resources:
    """Return the resources of the current scheduler."""
    client = current_client()
    if workers := list(workers_of(client).values()) if client else []:
        return Resources(
            workers=len(workers),
            threads=sum(w["nthreads"] for w in workers),
            memory=min((w["memory_limit"] or local_memory()) // w["nthreads"] for w in workers),
        )
    if worker := current_worker():
        memory, threads = dask_internals.worker_limits(worker)
        return Resources(workers=1, threads=1, memory=(memory or local_memory()) // threads)
    # A cluster that has no workers yet is taken to be like this machine.
    return Resources(workers=1, threads=local_threads(), memory=local_memory() // local_threads())


def workers_of(client: "Client") -> dict[str, dict[str, Any]]:
    """Return the scheduler's record of each worker, by its address."""
    info = client.scheduler_info(n_workers=-1)
    if not info:
        raise QrffError(CLUSTER_LOST)
    return info["workers"]


def worker_memory(client: "Client | None") -> tuple[WorkerMemory, ...]:
    """Return the memory in use on each worker, or in this process if there is no client."""
    if client is None:
        used = psutil.Process().memory_info().rss
        return ({"name": "this process", "memory": used, "limit": local_memory()},)
    return tuple(
        {
            "name": str(worker["name"]),
            "memory": worker["metrics"]["memory"],
            "limit": worker["memory_limit"] or None,
        }
        for worker in workers_of(client).values()
    )
