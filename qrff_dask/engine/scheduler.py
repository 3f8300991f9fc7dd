"""What the current Dask scheduler offers: its threads, its memory and a place for large values."""

import functools
import importlib.util
import os
import runpy
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import dask
import dask.base
import dask.local
import dask.system
import dask.threaded
import psutil

from qrff_dask.aliases import Argument
from qrff_dask.engine.events import WorkerMemory, current_job
from qrff_dask.engine.forks import inherited_clients
from qrff_dask.engine.sharing import INLINE_BYTES, Shared, pickled_size
from qrff_dask.errors import QrffError

if TYPE_CHECKING:
    from distributed import Client, Worker

_BLOCK_BYTES = 2**25

Get = Callable[..., Any]
"""A scheduler, in Dask's form: it takes a graph and keys, and returns their results."""


def current_worker() -> "Worker | None":
    """The worker in one of whose tasks this call is made."""
    distributed = sys.modules.get("distributed")
    try:
        return distributed.get_worker() if distributed else None
    except ValueError:
        return None


def place_job(in_memory: bool) -> None:
    """Inside a task, keep the job to that task's thread for as long as its input is in memory.

    Its rows are on that worker already, and the other threads belong to other tasks: to the
    other candidates of a search, say.
    """
    job = current_job()
    if not in_memory:
        job.stays = False
    elif job.stays is None:
        job.stays = current_worker() is not None or _is_a_workers(_client_of_dask())


def current_scheduler() -> Get | None:
    """None stands for this process's threads."""
    if current_job().stays:
        return dask.local.get_sync
    client = current_client()
    if client is not None:
        return client.get
    get = _scheduler_of_dask()
    return None if getattr(get, "__self__", None) in inherited_clients else get


def runs_here() -> bool:
    """Whether tasks run in this process, so that their arguments need not be pickled."""
    return current_scheduler() in (None, dask.local.get_sync, dask.threaded.get)


def current_client() -> "Client | None":
    """The client that Dask would use now. A job keeps its first, even if that closes."""
    job = current_job()
    if job.stays:
        return None
    if job.client is None:
        job.client = _client_of_dask()
    if job.client is not None:
        require_running(job.client)
    return job.client


def _scheduler_of_dask() -> Get | None:
    # Dask would import `distributed`, which is slow, only to learn that there is no client.
    if "distributed" in sys.modules or dask.config.get("scheduler", None):
        return dask.base.get_scheduler()
    return None


def _client_of_dask() -> "Client | None":
    owner = getattr(_scheduler_of_dask(), "__self__", None)
    distributed = sys.modules.get("distributed")
    usable = distributed and isinstance(owner, distributed.Client)
    return owner if usable and owner not in inherited_clients else None


def _is_a_workers(client: "Client | None") -> bool:
    """Such a client is current in threads that a task has started."""
    return client is not None and client.id.startswith("Client-worker-")


def require_running(client: "Client") -> None:
    if client.status != "running":
        raise cluster_lost()


def cluster_lost() -> QrffError:
    return QrffError(
        "The Dask cluster closed, or its client lost the scheduler, before the work was done. "
        "Start a cluster and repeat the call: a store that was being written resumes, and so does "
        "a fit with a checkpoint."
    )


def local_threads() -> int:
    if current_worker() is not None or current_job().stays:
        return 1
    if _scheduler_of_dask() is dask.local.get_sync:
        return 1
    return dask.config.get("num_workers", None) or dask.system.CPU_COUNT


@functools.cache
def local_memory() -> int:
    """This process's limit in bytes, which a container or a batch job may set."""
    # This file of `distributed` stands alone, and the whole package is slow to import.
    package = importlib.util.find_spec("distributed")
    assert package
    assert package.origin
    return runpy.run_path(str(Path(package.origin).with_name("system.py")))["MEMORY_LIMIT"]


@dataclass(frozen=True)
class Resources:
    """`threads` is the total. `memory` is what the poorest worker has for each of its threads."""

    workers: int
    threads: int
    memory: int

    @property
    def block_bytes(self) -> int:
        """How much one task may read and produce."""
        return min(_BLOCK_BYTES, self.memory // 16)


def resources() -> Resources:
    client = current_client()
    if workers := list(workers_of(client).values()) if client else []:
        return Resources(
            workers=len(workers),
            threads=sum(w["nthreads"] for w in workers),
            memory=min((w["memory_limit"] or local_memory()) // w["nthreads"] for w in workers),
        )
    if worker := current_worker():
        memory = worker.memory_manager.memory_limit or local_memory()
        return Resources(workers=1, threads=1, memory=memory // worker.state.nthreads)
    # A cluster that is still empty is taken to be like this machine.
    return Resources(workers=1, threads=local_threads(), memory=local_memory() // local_threads())


def workers_of(client: "Client") -> dict[str, dict[str, Any]]:
    """The scheduler's record of each worker, by address."""
    info = client.scheduler_info(n_workers=-1)
    if not info:
        raise cluster_lost()
    return info["workers"]


def worker_memory(client: "Client | None") -> tuple[WorkerMemory, ...]:
    if client is None:
        used = psutil.Process(os.getpid()).memory_info().rss
        return ({"name": "this process", "memory": used, "limit": local_memory()},)
    return tuple(
        {
            "name": str(w["name"]),
            "memory": w["metrics"]["memory"],
            "limit": w["memory_limit"] or None,
        }
        for w in workers_of(client).values()
    )


def share(value: object, inline_bytes: int = INLINE_BYTES) -> Argument:
    """`value`, in a form that any number of tasks may take. A cluster gets a large one once."""
    if current_client() is None or pickled_size(value) <= inline_bytes:
        return value
    return Shared(value)
