"""Every use of a private or undocumented part of Dask and distributed.

Any release of Dask may change these parts, and a change must never give a wrong result in silence.
So private names are fetched with `_lookup`, and the rewriting of graphs is tried on small examples
once in each process. A failure of either raises a `QrffError` that names the version of Dask.
"""

import functools
import importlib.util
import inspect
import os
import re
import runpy
import sys
import threading
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import dask
import numpy as np
from dask.callbacks import Callback
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import Alias, DataNode, GraphNode, Task
from dask.typing import Key

from qrff_dask.aliases import Data
from qrff_dask.errors import InputError, QrffError

if TYPE_CHECKING:
    from distributed import Client, Worker

Expression: TypeAlias = Any
"""The query plan of a Dask frame, whose class is private."""

Ties: TypeAlias = Literal["stable", "kept", "refused"]
"""What a sort does with equal keys: keep the input's order, keep Dask's, or raise an error."""

PAIRING_REMEDY = (
    "Take all of them lazily from the one frame, or persist the whole frame first and take all of "
    "them from that."
)

_TESTED_VERSION = "2026.11.0"

# This matches the names of the tasks that give the output partitions of a shuffle or a join.
_SHUFFLE_NAME = re.compile(r"((disk|task|simple|p2p)shuffle|hashjoinp2p|broadcastjoin)-\w+")
_DISK_SHUFFLE_NAME = re.compile(r"diskshuffle-\w+")
_REWRITTEN_NAME = "pinned"
_INPUT_PARTITION_COLUMN = "__input_partition__"


def _unsupported(cause: str, other_remedy: str = "") -> QrffError:
    return QrffError(
        f"qrff_dask cannot work with Dask {dask.__version__} here: {cause}. Upgrade qrff_dask, or "
        f"install dask and distributed {_TESTED_VERSION}{other_remedy}."
    )


def _lookup(owner: object, path: str) -> Any:
    """Return the attribute at a dotted `path` of an object, or of the module named `owner`."""
    try:
        found = importlib.import_module(owner) if isinstance(owner, str) else owner
        return functools.reduce(getattr, path.split("."), found)
    except (ImportError, AttributeError) as error:
        name = owner if isinstance(owner, str) else type(owner).__name__
        raise _unsupported(f"it has no {name}.{path}") from error


# Schedulers and their resources


def configured_scheduler() -> Callable | None:
    """Return the `get` function that Dask would use now, or None if nothing has chosen one."""
    # Dask would import `distributed`, which is slow, only to learn that there is no client.
    if "distributed" in sys.modules or dask.config.get("scheduler", None):
        return _lookup("dask.base", "get_scheduler")()
    return None


def client_of(get: Callable | None) -> "Client | None":
    """Return the client whose method `get` is, or None for any other scheduler."""
    owner, distributed = getattr(get, "__self__", None), sys.modules.get("distributed")
    return owner if distributed and isinstance(owner, distributed.Client) else None


def is_worker_client(client: "Client | None") -> bool:
    """Return whether a worker created this client for the use of its tasks."""
    return client is not None and client in _lookup("distributed", "Worker._initialized_clients")


def worker_limits(worker: "Worker") -> tuple[int | None, int]:
    """Return a worker's memory limit in bytes, if it has one, and its number of threads."""
    return _lookup(worker, "memory_manager.memory_limit"), _lookup(worker, "state.nthreads")


def cpu_count() -> int:
    return _lookup("dask.system", "CPU_COUNT")


@functools.cache
def local_memory() -> int:
    """Return this process's memory limit in bytes, which a container or a batch job may set."""
    # The whole of `distributed` is slow to import, so its one file is run alone if that works.
    with suppress(ImportError, KeyError, OSError):
        if (package := importlib.util.find_spec("distributed")) and package.origin:
            return runpy.run_path(str(Path(package.origin).with_name("system.py")))["MEMORY_LIMIT"]
    return _lookup("distributed.system", "MEMORY_LIMIT")


def local_callbacks(on_task_end: Callable[[Key], None]) -> list[tuple]:
    """Return the `callbacks` argument of a local scheduler: the active ones, and `on_task_end`."""
    ours = Callback(posttask=lambda key, *_: on_task_end(key))
    return [*_lookup(ours, "active"), _lookup(ours, "_callback")]


def new_process_pool(n_processes: int) -> ProcessPoolExecutor:
    """Return a pool like the one that Dask's "processes" scheduler starts for each graph."""
    # A shuffle needs every process to hash alike. The seed is Dask's own.
    if os.environ.get("PYTHONHASHSEED") in (None, "0"):
        os.environ["PYTHONHASHSEED"] = "6640"
    return ProcessPoolExecutor(
        max_workers=n_processes,
        mp_context=_lookup("dask.multiprocessing", "get_context")(),
        initializer=_lookup("dask.multiprocessing", "initialize_worker_process"),
        initargs=(dask.config.get("multiprocessing.initializer", None),),
    )


def forget_thread_pools() -> None:
    """Make Dask start new thread pools. A forked child would wait on its parent's for ever."""
    _lookup("dask.threaded", "pools").clear()
    for name, fresh in (("default_pool", None), ("pools_lock", threading.Lock())):
        _lookup("dask.threaded", name)
        setattr(sys.modules["dask.threaded"], name, fresh)


# Graphs


def meta_of(collection: Data) -> Any:
    """Return the empty array or frame that gives the type of a collection's chunks."""
    return _lookup(collection, "_meta")


def as_nodes(graph: Mapping) -> dict[Key, GraphNode]:
    """Return a graph with its tuples converted to `Task`s, and without the keys of futures."""
    return _lookup("dask._task_spec", "convert_legacy_graph")(graph)


def cull(nodes: Mapping[Key, GraphNode], keys: set[Key]) -> dict[Key, GraphNode]:
    """Return the nodes that `keys` need. Unlike Dask's public `cull`, this allows for futures."""
    return _lookup("dask._task_spec", "cull")(nodes, keys)


class UploadableNode(DataNode):
    """A value in a lazy result's graph, which can go to a cluster apart from that graph.

    A lazy result is not told where it is computed until a client pickles its graph. At that moment
    `upload(client)` is called. If it returns True, the graph takes only the value's key.
    """

    def __init__(self, key: Key, value: object, upload: Callable[["Client"], bool]) -> None:
        super().__init__(key, value)
        self.upload = upload
        _graph_sending_code()  # Fail here, because a client hides the errors of pickling.

    @property
    def block_fusion(self) -> bool:
        return True

    def __reduce__(self) -> tuple:
        sending, frame = _graph_sending_code(), inspect.currentframe()
        while frame and frame.f_code is not sending:
            frame = frame.f_back
        if frame and (client := frame.f_locals.get("self")) and self.upload(client):
            return Alias, (self.key, self.key)  # This is Dask's form for a key that a cluster has.
        return DataNode, (self.key, self.value)


def _graph_sending_code() -> object:
    """Return the code of the method in which a client pickles a graph, if clients can exist."""
    if "distributed" not in sys.modules:
        return None
    return inspect.unwrap(_lookup("distributed", "Client._graph_to_futures")).__code__


# The order of the rows of shuffled frames. `ordering.py` explains why it has to be fixed.
# The private names from here on need no `_lookup`, because `check_rewriting` tries them.


def optimize_together(frames: Sequence[Data], keep_partitions: bool) -> list[Expression]:
    """Return an optimized expression for each frame, such that they share their work.

    With `keep_partitions`, frames that are shuffled skip the one optimization that changes the
    number of partitions.
    """
    if not frames:
        return []
    # The first frame is repeated because Dask does not make a sequence of a single expression.
    together = dask.base.collections_to_expr([*frames, frames[0]])
    if keep_partitions:
        lowered = together.simplify().lower_completely().simplify().lower_completely().operands[:-1]
        if any(_shuffle_sizes(expression.__dask_graph__()) for expression in lowered):
            return [expression.fuse() for expression in lowered]
    return together.optimize().operands[:-1]


def have_same_sources(frames: Sequence[Data]) -> bool:
    """Return whether one frame is made from all the files and persisted frames of the others."""
    sources = [{_lookup(source, "_name") for source in _sources(frame)} for frame in frames]
    return set().union(*sources) in sources


def is_persisted(frame: Data) -> bool:
    persisted = _lookup("dask.dataframe.dask_expr.io", "FromGraph")
    return all(isinstance(source, persisted) for source in _sources(frame))


def _sources(frame: Data) -> list[Expression]:
    return [part for part in frame.expr.walk() if not part.dependencies()]


class OrderRewriter:
    """Rewrites one collection's graph to give a repeatable order, and records what it finds.

    A shuffle on disk has a task for each input partition that writes its rows, and a task for each
    output partition that reads them back. The writers are made to mark each row with its input
    partition, and the readers to sort by that mark and drop it. Sorts treat equal keys as `ties`
    says. Functions are recognized by their identity, whatever their names.

    Attributes
    ----------
    sorts
        The names of the tasks that sort.
    sorts_by_values
        Whether one of them sorts by columns, and not by the index.
    ends_in_sort
        Whether no shuffle follows the last sort, so that the keys alone decide the rows' order.
    """

    def __init__(self, ties: Ties) -> None:
        self.ties = ties
        self.sorts: set[str] = set()
        self.sorts_by_values = self.ends_in_sort = False
        self._outer_keys: dict[Key, Key] = {}  # This maps every task to the one that contains it.
        self._write = self._read = None
        with suppress(QrffError):  # Their absence matters only if the graph shuffles on disk.
            self._write = _lookup("dask.dataframe.dask_expr._shuffle", "DiskShuffle._shuffle_group")
            self._read = _lookup("dask.dataframe.shuffle", "collect")

    @property
    def shuffle_sizes(self) -> dict[str, int]:
        return _shuffle_sizes(self._outer_keys)

    @property
    def reorders(self) -> bool:
        """Whether the graph has any shuffle or sort."""
        return bool(self.sorts or self.shuffle_sizes)

    @property
    def shuffles_by_hash(self) -> bool:
        """Whether the graph has a shuffle that is no part of a sort."""
        return len(self.shuffle_sizes) > len(self.sorts)

    @property
    def shuffles_on_disk(self) -> bool:
        return any(map(_DISK_SHUFFLE_NAME.fullmatch, self.shuffle_sizes))

    @property
    def reads_parquet(self) -> bool:
        """Whether the partitions may depend on the columns that were selected."""
        return any("parquet" in _key_name(key).lower() for key in self._outer_keys)

    @property
    def was_rewritten(self) -> bool:
        """Whether the graph has its order from an earlier rewriting, as a table's has."""
        return any(_key_name(key).startswith(_REWRITTEN_NAME) for key in self._outer_keys)

    def rewrite_frame(self, expression: Expression) -> Data:
        from dask.dataframe import from_graph

        graph, keys = expression.__dask_graph__(), expression.__dask_keys__()
        if changed := self._rewrite_tasks(graph):
            changed = self._with_new_keys(as_nodes(graph), changed)
            graph = _replace_tasks(graph, changed)
            keys = [changed[key].key if key in changed else key for key in keys]
        return from_graph(graph, meta_of(expression), expression.divisions, keys, _REWRITTEN_NAME)

    def rewrite_array(self, array: Data) -> Data:
        """Return `array` itself if nothing in its graph has to change."""
        from dask.array import Array

        graph, changed = array.__dask_graph__(), dict[Key, GraphNode]()
        for layer in graph.layers.values():
            # An array that was made from a frame holds all that frame's tasks in one such layer.
            if isinstance(layer, MaterializedLayer):
                changed |= self._rewrite_tasks(layer)
        if not changed:
            return array
        changed = self._with_new_keys(as_nodes(graph.to_dict()), changed)
        layers = {
            name: MaterializedLayer(_replace_tasks(layer, changed), annotations=layer.annotations)
            for name, layer in graph.layers.items()
        }
        name, aliases = self._new_name(array.name), dict[Key, GraphNode]()
        for index in np.ndindex(array.numblocks):
            if (old := (array.name, *index)) not in changed:
                aliases[(name, *index)] = Alias((name, *index), old)
        graph = HighLevelGraph(
            layers | {name: aliases}, {**graph.dependencies, name: set(graph.layers)}
        )
        return Array(graph, name, array.chunks, meta=array)

    def _rewrite_tasks(self, graph: Mapping) -> dict[Key, GraphNode]:
        """Return those of a graph's tasks that have to change, rewritten."""
        self._outer_keys |= {key: key for key in graph}
        nodes, n_sorts = as_nodes(graph), len(self.sorts)
        rewritten = {key: self._rewrite_task(node, key) for key, node in nodes.items()}
        if len(self.sorts) > n_sorts:
            sorting = [key for key in nodes if _key_name(key) in self.sorts]
            later = _with_dependents(nodes, sorting).difference(sorting)
            later_tasks = (key for key, outer in self._outer_keys.items() if outer in later)
            self.ends_in_sort = not _shuffle_sizes(later_tasks)
        return {key: node for key, node in rewritten.items() if node is not nodes[key]}

    def _with_new_keys(
        self, nodes: dict[Key, GraphNode], changed: dict[Key, GraphNode]
    ) -> dict[Key, GraphNode]:
        """Return the `changed` tasks and all that follow from them, renamed, by their old keys.

        Under its old key a cluster would not run a task whose result the caller has persisted.
        """
        affected, nodes = _with_dependents(nodes, changed), nodes | changed
        # The barrier of a shuffle between workers is known by its key, which is no tuple.
        new: dict = {k: (self._new_name(k[0]), *k[1:]) for k in affected if isinstance(k, tuple)}
        return {key: nodes[key].substitute(new, key=new.get(key, key)) for key in affected}

    def _new_name(self, name: object) -> str:
        return f"{name}_{self.ties}"

    def _rewrite_task(self, node: Any, outer_key: Key) -> Any:
        """Return a task or an argument rewritten, or `node` itself if nothing in it changes.

        `outer_key` is the key in the graph of the task that contains `node`.
        """
        if type(node) is dict and isinstance(next(iter(node.values()), None), GraphNode):
            # A fused task takes the tasks that it is made of as one argument, a dictionary.
            parts = {key: self._rewrite_task(part, outer_key) for key, part in node.items()}
            return node if _same_objects(parts.values(), node.values()) else parts
        if type(node) is not Task:
            return node
        self._outer_keys[node.key] = outer_key
        function, options, methods = node.func, node.kwargs, dask.utils.M
        arguments = [self._rewrite_task(argument, outer_key) for argument in node.args]
        if function is self._write and isinstance(node.key, tuple):
            function, arguments = _write_marked, [function, node.key[-1], *arguments]
        elif function is self._read:
            function, arguments = _read_in_order, [function, *arguments]
        elif _DISK_SHUFFLE_NAME.fullmatch(_key_name(node.key)) and function is not _read_in_order:
            # This reader is unknown. An unknown writer is noticed when its rows have no marks.
            raise _unrepeatable_disk_shuffle()
        elif function is methods.sort_index or options.get("sort_function") is methods.sort_values:
            self.sorts.add(_key_name(outer_key))
            by_values = "sort_kwargs" in options
            self.sorts_by_values |= by_values
            if self.ties == "stable" and by_values:
                options = options | {"sort_kwargs": options["sort_kwargs"] | {"kind": "stable"}}
            elif self.ties == "stable":
                options = options | {"kind": "stable"}
            elif self.ties == "refused":
                function, arguments = _sort_without_ties, [function, *arguments]
        if _same_objects([function, options, *arguments], [node.func, node.kwargs, *node.args]):
            return node
        return Task(node.key, function, *arguments, **options)


def _with_dependents(nodes: Mapping[Key, GraphNode], keys: Iterable[Key]) -> set[Key]:
    """Return `keys` and the keys of all tasks that need them, directly or not."""
    dependents = defaultdict(list)
    for key, node in nodes.items():
        for dependency in node.dependencies:
            dependents[dependency].append(key)
    found, pending = set[Key](), list(keys)
    while pending:
        if (key := pending.pop()) not in found:
            found.add(key)
            pending += dependents[key]
    return found


def _replace_tasks(graph: Mapping, changed: Mapping[Key, GraphNode]) -> dict:
    kept = {key: node for key, node in graph.items() if key not in changed}
    return kept | {changed[key].key: changed[key] for key in graph if key in changed}


def _sort_without_ties(sort: Callable, *arguments: object, **options: Any) -> Data:
    rows = sort(*arguments, **options)
    keys = rows[options["sort_kwargs"]["by"]] if "sort_kwargs" in options else rows.index
    if keys.duplicated().any():
        raise InputError(
            "Some of X, y and sample_weight are still to be sorted by Dask, and others have been "
            "computed or persisted. Rows with equal keys may then come in different orders, so "
            f"they cannot be paired. {PAIRING_REMEDY}"
        )
    return rows


def _write_marked(write: Callable, partition: int, rows: Data, *rest: Any, **options: Any) -> Any:
    if not hasattr(rows, "columns"):
        raise _unrepeatable_disk_shuffle()
    marked = rows.copy(deep=False)
    marked[_INPUT_PARTITION_COLUMN] = np.int32(partition)
    return write(marked, *rest, **options)


def _read_in_order(read: Callable, *arguments: object, **options: object) -> Data:
    rows = read(*arguments, **options)
    if not len(rows):
        return rows
    if _INPUT_PARTITION_COLUMN not in getattr(rows, "columns", ()):
        raise _unrepeatable_disk_shuffle()
    marks = rows.pop(_INPUT_PARTITION_COLUMN).to_numpy()
    return rows.take(np.argsort(marks, kind="stable"))


def _unrepeatable_disk_shuffle() -> QrffError:
    remedy = ", or set dask.config.set({'dataframe.shuffle.method': 'tasks'}), or use a Client"
    return _unsupported("it shuffles on disk in a way whose order cannot be repeated", remedy)


def _same_objects(first: Iterable, second: Iterable) -> bool:
    return all(a is b for a, b in zip(first, second, strict=True))


def _key_name(key: Key) -> str:
    return str(key[0] if isinstance(key, tuple) else key)


def _shuffle_sizes(keys: Iterable[Key]) -> dict[str, int]:
    """Return the number of output partitions of each shuffle among `keys`, by its name."""
    counts = Counter(map(_key_name, keys))
    return {name: count for name, count in counts.items() if _SHUFFLE_NAME.fullmatch(name)}


def check_rewriting() -> None:
    """Check on small examples that shuffles are recognized and that sorts come out stable.

    A caller's graph cannot show this, because a shuffle or a sort that is no longer recognized
    looks like any other task.
    """
    try:
        _check_examples(with_p2p="distributed" in sys.modules)
    except QrffError:
        raise
    except Exception as error:
        remedy = ", or save the rows as Parquet and open that with read(path)"
        raise _unsupported(f"its frames cannot be rewritten ({error!r})", remedy) from error


@functools.cache
def _check_examples(with_p2p: bool) -> None:
    import pandas as pd
    from dask.dataframe import from_pandas

    # The rows have many ties, and are too many for the insertion sort that NumPy uses on a few.
    rows = pd.DataFrame({"key": np.arange(64) % 3, "row": np.arange(64)})
    whole, halves = from_pandas(rows, npartitions=1), from_pandas(rows, npartitions=2)
    shuffles = [halves.shuffle("key", shuffle_method=method) for method in ("disk", "tasks")]
    shuffles.append(halves.merge(halves, on="key", broadcast=True, shuffle_method="tasks"))
    if with_p2p:
        shuffles.append(halves.shuffle("key", shuffle_method="p2p"))
        shuffles.append(halves.merge(halves, on="key", broadcast=False, shuffle_method="p2p"))
    expressions = optimize_together(shuffles, keep_partitions=True)
    names = [_shuffle_sizes(expression.__dask_graph__()) for expression in expressions]
    if not all(names) or not _DISK_SHUFFLE_NAME.fullmatch(min(names[0])):
        raise ValueError("shuffles are not recognized by their keys")

    # One sort is rewritten as a frame and the other as an array. Dask fuses both with other tasks.
    rewriter = OrderRewriter("stable")
    (by_index,) = optimize_together([whole.set_index("key")["row"]], keep_partitions=False)
    by_values = whole.sort_values("key")["row"].to_dask_array()
    for result in (rewriter.rewrite_frame(by_index), rewriter.rewrite_array(by_values)):
        (order,) = dask.get(result.__dask_graph__(), result.__dask_keys__(), callbacks=[])
        if len(rewriter.sorts) != 2 or list(order) != list(rows["key"].argsort(kind="stable")):
            raise ValueError("sorts do not come out stable")
