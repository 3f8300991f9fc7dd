"""Running a graph on a cluster, which may close, and from a task, which must give up its thread."""

import queue
import time
import uuid
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any

import dask
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import GraphNode
from dask.typing import Key

from qrff_dask.engine.events import current_job, job
from qrff_dask.engine.releases import require_same_release
from qrff_dask.engine.scheduler import cluster_lost, current_worker, require_running

if TYPE_CHECKING:
    from distributed import Client, Future

Annotations = Mapping[str, Any]

_POLL_SECONDS = 0.5
_ROLL_CALL_SECONDS = 2.0  # How often to look for workers that have joined.
_CLOSING_SECONDS = 1.0  # A client learns that its cluster has closed a little after its calls fail.


@contextmanager
def using(client: "Client") -> Iterator[None]:
    """The block's calls of `client` end in a clear error if the cluster goes away."""
    with job():
        now = current_job()
        now.stays = False
        try:
            if current_worker() is not None:
                from distributed import worker_client

                # A task that waits for others while it holds a thread can block them all.
                now.holding("own thread", worker_client)
            if not now.checked_releases:
                require_same_release(client)
                now.checked_releases = True
            yield
        except Exception as error:
            from distributed.comm import CommClosedError

            if isinstance(error, CancelledError | CommClosedError) and client.status == "running":
                time.sleep(_CLOSING_SECONDS)
            if client.status != "running":
                raise cluster_lost() from error
            raise


def submit(
    client: "Client",
    tasks: Mapping[Key, GraphNode],
    annotations: Mapping[Key, Annotations],
    keys: list[Key],
) -> "list[Future]":
    """Futures of `keys`. A task's own annotations go before those that are in force now."""
    ambient = dask.get_annotations()
    groups: dict[int, dict[Key, GraphNode]] = defaultdict(dict)
    for key, node in tasks.items():
        groups[id(annotations.get(key))][key] = node
    layers = {
        uuid.uuid4().hex: MaterializedLayer(
            group, annotations={**ambient, **annotations.get(next(iter(group)), {})}
        )
        for group in groups.values()
    }
    graph = HighLevelGraph(layers, {name: set() for name in layers})
    return client.get(graph, keys, sync=False)


def slot_hints(client: "Client", wanted: Mapping[Key, int]) -> dict[Key, Annotations]:
    """Annotations that suggest a worker for each key's slot. Any other may still run it."""
    if not wanted or "workers" in dask.get_annotations():
        return {}
    threads = client.nthreads()
    slots = sorted((i, address) for address, count in threads.items() for i in range(count))
    hints = [{"workers": [address], "allow_other_workers": True} for _, address in slots]
    return {key: hints[slot % len(hints)] for key, slot in wanted.items()} if hints else {}


def wait(client: "Client", futures: "list[Future]", ended: Callable[[Key | None], None]) -> None:
    """Raise the first failure. `ended` gets each key in turn, and None while there is no news."""
    done: queue.SimpleQueue[Future] = queue.SimpleQueue()
    for future in futures:
        future.add_done_callback(done.put)
    left, called = len(futures), time.monotonic()
    while left:
        require_running(client)
        if time.monotonic() - called > _ROLL_CALL_SECONDS:
            require_same_release(client)
            called = time.monotonic()
        try:
            future = done.get(timeout=_POLL_SECONDS)
        except queue.Empty:
            ended(None)
            continue
        left -= 1
        if future.status == "error":
            require_same_release(client)  # A worker that has just joined may be the cause.
        if future.status in ("error", "cancelled"):
            future.result()
        ended(future.key)


def cancel(client: "Client", futures: "list[Future]") -> None:
    if client.status == "running":
        with suppress(OSError):
            client.cancel(futures)
