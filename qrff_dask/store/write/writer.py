"""Writing one run of rows, in such a way that the same call resumes it or repairs it.

A run's name is a digest of what it writes, so a rerun finds the receipts of an earlier attempt.

1. `begin_run` records the run as pending in the root. Readers ignore its rows.
2. `write_run` checks each shard that has a receipt: against the input, so that two inputs are never
   mixed, and against its bytes, so that nothing half written is trusted.
3. It encodes the other shards, in one task each.
4. It commits, by writing a root that holds the seals of all the receipts.

Steps 2 to 4, taken on a run that is committed already, repair it.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from qrff_dask import limits
from qrff_dask.aliases import Argument, Json
from qrff_dask.data.checks import clean_block
from qrff_dask.data.dataset import Dataset
from qrff_dask.data.digests import digest
from qrff_dask.data.labels import (
    find_labels,
    label_indices,
    label_totals,
    require_plain,
    require_present,
)
from qrff_dask.engine.events import Stage
from qrff_dask.engine.graph import share_value
from qrff_dask.engine.rows import Rows, graph_over, lazy_slices
from qrff_dask.errors import InputError
from qrff_dask.maps.coder import Coder
from qrff_dask.native.hashing import Matrix
from qrff_dask.native.tiles import scratch, tile_slices
from qrff_dask.native.warps import Warps
from qrff_dask.store.format.documents import digest_bytes
from qrff_dask.store.format.manifest import Manifest, Run, StoreMismatchError, TargetFormat
from qrff_dask.store.format.ownership import RECEIPTS, own_keys, remove_own
from qrff_dask.store.format.shards import DamagedShardError, Shard, shards_with_receipts
from qrff_dask.store.location.base import Location
from qrff_dask.store.read.reader import StoreReader
from qrff_dask.store.write.activity import publishing_progress

_PART_BYTES = 2**21  # A shard is encoded in parts of this size, each while the last is written.
_BOOLEANS = np.array([False, True])
_TEXT_KINDS = "UOT"  # These are NumPy's kinds of dtype that can hold text.

_Digests = tuple[str, str]
"""The digest of a shard's input, and its receipt's seal, which is empty if it must be rewritten."""


@dataclass(frozen=True)
class RunInput:
    """The rows that a run writes, and the format in which their targets are stored."""

    X: Rows
    y: Rows | None
    targets: TargetFormat | None

    def as_run(self, manifest: Manifest, start: int) -> Run:
        """Return the run that writes these rows from row `start` of the store."""
        stop = start + len(self.X)
        labels = self.targets and self.targets.labels
        return Run(digest(manifest.fingerprint, start, stop, labels), start, stop)


def begin_run(location: Location, manifest: Manifest, run: Run) -> Manifest:
    """Record `run` as pending, after removing the files of any other pending run."""
    abandoned = manifest.pending
    if abandoned == run:
        return manifest
    if abandoned:
        remove_own(location, [f"{RECEIPTS}/{abandoned.name}"])
        shards = (Shard(location, manifest, number) for number in manifest.shards(abandoned))
        unused = [shard for shard in shards if shard.first_row >= manifest.rows]
        keys = {shard.key(array) for shard in unused for array in manifest.arrays}
        location.remove(*keys.intersection(own_keys(location, manifest.arrays)))
        location.prune(*manifest.arrays)
    manifest = replace(manifest, pending=run)
    manifest.write(location)
    return manifest


def write_run(
    location: Location, manifest: Manifest, run: Run, data: RunInput, coder: Coder
) -> Manifest:
    """Write and commit a pending run, or repair a committed one. Return the new manifest."""
    is_repair = bool(run.seals)
    if not is_repair:
        manifest = replace(manifest, targets=data.targets)
    gaps = isinstance(coder.columns, Warps)
    writer = _RunWriter(location, manifest, run, n_columns=coder.columns.count, gaps=gaps)
    # During an overwrite `location` is the staging folder, but watchers look at the store itself.
    with publishing_progress(location.lease.home if location.lease else location):
        digests = _find_intact_shards(writer, data)
        if missing := [number for number in manifest.shards(run) if number not in digests]:
            sizes = {"bytes_written": coder.bytes_per_row, "float32_bytes": 4 * coder.n_components}
            shared_coder = share_value(coder)
            digests |= writer.map_shards("encode", _encode, data, missing, shared_coder, **sizes)

    inputs, seals = zip(*(digests[number] for number in manifest.shards(run)), strict=True)
    sealed = replace(run, inputs=digest(inputs), seals="".join(seals))
    if is_repair:
        manifest = replace(manifest, runs=tuple(sealed if r == run else r for r in manifest.runs))
    else:
        manifest = replace(manifest, runs=(*manifest.runs, sealed), pending=None)
    for key, document in manifest.array_documents().items():
        if location.get(key) != document:
            location.put(key, document)
    if sealed != run:
        manifest.write(location)
    return manifest


@dataclass(frozen=True)
class _RunWriter:
    """What every task of a run needs. Its manifest already has the format of the run's targets."""

    location: Location
    manifest: Manifest
    run: Run
    n_columns: int
    gaps: bool

    def map_shards(
        self,
        stage_name: str,
        task: Callable[..., _Digests],
        data: RunInput,
        shards: list[int],
        *arguments: Argument,
        **metrics_per_row: float,
    ) -> dict[int, _Digests]:
        """Compute `task(self, number, X, y, *arguments)` on each shard's rows of the input."""
        graph = graph_over(data.X, data.y)
        shared, tasks, n_rows = share_value(self), [], 0
        for number in shards:
            start, stop = self.manifest.rows_in_shard(self.run, number)
            X, y = lazy_slices(start - self.run.start, stop - self.run.start, data.X, data.y)
            tasks.append(graph.add(task, shared, number, X, y, *arguments, count=stop - start))
            n_rows += stop - start
        with Stage(stage_name, n_rows) as stage:
            stage.per_row = metrics_per_row
            return dict(zip(shards, graph.compute(tasks, stage), strict=True))

    def prepare(
        self, number: int, X: Matrix, y: np.ndarray
    ) -> tuple[Matrix, list[np.ndarray], str]:
        """Return a shard's validated rows, a list of any targets as stored, and their digest."""
        first_row = self.manifest.rows_in_shard(self.run, number)[0] - self.run.start
        X, stored = clean_block(X, first_row, self.n_columns, self.gaps), self.manifest.targets
        targets = [_convert_targets(y, first_row, stored)] if stored else []
        arrays = [X]
        if not isinstance(X, np.ndarray):
            arrays = [X.data, X.indices.astype("<i8"), X.indptr.astype("<i8")]
        return X, targets, digest(*arrays, *targets)


def _find_intact_shards(writer: _RunWriter, data: RunInput) -> dict[int, _Digests]:
    """Return the digests of each shard that need not be written again."""
    location, manifest, run = writer.location, writer.manifest, writer.run
    with_receipts = shards_with_receipts(location, run)
    numbers = [number for number in manifest.shards(run) if run.seals or number in with_receipts]
    found = writer.map_shards("check", _check, data, numbers) if numbers else {}
    # Receipts may be lost, but the root still knows the digest of a committed run's whole input.
    if run.seals and digest([input_digest for input_digest, _ in found.values()]) != run.inputs:
        raise StoreMismatchError.from_difference(location.url, "the values differ")
    return {number: (input_digest, seal) for number, (input_digest, seal) in found.items() if seal}


def _check(writer: _RunWriter, number: int, X: Matrix, y: np.ndarray) -> _Digests:
    """Compare a shard's receipt with the input, and its bytes with the receipt."""
    location, manifest, run = writer.location, writer.manifest, writer.run
    _, _, input_digest = writer.prepare(number, X, y)
    shard, (start, stop) = Shard(location, manifest, number), manifest.rows_in_shard(run, number)
    receipt_range = shard.receipt_range(run)
    text = location.get(receipt_range.key, receipt_range.size)
    try:
        if shard.parse_receipt(run, text)["input"] != input_digest:
            # An append that was never committed is no part of the store, so it may be replaced.
            if run.start and not run.seals:
                return input_digest, ""
            difference = f"the values in rows {start:,} to {stop - 1:,} differ"
            raise StoreMismatchError.from_difference(location.url, difference)
        # Other runs' rows in this shard are not checked, since they could not be repaired here.
        for array in manifest.arrays:
            StoreReader(location, manifest, only_run=run).rows(array, start, stop)
    except DamagedShardError:
        return input_digest, ""
    return input_digest, digest_bytes(text or b"")


def _encode(writer: _RunWriter, number: int, X: Matrix, y: np.ndarray, coder: Coder) -> _Digests:
    """Encode a shard's rows, and write them with their targets and their receipt."""
    manifest, width = writer.manifest, coder.bytes_per_row
    X, targets, input_digest = writer.prepare(number, X, y)
    first_row, _ = manifest.rows_in_shard(writer.run, number)
    part_rows = max(1, _PART_BYTES // manifest.chunk_bytes("codes")) * manifest.chunk_rows

    def codes() -> Iterator[np.ndarray]:
        n = X.shape[0]
        out = scratch("shard", -(-n * width // 4)).view(np.uint8)[: n * width].reshape(n, width)
        for rows in tile_slices(first_row, n, part_rows):
            yield coder.encode_clean(X[rows], first_row + rows.start, out[rows])

    arrays: dict[str, Iterable[np.ndarray]] = {"codes": codes()}
    if targets:
        arrays["targets"] = targets
    shard = Shard(writer.location, manifest, number)
    return input_digest, shard.write(writer.run, arrays, input_digest)


def target_format(data: Dataset, stored: TargetFormat | None = None) -> TargetFormat | None:
    """Return how to store any y: numbers as they are, and text as positions in a list of labels.

    For an append, `stored` is the store's format, which can gain labels but not otherwise change.
    """
    if (y := data.y) is None:
        return None
    if y.dtype.kind not in "biuf" + _TEXT_KINDS:
        raise InputError(f"y must hold numbers or text, got {y.dtype}. Convert it first.")
    dtype, tail, labels, distinct = y.dtype.name, list(y.row_shape), None, []
    if y.dtype.kind in _TEXT_KINDS:
        distinct = list(label_totals(y).index if data.labels is None else data.labels)
    if stored and stored.tail == tail and _are_same_booleans(y.dtype, distinct, stored):
        return stored
    if y.dtype.kind in _TEXT_KINDS:
        require_plain(distinct)
        if isinstance(distinct[0], str):
            labels = list(dict.fromkeys([*((stored and stored.labels) or ()), *map(str, distinct)]))
            limits.within("distinct labels", len(labels), limits.CLASSES, "Merge the rare ones.")
        dtype = "int32" if labels else np.array(distinct).dtype.name
    needed = TargetFormat(dtype, tail, labels)
    if stored is None:
        return needed
    if stored.tail != tail or bool(stored.labels) != bool(labels):
        raise InputError(
            f"The store's targets are {_describe_format(stored)}, but y is "
            f"{_describe_format(needed)}. Append targets of the same kind."
        )
    return TargetFormat(stored.dtype, tail, labels)


def _are_same_booleans(dtype: np.dtype, distinct: list[Json], stored: TargetFormat) -> bool:
    """Return whether one side has booleans, and the other the words that a table makes of them."""
    if stored.labels and dtype.kind == "b":
        return bool((find_labels(_BOOLEANS, stored.labels) >= 0).all())
    if stored.dtype == "bool" and dtype.kind in _TEXT_KINDS:
        return bool((find_labels(np.array(distinct, object), _BOOLEANS) >= 0).all())
    return False


def _describe_format(targets: TargetFormat) -> str:
    return f"{'text' if targets.labels else 'numbers'} with rows of shape {tuple(targets.tail)}"


def _convert_targets(y: np.ndarray, first_row: int, targets: TargetFormat) -> np.ndarray:
    """Return a block of y as it is stored, and refuse any value that this would change."""
    require_present(y, first_row)
    dtype = np.dtype(targets.dtype).newbyteorder("<")
    if targets.labels:
        return label_indices(y, targets.labels, first_row).astype(dtype)
    if dtype.kind == "b" and y.dtype.kind in _TEXT_KINDS:
        return label_indices(y, _BOOLEANS, first_row).astype(dtype)
    with np.errstate(all="ignore"):
        converted = y.astype(dtype)
    if (changed := np.argwhere(converted != y)).size:
        raise InputError(
            f"y has {y[tuple(changed[0])]} at row {first_row + changed[0, 0]}, which the store's "
            f"{targets.dtype} targets cannot hold. Convert y, or write a store with wider targets."
        )
    return converted
