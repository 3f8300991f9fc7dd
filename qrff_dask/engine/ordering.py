"""Giving the rows of a shuffled Dask frame one order, so that every pass pairs them alike.

Dask promises no order within a partition after `set_index`, `sort_values`, `merge` or `shuffle`.
Three things vary, and each is pinned down in the graph, with no copy of the data:

- Its shuffle on disk appends rows as tasks happen to end. They are marked with their input
  partition and put back in that order, which is the order of its other shuffles.
- Its sorts leave ties to the processor and to the partitions' bounds. They are made stable.
- It reads more files into a partition, the fewer columns are selected, and a merge then deals the
  rows otherwise. The partitions are kept as they were written.
"""

import re
import warnings
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from dask._task_spec import convert_legacy_graph
from dask.base import collections_to_expr
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import Task
from dask.typing import Key
from dask.utils import M

from qrff_dask.aliases import Data
from qrff_dask.engine.rows import Rows, is_instance
from qrff_dask.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

Plan: TypeAlias = Any
"""An expression of dask.dataframe, whose class is private."""

_ORIGIN = "__input_partition__"
_REORDERS = re.compile(r"shuffle|join|sort|operation|zpartd")
_SHUFFLED = re.compile(r"((disk|task|simple|p2p)shuffle|hashjoinp2p|broadcastjoin)-\w+")
_ON_DISK = re.compile(r"(zpartd|shuffle-partition|barrier)-[0-9a-f]{32}")


def is_dask_frame(value: object) -> bool:
    """A series counts too."""
    return any(is_instance(value, "dask.dataframe", name) for name in ("DataFrame", "Series"))


def in_fixed_order(*values: Data, stable: bool = True) -> tuple[Data, ...]:
    """Values whose rows belong together, with any Dask frame or array among them pinned down.

    Ties take the order of the input, in this call as in any other. Without `stable`, or beside
    values that are not Dask's, they stay as Dask leaves them: the caller may rely on that order.
    """
    lazy = [v for v in values if is_dask_frame(v) or is_instance(v, "dask.array", "Array")]
    if not lazy:
        return values
    given = sum(not (value is None or isinstance(value, Rows)) for value in values)
    stable = stable and len(lazy) == given
    pinned, pins = _pinned(lazy, stable=stable, as_written=stable)
    if not _cut_alike(pins):  # An array among them has the partitions that Dask chose for it.
        pinned, pins = _pinned(lazy, stable=stable, as_written=False)
    if not _cut_alike(pins):
        raise InputError(
            "X, y or sample_weight were made into arrays from a merged or shuffled Dask frame, and "
            "Dask has partitioned each in another way, so their rows no longer correspond. Pass "
            "the frame's columns as they are, without to_dask_array() or .values."
        )
    if any(pin.on_disk for pin in pins) and sum(pin.reorders for pin in pins) < given:
        _warn_of_unknown_order()
    return tuple(pinned.get(id(value), value) for value in values)


def _warn_of_unknown_order() -> None:
    warnings.warn(
        "Some of X, y and sample_weight come from a shuffled Dask frame and some do not. Dask "
        "orders such rows anew each time, unless they are sorted without ties, so they may be "
        "paired wrongly. Take all of them lazily from the one frame, or persist it first.",
        stacklevel=2,
    )


def _pinned(
    lazy: Sequence[Data], *, stable: bool, as_written: bool
) -> tuple[dict[int, Data], list["_Pin"]]:
    """Each collection's replacement by its `id`, and what was found in each."""
    frames = [value for value in lazy if is_dask_frame(value)]
    plans = dict(zip(map(id, frames), _plans(frames, as_written), strict=True))
    pinned, pins = {}, [_Pin(stable) for _ in lazy]
    for value, pin in zip(lazy, pins, strict=True):
        if id(value) not in plans:
            pinned[id(value)] = pin.array(value)
            continue
        frame = pin.frame(plans[id(value)])
        # Of a frame that is left alone, Dask can still skip the columns that are not used.
        pinned[id(value)] = frame if pin.reorders or len(frames) > 1 else value
    return pinned, pins


def _plans(frames: Sequence[Data], as_written: bool) -> list[Plan]:
    """Made together, so that the frames share their work.

    `as_written` leaves out the one step that changes partitions, if a shuffle follows.
    """
    if not frames:
        return []
    together = collections_to_expr([*frames, frames[0]])  # Of one, it would not be a sequence.
    if as_written:
        plans = together.simplify().lower_completely().simplify().lower_completely().operands
        if any(_widths(plan.__dask_graph__()) for plan in plans[:-1]):
            return [plan.fuse() for plan in plans[:-1]]
    return together.optimize().operands[:-1]


def _cut_alike(pins: Sequence["_Pin"]) -> bool:
    """A stable sort gives one order however it is cut, but a shuffle by hash does not."""
    return len({frozenset(p.widths.values()) for p in pins if len(p.widths) > len(p.sorts)}) < 2


def _name(key: Key) -> str:
    return str(key[0] if isinstance(key, tuple) else key)


def _widths(graph: Mapping) -> dict[str, int]:
    """The number of partitions that each shuffle gives."""
    return {name: n for name, n in Counter(map(_name, graph)).items() if _SHUFFLED.fullmatch(name)}


@dataclass
class _Pin:
    """Rewrites the graph of one collection, and notes what it finds there."""

    stable: bool
    on_disk: bool = False
    widths: dict[str, int] = field(default_factory=dict)
    sorts: set[str] = field(default_factory=set)

    @property
    def reorders(self) -> bool:
        return bool(self.on_disk or self.widths or self.sorts)

    def frame(self, plan: Plan) -> Data:
        import dask.dataframe

        graph, meta = plan.__dask_graph__(), plan._meta  # noqa: SLF001  (Dask's documented name)
        tasks = self._tasks(graph, lambda: graph)
        return dask.dataframe.from_graph(
            tasks, meta, plan.divisions, plan.__dask_keys__(), "pinned"
        )

    def array(self, array: Data) -> Data:
        import dask.array

        graph = array.__dask_graph__()
        layers = dict(graph.layers)
        for name, layer in graph.layers.items():
            # The tasks of a frame are always spelt out.
            if isinstance(layer, MaterializedLayer):
                tasks = self._tasks(layer, graph.get_all_external_keys)
                if tasks is not layer:
                    layers[name] = MaterializedLayer(tasks, annotations=layer.annotations)
        if all(layers[name] is layer for name, layer in graph.layers.items()):
            return array
        graph = HighLevelGraph(layers, graph.dependencies)
        return dask.array.Array(graph, array.name, array.chunks, meta=array)

    def _tasks(self, tasks: Mapping, all_keys: Callable[[], Any]) -> Mapping:
        if not any(map(_REORDERS.search, set(map(_name, tasks)))):
            return tasks
        self.widths |= _widths(tasks)
        # New names keep the marked rows apart from those of the caller's own collection.
        names = {k: (f"ordered-{k[0]}", *k[1:]) for k in tasks if _ON_DISK.fullmatch(_name(k))}
        result = {key: node for key, node in tasks.items() if key not in names}
        for key, node in convert_legacy_graph(tasks, all_keys()).items():
            new = self._node(node, _name(key))
            if key in names or not new.dependencies.isdisjoint(names):
                new = new.substitute(names, key=names.get(key, key))
            if new is not node:
                result[names.get(key, key)] = new
        if names and not self.on_disk:
            raise InputError(
                "This release of Dask shuffles on disk in a way whose order cannot be repeated. "
                "Set dask.config.set({'dataframe.shuffle.method': 'tasks'}), or use a Client."
            )
        return result

    def _node(self, node: Any, stage: str) -> Any:
        """`node` itself if nothing in it changes. Fusion may have nested tasks to any depth."""
        if type(node) is not Task:
            return node
        function, options = node.func, node.kwargs
        arguments = [self._node(argument, stage) for argument in node.args]
        called = getattr(function, "__qualname__", None)
        if called == "_execute_subgraph":
            inside = {key: self._node(part, stage) for key, part in node.args[0].items()}
            if any(inside[key] is not part for key, part in node.args[0].items()):
                arguments[0] = inside
        elif called == "DiskShuffle._shuffle_group" and isinstance(node.key, tuple):
            self.on_disk = True
            function, arguments = _append_marked, [function, node.key[-1], *arguments]
        elif called == "collect" and function.__module__ == "dask.dataframe.shuffle":
            function, arguments = _collect_in_order, [function, *arguments]
        elif function is M.sort_index:
            self.sorts.add(stage)
            options = options | {"kind": "stable"} if self.stable else options
        elif options.get("sort_function") is M.sort_values:
            self.sorts.add(stage)
            if self.stable:
                options = options | {"sort_kwargs": options["sort_kwargs"] | {"kind": "stable"}}
        same = function is node.func and options is node.kwargs
        if same and all(new is old for new, old in zip(arguments, node.args, strict=True)):
            return node
        return Task(node.key, function, *arguments, **options)


def _append_marked(append: Callable, origin: int, rows: "pd.DataFrame", *rest: object) -> None:
    marked = rows.copy(deep=False)
    marked[_ORIGIN] = np.int32(origin)
    append(marked, *rest)


def _collect_in_order(
    collect: Callable, disk: object, part: int, empty: "pd.DataFrame", *rest: object
) -> "pd.DataFrame":
    rows = collect(disk, part, empty, *rest)
    if not len(rows):
        return rows
    rows = rows.take(np.argsort(rows[_ORIGIN].to_numpy(), kind="stable"))
    del rows[_ORIGIN]
    return rows
