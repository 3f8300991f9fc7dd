"""Giving the rows of a shuffled Dask frame one order, so that X, y and weights stay paired.

X and y are often read in separate passes, and Dask promises no order within a partition after
`set_index`, `sort_values`, `merge` or `shuffle`. Three things vary between passes. Each is fixed
by rewriting the graph, which `dask_internals.py` does without copying the data:

- The shuffle on disk appends rows as its tasks happen to end. The rows are marked with their input
  partition and put back in that order, which is the order that Dask's other shuffles give.
- The order of ties in a sort depends on the processor and on the partitions' bounds. Sorts are
  made stable.
- Dask reads more files into a partition when fewer columns are selected, and a merge then
  distributes the rows differently. The partitions are kept as the caller defined them.
"""

import io
import re
import sys
from collections.abc import Sequence

import cloudpickle

from qrff_dask.aliases import Data
from qrff_dask.engine.dask_internals import OrderRewriter, check_rewriting, optimize_together
from qrff_dask.engine.inputs import is_dask_array, is_dask_frame
from qrff_dask.engine.rows import Rows
from qrff_dask.errors import InputError, QrffError, warn


def in_fixed_order(*values: Data, stable: bool = True) -> tuple[Data, ...]:
    """Return `values`, whose rows belong together, with each Dask collection in a repeatable order.

    Ties in a sort keep the order of the input, so separate calls agree too. Without `stable`, or
    if some values are not Dask's, ties stay as Dask leaves them: the caller may rely on that order.
    """
    lazy = [value for value in values if is_dask_frame(value) or is_dask_array(value)]
    # Nothing can have been made from a Dask frame unless that module was imported.
    if not lazy or "dask.dataframe" not in sys.modules:
        return values
    try:
        check_rewriting()
    except QrffError:  # This release of Dask can still be used where there is nothing to rewrite.
        if any(map(_may_reorder, lazy)):
            raise
        return values
    n_given = sum(not (value is None or isinstance(value, Rows)) for value in values)
    stable = stable and len(lazy) == n_given
    rewritten, rewriters = _rewrite(lazy, stable, keep_partitions=stable)
    if not _partitioned_alike(rewriters):
        # An array already has the partitions that Dask chose, so let Dask choose the frames' too.
        rewritten, rewriters = _rewrite(lazy, stable, keep_partitions=False)
    if not _partitioned_alike(rewriters):
        raise InputError(
            "X, y or sample_weight were made into arrays from a merged or shuffled Dask frame, and "
            "Dask has partitioned each in another way, so their rows no longer correspond. Pass "
            "the frame's columns as they are, without to_dask_array() or .values."
        )
    if any(r.disk_keys for r in rewriters) and sum(r.reorders for r in rewriters) < n_given:
        warn(
            "Some of X, y and sample_weight come from a shuffled Dask frame and some do not. Dask "
            "orders such rows anew each time, unless they are sorted without ties, so they may be "
            "paired wrongly. Take all of them lazily from the one frame, or persist it first."
        )
    return tuple(rewritten.get(id(value), value) for value in values)


class _PicklerWithoutData(cloudpickle.Pickler):
    def persistent_id(self, value: object) -> str | None:
        return "data" if hasattr(value, "shape") else None


def _may_reorder(collection: Data) -> bool:
    """Return False only if nothing in a graph is named like a shuffle, a join or a sort.

    This does not rely on the form of Dask's tasks: a pickle spells out the name of every key,
    function and module, however deeply it is nested.
    """
    pickled = io.BytesIO()
    try:
        _PicklerWithoutData(pickled).dump(collection.__dask_graph__())
    except Exception:  # Nothing is known of a graph that cannot be pickled.
        return True
    return re.search(rb"(?i)shuffle|join|sort", pickled.getvalue()) is not None


def _rewrite(
    collections: Sequence[Data], stable: bool, keep_partitions: bool
) -> tuple[dict[int, Data], list[OrderRewriter]]:
    """Return each collection's replacement by its `id`, and the rewriter that was used for each."""
    frames = [value for value in collections if is_dask_frame(value)]
    expressions = iter(optimize_together(frames, keep_partitions))
    rewritten, rewriters = {}, [OrderRewriter(stable) for _ in collections]
    for value, rewriter in zip(collections, rewriters, strict=True):
        if is_dask_frame(value):
            frame = rewriter.rewrite_frame(next(expressions))
            # A frame is left alone if possible, so that Dask can still skip its unused columns.
            rewritten[id(value)] = frame if rewriter.reorders or len(frames) > 1 else value
        else:
            rewritten[id(value)] = rewriter.rewrite_array(value)
    return rewritten, rewriters


def _partitioned_alike(rewriters: Sequence[OrderRewriter]) -> bool:
    """Return whether the collections that are shuffled by hash have equally many partitions.

    The others do not matter, because a stable sort gives one order however it is partitioned.
    """
    by_hash = [r for r in rewriters if len(r.shuffle_sizes) > len(r.sorts)]
    return len({frozenset(r.shuffle_sizes.values()) for r in by_hash}) < 2
