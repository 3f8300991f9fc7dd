"""What the current Dask scheduler offers: its threads, its memory and a place for large values."""

import os
import pickle
import sys
import uuid
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import dask
import dask.base
import dask.local
import dask.system
import psutil

_BLOCK_BYTES = 2**25
_PIECE_BYTES = 2**22


def current_client() -> Any:
    """The `distributed.Client` that Dask would use now, or None."""
    owner = getattr(dask.base.get_scheduler(), "__self__", None)
    distributed = sys.modules.get("distributed")
    return owner if distributed and isinstance(owner, distributed.Client) else None


def local_threads() -> int:
    if dask.base.get_scheduler() is dask.local.get_sync:
        return 1
    return dask.config.get("num_workers", None) or dask.system.CPU_COUNT


def local_memory() -> int:
    """This process's limit in bytes, which a container or a batch job may set."""
    from distributed.system import MEMORY_LIMIT

    return MEMORY_LIMIT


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
    workers = client.scheduler_info(n_workers=-1)["workers"].values() if client else ()
    if not workers:  # A cluster that is still empty is taken to be like this machine.
        return Resources(1, local_threads(), local_memory() // local_threads())
    return Resources(
        len(workers),
        sum(w["nthreads"] for w in workers),
        min((w["memory_limit"] or local_memory()) // w["nthreads"] for w in workers),
    )


def slot_hints(client: Any, wanted: dict[Any, int]) -> dict[str, Any]:
    """Annotations that suggest a worker for each key's slot. Any other may still run it."""
    threads = client.nthreads() if wanted else {}
    slots = sorted((i, address) for address, count in threads.items() for i in range(count))
    if not slots:
        return {}
    places = {key: [slots[slot % len(slots)][1]] for key, slot in wanted.items()}
    return {"workers": defaultdict(list, places).__getitem__, "allow_other_workers": True}


def worker_memory(client: Any) -> tuple[dict[str, Any], ...]:
    if client is None:
        used = psutil.Process(os.getpid()).memory_info().rss
        return ({"name": "this process", "memory": used, "limit": local_memory()},)
    return tuple(
        {
            "name": str(w["name"]),
            "memory": w["metrics"]["memory"],
            "limit": w["memory_limit"] or None,
        }
        for w in client.scheduler_info(n_workers=-1)["workers"].values()
    )


def share(value: Any, inline_bytes: int = 2**17) -> Any:
    """`value`, in a form that any number of tasks may take as an argument.

    On a cluster a large value goes up once, as small tasks. Unlike scattered data these can be
    run again when a worker dies, and none is big enough to burden a graph.
    """
    client = current_client()
    if client is None:
        return value
    import cloudpickle

    data = cloudpickle.dumps(value)
    if len(data) <= inline_bytes:
        return value
    name = uuid.uuid4().hex
    pieces = [
        client.submit(bytes, data[start : start + _PIECE_BYTES], key=("piece", name, start))
        for start in range(0, len(data), _PIECE_BYTES)
    ]
    return client.submit(_assemble, *pieces, key=f"shared-{name}")


def _assemble(*pieces: bytes) -> Any:
    return pickle.loads(b"".join(pieces))
