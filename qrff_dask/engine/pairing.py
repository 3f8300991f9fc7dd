"""Evidence that X, y and weights have their rows in one order, though they were computed apart.

A query engine promises no order after a grouping, a join or a sort with ties. So two selections
from one lazy frame correspond only if they share its computation, or if that can be repeated.
"""

import itertools
import re
import sys
from collections.abc import Sequence
from enum import Enum, auto
from typing import NamedTuple

import xxhash
from dask.task_spec import TaskRef

from qrff_dask.aliases import Data
from qrff_dask.engine.dask_internals import OrderRewriter
from qrff_dask.engine.events import Stage
from qrff_dask.engine.graph import Graph
from qrff_dask.engine.inputs import frame_partitions, is_dask_array, is_dask_frame
from qrff_dask.engine.rows import is_instance
from qrff_dask.errors import InputError

# This matches the steps of a polars plan whose rows may come in another order each time.
_UNORDERED_STEP = re.compile(
    r"maintain_order: false|JOIN:|SORT BY|\.(unique|value_counts|mode|shuffle|sample)\("
)


class Evidence(Enum):
    """What the index and the partitions of two values show about their rows."""

    SAME_ROWS = auto()  # The indexes are equal, and tell the rows apart.
    SAME_PARTITIONS = auto()
    REORDERED = auto()  # Each partition has the same labels, but not all in the same order.
    DIFFERENT = auto()
    NONE = auto()


class _Partition(NamedTuple):
    """A partition's length, and what is known of its index if it has one."""

    rows: int
    digest: int | None = None
    unordered_digest: int | None = None
    is_unique: bool = False
    is_sorted: bool = False


def is_repeated(rewriter: OrderRewriter, earlier: Data, evidence: Evidence) -> bool:
    """Return whether a Dask collection repeats the order that it gave an `earlier` value."""
    if evidence in (Evidence.SAME_ROWS, Evidence.REORDERED, Evidence.DIFFERENT):
        return evidence is Evidence.SAME_ROWS
    if rewriter.was_rewritten and not _is_from_a_frame(earlier):
        return True  # A table's order is fixed, and such an array is presumably made from its own.
    if rewriter.shuffles_on_disk or (rewriter.was_rewritten and rewriter.sorts):
        return False
    # The other shuffles and sorts give one order for the same partitions. Those differ if Parquet
    # is read for other columns, and `compute` joins them all before it sorts by values.
    may_differ = rewriter.reads_parquet or rewriter.sorts_by_values
    if rewriter.sorts and _is_collection(earlier):
        may_differ = True  # Its partitions could be compared, and so they have to match.
    return evidence is Evidence.SAME_PARTITIONS or not may_differ


def compare_partitions(collection: Data, others: Sequence[Data]) -> list[Evidence]:
    """Compare a Dask collection with each of the `others`. This may take a pass over them."""
    is_frame = is_dask_frame(collection)
    comparable = [_is_collection(other) or (is_frame and _has_own_index(other)) for other in others]
    own = _describe_partitions(collection) if any(comparable) else []
    return [
        _compare(collection, own, other) if can_compare else Evidence.NONE
        for other, can_compare in zip(others, comparable, strict=True)
    ]


def run_through(collection: Data) -> None:
    """Compute every partition of a Dask collection, for the errors that its tasks may raise."""
    _describe_partitions(collection)


def _is_collection(value: Data) -> bool:
    return is_dask_frame(value) or is_dask_array(value)


def _is_from_a_frame(value: Data) -> bool:
    """Return whether a value is known to be a frame's, and so in Dask's order and not a table's."""
    if is_dask_array(value):
        return "values" in " ".join(value.dask.layers)
    return is_dask_frame(value) or _has_own_index(value)


def _has_own_index(value: Data) -> bool:
    is_pandas = is_instance(value, "pandas", "DataFrame", "Series")
    return is_pandas and not is_instance(value.index, "pandas", "RangeIndex")


def _compare(collection: Data, own: list[_Partition], other: Data) -> Evidence:
    lengths, in_memory = [partition.rows for partition in own], _has_own_index(other)
    if in_memory:
        bounds = itertools.pairwise([0, *itertools.accumulate(lengths)])
        theirs = [_describe(other.iloc[start:stop]) for start, stop in bounds]
    else:
        theirs = _describe_partitions(other)
    if is_dask_array(collection) or is_dask_array(other):
        is_alike = _is_from_a_frame(other) and lengths == [partition.rows for partition in theirs]
        return Evidence.SAME_PARTITIONS if is_alike else Evidence.NONE
    if own != theirs:
        same_labels = [p.unordered_digest for p in own] == [p.unordered_digest for p in theirs]
        return Evidence.REORDERED if same_labels else Evidence.DIFFERENT
    # An index in order may just count the rows, as after a merge, unless Dask knows its bounds.
    is_original = collection.known_divisions or not all(p.is_sorted for p in own)
    if is_original and all(p.is_unique for p in own):
        return Evidence.SAME_ROWS
    # A sorted index reads the same wherever the partitions were cut.
    return Evidence.NONE if in_memory and collection.known_divisions else Evidence.SAME_PARTITIONS


def _describe_partitions(collection: Data) -> list[_Partition]:
    if is_dask_frame(collection):
        upstream, keys = frame_partitions(collection)
    else:
        upstream, rest = collection.__dask_graph__(), (0,) * (collection.ndim - 1)
        keys = [(collection.name, i, *rest) for i in range(collection.numblocks[0])]
    graph = Graph(upstream)
    calls = [graph.add(_describe, TaskRef(key), count=1) for key in keys]
    with Stage("compare rows", len(calls), "blocks") as stage:
        return graph.compute(calls, stage)


def _describe(rows: Data) -> _Partition:
    if not hasattr(rows, "iloc"):
        return _Partition(rows.shape[0])
    from pandas.util import hash_pandas_object

    index, hashes = rows.index, hash_pandas_object(rows.index).to_numpy()
    digests = xxhash.xxh3_64_intdigest(hashes.tobytes()), int(hashes.sum())
    return _Partition(len(index), *digests, index.is_unique, index.is_monotonic_increasing)


def collected_together(values: tuple[Data, ...]) -> tuple[Data, ...]:
    """Return `values` with those that are polars' lazy frames collected in one query.

    Polars then runs the steps that they share only once. If a step that leaves the order open is
    not shared by all the values, the query is run again to see that its order is the same.
    """
    lazy = [value for value in values if is_instance(value, "polars", "LazyFrame")]
    if not lazy or (n_given := sum(value is not None for value in values)) < 2:
        return values
    polars = sys.modules["polars"]
    plans = [frame.explain() for frame in lazy]
    joint_plan = polars.explain_all(lazy) if hasattr(polars, "explain_all") else "".join(plans)
    n_shared = min(len(_UNORDERED_STEP.findall(p)) for p in plans) if len(lazy) == n_given else 0
    frames = polars.collect_all(lazy)
    is_shared = len(_UNORDERED_STEP.findall(joint_plan)) <= n_shared
    if not is_shared and (
        any(map(_has_unordered_join, lazy, plans))
        or not all(map(_have_same_rows, frames, polars.collect_all(lazy)))
    ):
        raise InputError(
            "X, y or sample_weight is a polars LazyFrame whose rows may come in another order each "
            "time, and the others do not share its computation, so they cannot be paired. "
            "collect() the whole frame first, and take all of them from that."
        )
    collected = dict(zip(map(id, lazy), frames, strict=True))
    return tuple(collected.get(id(value), value) for value in values)


def _has_unordered_join(frame: Data, plan: str) -> bool:
    """Return whether a join leaves the order open, which a rerun would seldom show."""
    steps = [step[0] for step in _UNORDERED_STEP.finditer(plan)]
    if "JOIN:" not in steps or steps[0] == "SORT BY":
        return False
    # The text of a plan does not say which joins maintain their order.
    n_ordered = len(re.findall(rb"maintain_order.(?:Left|Right)", frame.serialize()))
    return n_ordered < steps.count("JOIN:")


def _have_same_rows(first: Data, second: Data) -> bool:
    """Compare two polars frames, allowing for sums that were rounded in another order."""
    from polars.testing import assert_frame_equal

    try:
        assert_frame_equal(first, second)
    except AssertionError:
        return False
    return True
