"""The graphs of a caller's Dask collections: taking what is needed, and building on top."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from dask._task_spec import convert_legacy_graph, cull
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import GraphNode, Task
from dask.typing import Key


def nodes_of(graph: Mapping) -> dict[Key, GraphNode]:
    """A graph's tasks in Dask's present form, less those that stand for futures."""
    return convert_legacy_graph(graph.to_dict() if isinstance(graph, HighLevelGraph) else graph)


def needed(
    graphs: Sequence[Mapping], users: Iterable[Task]
) -> tuple[dict[Key, GraphNode], dict[Key, Mapping[str, Any]]]:
    """The tasks of `graphs` that `users` depend on, and the annotations of those that have any."""
    tasks: dict[Key, GraphNode] = {}
    annotations: dict[Key, Mapping[str, Any]] = {}
    keys = {key for user in users for key in user.dependencies} if graphs else set()
    for graph in graphs:
        if isinstance(graph, HighLevelGraph):
            graph = graph.cull(keys)  # By layers, so that the rest is never even spelt out.
            for layer in graph.layers.values():
                if layer.annotations:
                    annotations |= dict.fromkeys(layer, layer.annotations)
        tasks |= nodes_of(graph)
    return cull(tasks, keys & tasks.keys()), annotations


def stacked(name: str, tasks: Mapping, graphs: Iterable[Mapping]) -> HighLevelGraph:
    """`tasks` as a layer on top of `graphs`, whose own layers keep their annotations."""
    below = HighLevelGraph.merge(*(graph for graph in graphs if graph))
    return HighLevelGraph(
        {**below.layers, name: MaterializedLayer(tasks)},
        {**below.dependencies, name: set(below.layers)},
    )
