"""Running a graph on a cluster, which may close or have another version of this package."""

import queue
import sys
import time
import uuid
import weakref
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any

import dask
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import GraphNode
from dask.typing import Key

from qrff_dask.engine.jobs import current_job, job
from qrff_dask.engine.scheduler import CLUSTER_LOST, current_worker, require_running, workers_of
from qrff_dask.errors import QrffError

if TYPE_CHECKING:
    from distributed import Client, Future

Annotations = Mapping[str, Any]

_POLL_SECONDS = 0.5
_VERSION_CHECK_SECONDS = 2.0  # Workers that have joined are looked for this often.
_CLOSING_SECONDS = 1.0  # A client learns that its cluster has closed a little after its calls fail.
_MAX_NAMED_PROCESSES = 5
_SCHEDULER = "the scheduler"

# This maps each client to the processes of its cluster that are known to have the right version.
_checked_processes: "weakref.WeakKeyDictionary[Client, set[str]]" = weakref.WeakKeyDictionary()


@contextmanager
def using(client: "Client") -> Iterator[None]:
    """Prepare the job to use `client`, and raise a clear error if the cluster closes meanwhile."""
    import distributed.comm

    with job():
        this_job = current_job()
        this_job.runs_inline = False
        try:
            if current_worker() is not None:
                # A task that waits for others while it holds a worker's thread can block them all.
                this_job.enter_once(distributed.worker_client)
            if not this_job.versions_checked:
                _require_same_version(client)
                this_job.versions_checked = True
            yield
        except Exception as error:
            disconnected = isinstance(error, CancelledError | distributed.comm.CommClosedError)
            if disconnected and client.status == "running":
                time.sleep(_CLOSING_SECONDS)
            if client.status != "running":
                raise QrffError(CLUSTER_LOST) from error
            raise


def submit(
    client: "Client",
    tasks: Mapping[Key, GraphNode],
    annotations: Mapping[Key, Annotations],
    keys: list[Key],
) -> "list[Future]":
    """Return futures of `keys`. A task's own annotations override those of `dask.annotate`."""
    # Dask annotates whole layers, so the tasks that share their annotations form one layer.
    groups: dict[int, dict[Key, GraphNode]] = defaultdict(dict)
    for key, node in tasks.items():
        groups[id(annotations.get(key))][key] = node
    layers = {
        uuid.uuid4().hex: MaterializedLayer(
            group, annotations={**dask.get_annotations(), **annotations.get(next(iter(group)), {})}
        )
        for group in groups.values()
    }
    graph = HighLevelGraph(layers, {name: set() for name in layers})
    return client.get(graph, keys, sync=False)


def worker_preferences(client: "Client", slots: Mapping[Key, int]) -> dict[Key, Annotations]:
    """Return annotations that suggest a worker for each key's slot. Any other may still run it."""
    if not slots or "workers" in dask.get_annotations():
        return {}
    # Every worker's first thread comes before any worker's second.
    threads = sorted((i, address) for address, n in client.nthreads().items() for i in range(n))
    choices = [{"workers": [address], "allow_other_workers": True} for _, address in threads]
    return {key: choices[slot % len(choices)] for key, slot in slots.items()} if choices else {}


def wait(
    client: "Client", futures: "list[Future]", counts: Mapping[Key, int], advance: Callable
) -> None:
    """Wait for all futures, and raise the first failure.

    `advance` is called with the count of each key that finishes, and with 0 while none does.
    """
    finished: queue.SimpleQueue[Future] = queue.SimpleQueue()
    for future in futures:
        future.add_done_callback(finished.put)
    n_pending, checked_at = len(futures), time.monotonic()
    while n_pending:
        require_running(client)
        if time.monotonic() - checked_at > _VERSION_CHECK_SECONDS:
            _require_same_version(client)
            checked_at = time.monotonic()
        try:
            future = finished.get(timeout=_POLL_SECONDS)
        except queue.Empty:
            advance(0)
            continue
        n_pending -= 1
        if future.status == "error":
            _require_same_version(client)  # A worker that has just joined may be the cause.
        if future.status in ("error", "cancelled"):
            future.result()
        if future.key in counts:
            advance(counts[future.key])


def _require_same_version(client: "Client") -> None:
    """Check the version of this package on each worker and on the scheduler, which reads graphs.

    A process that passes is not asked again. One that cannot be asked is assumed to pass.
    """

    # A local function is pickled by value, so it runs where the package is missing or older.
    def installed_version() -> str | None:
        try:
            return __import__("qrff_dask").__version__
        except ImportError:
            return None

    checked, workers = _checked_processes.setdefault(client, set()), workers_of(client)
    ours = sys.modules["qrff_dask"].__version__
    versions = dict.fromkeys({_SCHEDULER, *workers} - checked, ours)
    if new_workers := [address for address in versions if address != _SCHEDULER]:
        versions |= client.run(installed_version, workers=new_workers, on_error="ignore")
    if _SCHEDULER in versions:
        with suppress(ValueError):  # It may be set up to refuse functions.
            versions[_SCHEDULER] = client.run_on_scheduler(installed_version)
    mismatches = []
    for address, version in sorted(versions.items()):
        if version == ours:
            checked.add(address)
        elif address == _SCHEDULER:
            mismatches.append(f"{address} has {version or 'none'}")
        else:
            name = workers[address]["name"]
            worker = address if name == address else f"{name} at {address}"
            mismatches.append(f"worker {worker} has {version or 'none'}")
    if mismatches:
        named, unnamed = mismatches[:_MAX_NAMED_PROCESSES], mismatches[_MAX_NAMED_PROCESSES:]
        more = f", and {len(unnamed):,} more" if unnamed else ""
        raise QrffError(
            f"This process has qrff_dask {ours}, but {', '.join(named)}{more}. "
            "Install the same release on the whole cluster, and restart it."
        )
