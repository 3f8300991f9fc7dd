"""Building a Dask graph, and either running it with progress or returning it as a lazy array."""

import pickle
import time
import uuid
import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any

import cloudpickle
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import DataNode, GraphNode, Task, TaskRef
from dask.typing import Key

from qrff_dask.aliases import Argument
from qrff_dask.engine import cluster, dask_internals
from qrff_dask.engine.events import Stage
from qrff_dask.engine.local import one_blas_thread, run_locally
from qrff_dask.engine.scheduler import current_client, current_scheduler, worker_memory

if TYPE_CHECKING:
    import dask.array
    from distributed import Client, Future

_MAX_INLINE_BYTES = 2**17  # A larger value is kept out of a graph that is sent to a cluster.
_UPLOAD_PART_BYTES = 2**22  # Dask warns of a graph of over 10 MB.
_MEMORY_REPORT_SECONDS = 1.0

# A task records only the keys of its arguments, so shared values are found again by their keys.
_shared_values: "weakref.WeakValueDictionary[Key, SharedValue]" = weakref.WeakValueDictionary()


def inline_task(function: Callable[..., Any], *arguments: Argument) -> Task:
    """Return a call that is made inside the task that takes it as an argument."""
    return Task(None, function, *arguments)


def single_threaded_task(key: Key | None, function: Callable, *arguments: Argument) -> Task:
    """Return a task that keeps BLAS to one thread. It may run twice, so it must change nothing."""
    return Task(key, _call_with_one_blas_thread, function, *arguments)


def _call_with_one_blas_thread(function: Callable[..., Any], *arguments: object) -> object:
    with one_blas_thread():
        return function(*arguments)


class SharedValue(TaskRef):
    """A task argument that becomes `value`, which a graph holds once however many tasks take it."""

    def __init__(self, value: object) -> None:
        super().__init__(f"shared-{uuid.uuid4().hex}")
        self.value = value
        self._future: Future | None = None
        _shared_values[self.key] = self

    def upload(self, client: "Client") -> None:
        """Put the value on a cluster under this key, unless it is there already.

        It is sent as small tasks because, unlike scattered data, they can be run again when a
        worker dies.
        """
        if self._future is None or self._future.client is not client or self._future.cancelled():
            data = cloudpickle.dumps(self.value)
            parts = [
                client.submit(bytes, data[i : i + _UPLOAD_PART_BYTES], key=("piece", self.key, i))
                for i in range(0, len(data), _UPLOAD_PART_BYTES)
            ]
            self._future = client.submit(_unpickle_parts, *parts, key=self.key)

    def upload_if_large(self, client: "Client") -> bool:
        """Upload the value if it is too large for a graph, and return whether it is."""
        if is_large := _pickled_size(self.value) > _MAX_INLINE_BYTES:
            self.upload(client)
        return is_large


def share_value(value: object, inline_bytes: int = _MAX_INLINE_BYTES) -> Argument:
    """Return `value` as an argument for any number of tasks. A cluster gets a large one once."""
    if current_client() is None or _pickled_size(value) <= inline_bytes:
        return value
    return SharedValue(value)


def _shared_values_in(tasks: Iterable[Task]) -> list[SharedValue]:
    keys = {key for task in tasks for key in task.dependencies if isinstance(key, str)}
    return [shared for key in keys if (shared := _shared_values.get(key)) is not None]


def _pickled_size(value: object) -> int:
    """Return the size of a value's pickle, without copying the arrays in it."""
    buffers: list[pickle.PickleBuffer] = []
    rest = cloudpickle.dumps(value, protocol=5, buffer_callback=buffers.append)
    return len(rest) + sum(buffer.raw().nbytes for buffer in buffers)


def _unpickle_parts(*parts: bytes) -> Any:
    return pickle.loads(b"".join(parts))


class Graph:
    """New tasks on top of the `upstream` graphs of their input. Only what they need is run."""

    def __init__(self, *upstream: Mapping) -> None:
        self.tasks: dict[Key, Task] = {}
        self._upstream = list({id(graph): graph for graph in upstream if graph}.values())
        self._name = uuid.uuid4().hex
        self._counts: dict[Key, int] = {}
        self._slots: dict[Key, int] = {}

    def add(
        self, function: Callable, *arguments: Argument, count: int = 0, slot: int | None = None
    ) -> TaskRef:
        """Add a task and return a reference to it. When it ends, the stage advances by `count`.

        On a cluster, tasks of one `slot` prefer one worker and different slots spread out. Left to
        itself, the scheduler would pile them up where their shared arguments are.
        """
        label = getattr(function, "__name__", "task").strip("_")
        key = (f"{label}-{self._name}", len(self.tasks))
        self.tasks[key] = single_threaded_task(key, function, *arguments)
        if count:
            self._counts[key] = count
        if slot is not None:
            self._slots[key] = slot
        return TaskRef(key)

    def fold(
        self,
        leaf: Callable[..., Any],
        calls: Sequence[tuple[int, tuple]],
        merge: Callable[[Any, Any], Any],
        chains: int | None = None,
    ) -> TaskRef:
        """Add tasks that call `leaf` for each (count, arguments) and merge the results in order.

        With `chains`, the calls are run in that many sequences, each with one running total, so
        memory does not grow with their number. It is ignored if the input comes from upstream
        tasks, because those would run ahead of the sequences and fill the memory.
        """
        if not chains or self._upstream:
            chains = len(calls)
        totals: dict[int, TaskRef] = {}
        for index, (count, arguments) in enumerate(calls):
            chain = index * chains // len(calls)
            call = (_accumulate, totals[chain], merge, leaf) if chain in totals else (leaf,)
            totals[chain] = self.add(*call, *arguments, count=count)
        level = list(totals.values())
        while len(level) > 1:
            pairs = [level[i : i + 2] for i in range(0, len(level), 2)]
            level = [self.add(merge, *pair) if len(pair) == 2 else pair[0] for pair in pairs]
        return level[0]

    def compute(self, wanted: Sequence[TaskRef], stage: Stage, *, keep: bool = False) -> list[Any]:
        """Return the results of `wanted` from the current scheduler, with progress in `stage`.

        With `keep`, a cluster's results stay on it, and can only be used as arguments of tasks.
        """
        client = current_client()
        if client is None:
            return self.compute_locally(wanted, stage, current_scheduler())
        with cluster.using(client):
            return self._compute_on_cluster(client, [ref.key for ref in wanted], stage, keep)

    def compute_locally(
        self, wanted: Sequence[TaskRef], stage: Stage, get: Callable | None = None
    ) -> list[Any]:
        """Return the results of `wanted` from the local scheduler `get`, by default threads."""

        def report(key: Key) -> None:
            if key in self._counts:
                _report_progress(stage, None, self._counts[key])

        tasks, _ = self._needed_tasks()
        tasks |= {s.key: DataNode(s.key, s.value) for s in _shared_values_in(self.tasks.values())}
        return run_locally(tasks, [ref.key for ref in wanted], report, get)

    def _compute_on_cluster(
        self, client: "Client", keys: list[Key], stage: Stage, keep: bool
    ) -> list[Any]:
        tasks, annotations = self._needed_tasks()
        for shared in _shared_values_in(self.tasks.values()):
            shared.upload(client)
        # A future of a counted task would hold its result in memory to the end, so progress is
        # taken from an empty task that follows it.
        counts: dict[Key, int] = {}
        for number, (key, count) in enumerate(self._counts.items()):
            follower = (f"count-{self._name}", number)
            tasks[follower], counts[follower] = Task(follower, _do_nothing, TaskRef(key)), count
        annotations |= cluster.worker_preferences(client, self._slots)
        futures = cluster.submit(client, tasks, annotations, [*keys, *counts])
        try:
            cluster.wait(client, futures, counts, partial(_report_progress, stage, client))
            return futures[: len(keys)] if keep else client.gather(futures[: len(keys)])
        except BaseException:
            if client.status == "running":
                with suppress(OSError):
                    client.cancel(futures)
            raise

    def _needed_tasks(self) -> tuple[dict[Key, GraphNode], dict[Key, cluster.Annotations]]:
        """Return the added tasks with the upstream ones that they need, and any annotations."""
        if not self._upstream:
            return dict(self.tasks), {}
        nodes: dict[Key, GraphNode] = {}
        annotations: dict[Key, cluster.Annotations] = {}
        keys = {key for task in self.tasks.values() for key in task.dependencies}
        for graph in self._upstream:
            if isinstance(graph, HighLevelGraph):
                graph = graph.cull(keys)  # Culling by layers avoids ever creating the other tasks.
                for layer in graph.layers.values():
                    if layer.annotations:
                        annotations |= dict.fromkeys(layer, layer.annotations)
                graph = graph.to_dict()
            nodes |= dask_internals.as_nodes(graph)
        return dask_internals.cull(nodes, keys & nodes.keys()) | self.tasks, annotations


def _accumulate(total: object, merge: Callable, leaf: Callable, *arguments: object) -> object:
    return merge(total, leaf(*arguments))


def _do_nothing(_: object) -> None:
    return None


def _report_progress(stage: Stage, client: "Client | None", count: int) -> None:
    if time.monotonic() - stage.workers_updated_at > _MEMORY_REPORT_SECONDS:
        stage.workers_updated_at = time.monotonic()
        stage.workers = worker_memory(client)
        if client and "dashboard" in client.scheduler_info().get("services", ()):
            stage.dashboard = client.dashboard_link
    stage.advance(count)


def add_layer(name: str, tasks: Mapping, graphs: Iterable[Mapping]) -> HighLevelGraph:
    """Return a graph with `tasks` on top of `graphs`, whose layers keep their annotations."""
    below = HighLevelGraph.merge(*(graph for graph in graphs if graph))
    return HighLevelGraph(
        {**below.layers, name: MaterializedLayer(tasks)},
        {**below.dependencies, name: set(below.layers)},
    )


def lazy_array(
    name: str, tasks: Mapping[Key, Task], chunks: tuple, meta: object, *upstream: Mapping
) -> "dask.array.Array":
    """Return the Dask array whose chunks are the `tasks` called `name`.

    Its graph holds any shared values itself, so it can be computed on any scheduler at any time.
    """
    import dask.array

    values = {
        shared.key: dask_internals.UploadableNode(shared.key, shared.value, shared.upload_if_large)
        for shared in _shared_values_in(tasks.values())
    }
    return dask.array.Array(add_layer(name, {**values, **tasks}, upstream), name, chunks, meta=meta)
