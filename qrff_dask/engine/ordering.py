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

A value that was computed or persisted apart has its order already, and no rewriting reaches it.
The others are then left in Dask's own order, and `pairing.py` must show that the two agree.
"""

import io
import re
import sys
from collections.abc import Sequence

import cloudpickle

from qrff_dask.aliases import Data
from qrff_dask.engine.dask_internals import (
    PAIRING_REMEDY,
    OrderRewriter,
    Ties,
    check_rewriting,
    have_same_sources,
    is_persisted,
    optimize_together,
)
from qrff_dask.engine.inputs import is_dask_array, is_dask_frame
from qrff_dask.engine.pairing import (
    Evidence,
    collected_together,
    compare_partitions,
    is_repeated,
    run_through,
)
from qrff_dask.engine.rows import Rows
from qrff_dask.errors import InputError, QrffError


def in_fixed_order(*values: Data, stable: bool = True) -> tuple[Data, ...]:
    """Return `values`, whose rows belong together, with each lazy one in a repeatable order.

    Ties in a sort keep the order of the input, so separate calls agree too. Without `stable`, or
    beside a value that was computed or persisted, ties stay as Dask leaves them. An `InputError`
    says if the rows cannot be shown to correspond.
    """
    values = collected_together(values)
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

    ties: Ties = "stable" if stable else "kept"
    rewritten, rewriters = _rewrite(lazy, ties, keep_partitions=stable)
    if not _partitioned_alike(rewriters):
        # An array already has the partitions that Dask chose, so let Dask choose the frames' too.
        rewritten, rewriters = _rewrite(lazy, ties, keep_partitions=False)
    if not _partitioned_alike(rewriters):
        raise InputError(
            "X, y or sample_weight were made into arrays from a merged or shuffled Dask frame, and "
            "Dask has partitioned each in another way, so their rows no longer correspond. Pass "
            "the frame's columns as they are, without to_dask_array() or .values."
        )

    # A value with fewer sorts and shuffles ahead of it than another has presumably had them.
    steps = {
        id(value): (len(rewriter.sorts), rewriter.shuffles_by_hash)
        for value, rewriter in zip(lazy, rewriters, strict=True)
    }
    most = max(steps.values())
    given = [value for value in values if not (value is None or isinstance(value, Rows))]
    settled = [value for value in given if steps.get(id(value), (0, False)) != most]
    is_one_frame = len(given) < 2 or (all(map(is_dask_frame, given)) and have_same_sources(given))
    if settled and is_one_frame:
        # Nothing was persisted, so the further shuffle may only serve a statistic or a look-up.
        first, *others = (rewritten[id(value)] for value in given)
        if {Evidence.REORDERED, Evidence.DIFFERENT} & set(compare_partitions(first, others)):
            raise _unpaired_error()
    elif settled:
        pending = next(value for value in lazy if steps[id(value)] == most)
        rewritten = _in_settled_order(lazy, pending, settled)
    elif not (is_one_frame or any(most)):
        _check_persisted_apart(given)
    return tuple(rewritten.get(id(value), value) for value in values)


def _in_settled_order(lazy: list[Data], pending: Data, settled: list[Data]) -> dict[int, Data]:
    """Return replacements for the `lazy` values whose rows come as those of the `settled` ones do.

    `pending` is one of the values that have all their shuffles ahead of them.
    """
    rewritten, rewriters = _rewrite(lazy, "kept", keep_partitions=False)
    rewriter = next(r for value, r in zip(lazy, rewriters, strict=True) if value is pending)
    others = [rewritten.get(id(value), value) for value in settled]
    # Only a stable sort makes the lazy values agree among themselves whatever their partitions.
    n_partitions = {frozenset(r.shuffle_sizes.values()) for r in rewriters if r.sorts}
    if len(n_partitions) < 2 and _partitioned_alike(rewriters):
        found = compare_partitions(rewritten[id(pending)], others)
        if all(is_repeated(rewriter, *pair) for pair in zip(others, found, strict=True)):
            return rewritten
    if not rewriter.ends_in_sort:
        raise _unpaired_error()
    # Without ties, the keys allow only one order.
    run_through(_rewrite([pending], "refused", keep_partitions=False)[0][id(pending)])
    return rewritten


def _check_persisted_apart(values: list[Data]) -> None:
    """Refuse frames whose indexes show that each was computed through a shuffle of its own."""
    for frame in [value for value in values if is_dask_frame(value) and is_persisted(value)][:1]:
        others = [value for value in values if value is not frame and not is_dask_array(value)]
        if Evidence.REORDERED in compare_partitions(frame, others):
            raise _unpaired_error()


def _unpaired_error() -> InputError:
    return InputError(
        "X, y and sample_weight do not all come from one run of a shuffle or a merge in Dask, so "
        f"their rows may be in different orders and cannot be paired. {PAIRING_REMEDY}"
    )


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
    collections: Sequence[Data], ties: Ties, keep_partitions: bool
) -> tuple[dict[int, Data], list[OrderRewriter]]:
    """Return each collection's replacement by its `id`, and the rewriter that was used for each."""
    frames = [value for value in collections if is_dask_frame(value)]
    expressions = iter(optimize_together(frames, keep_partitions))
    rewritten, rewriters = {}, [OrderRewriter(ties) for _ in collections]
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
    by_hash = [r for r in rewriters if r.shuffles_by_hash]
    return len({frozenset(r.shuffle_sizes.values()) for r in by_hash}) < 2
