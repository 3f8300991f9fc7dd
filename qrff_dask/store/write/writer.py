"""One run of writing: find what is already there, encode the rest, and commit."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from qrff_dask.aliases import Argument
from qrff_dask.data.checks import clean_block
from qrff_dask.data.digests import digest
from qrff_dask.engine.events import Stage
from qrff_dask.engine.rows import Rows, graph_over, pieces
from qrff_dask.engine.scheduler import share
from qrff_dask.maps.coder import Coder
from qrff_dask.native.hashing import Matrix
from qrff_dask.native.tiles import aligned_rows, scratch
from qrff_dask.store.format.manifest import Manifest, Mismatch, Run, Targets
from qrff_dask.store.format.owned import RECEIPTS, keys_like, remove_from, store_keys
from qrff_dask.store.format.receipts import Damage, read_receipt
from qrff_dask.store.format.shards import shard_key, write_shard
from qrff_dask.store.format.targets import stored_targets
from qrff_dask.store.location.base import Location, Result
from qrff_dask.store.location.durable import PART_BYTES
from qrff_dask.store.read.reader import Reader
from qrff_dask.store.write.activity import publishing


@dataclass(frozen=True)
class Batch:
    """Counted rows to write, and how their targets are stored."""

    X: Rows
    y: Rows | None
    targets: Targets | None

    def run(self, manifest: Manifest, start: int) -> Run:
        """Named by what it writes, so that the same call finds its own receipts again."""
        stop = start + len(self.X)
        labels = self.targets and self.targets.labels
        return Run(digest(manifest.fingerprint, start, stop, labels), start, stop)


@dataclass(frozen=True)
class _Job:
    """What every task of a run needs. Its manifest already has the run's targets."""

    location: Location
    manifest: Manifest
    run: Run
    n_columns: int

    def prepare(
        self, shard: int, X: Matrix, y: np.ndarray
    ) -> tuple[Matrix, dict[str, np.ndarray], str]:
        """The checked block, its stored targets and their digest."""
        first = self.manifest.span(self.run, shard)[0] - self.run.start
        X, arrays = clean_block(X, first, self.n_columns), {}
        if self.manifest.targets:
            arrays["targets"] = stored_targets(y, first, self.manifest.targets)
        parts = [X]
        if not isinstance(X, np.ndarray):
            parts = [X.data, X.indices.astype("<i8"), X.indptr.astype("<i8")]
        return X, arrays, digest(*parts, *arrays.values())


def write_run(
    location: Location, manifest: Manifest, run: Run, batch: Batch, coder: Coder
) -> Manifest:
    """Write the pending `run`, or repair a committed one. Returns the new manifest."""
    repairing = bool(run.seals)
    if not repairing:
        manifest = dataclasses.replace(manifest, targets=batch.targets)
    job = _Job(location=location, manifest=manifest, run=run, n_columns=coder.columns.count)
    with publishing(location.lease.home if location.lease else location):
        results = _sound_shards(job, batch)
        todo = [shard for shard in manifest.shards(run) if shard not in results]
        if todo:
            sizes = {"bytes_written": coder.bytes_per_row, "float32_bytes": 4 * coder.n_components}
            results |= _for_shards("encode", _encode, job, batch, todo, share(coder), **sizes)

    inputs, seals = zip(*(results[shard] for shard in manifest.shards(run)), strict=True)
    done = dataclasses.replace(run, inputs=digest(inputs), seals="".join(seals))
    if repairing:
        runs = tuple(done if other == run else other for other in manifest.runs)
        manifest = dataclasses.replace(manifest, runs=runs)
    else:
        manifest = dataclasses.replace(manifest, runs=(*manifest.runs, done), pending=None)
    for key, document in manifest.array_documents().items():
        if location.get(key) != document:
            location.put(key, document)
    if done != run:
        manifest.write(location)
    return manifest


def _sound_shards(job: _Job, batch: Batch) -> dict[int, tuple[str, str]]:
    """The input digest and seal of each shard that need not be written again.

    All are compared with the input before anything is written, so two inputs never mix.
    """
    location, run = job.location, job.run
    present = set(location.names(f"{RECEIPTS}/{run.name}"))
    shards = [s for s in job.manifest.shards(run) if run.seals or f"{s}.json" in present]
    found = _for_shards("check", _inspect, job, batch, shards) if shards else {}
    differing = [shard for shard, (now, then, _) in found.items() if then not in (None, now)]
    # An append that was never committed is no part of the store, and may simply be replaced.
    if differing and (run.seals or not run.start):
        start, stop = job.manifest.span(run, differing[0])
        raise Mismatch.of(location.url, f"the values in rows {start:,} to {stop - 1:,} differ")
    if run.seals and digest([now for now, _, _ in found.values()]) != run.inputs:
        raise Mismatch.of(location.url, "the values differ")
    return {
        shard: (now, seal) for shard, (now, then, seal) in found.items() if seal and now == then
    }


def _for_shards(
    name: str,
    function: Callable[..., Result],
    job: _Job,
    batch: Batch,
    shards: list[int],
    *more: Argument,
    **sizes: float,
) -> dict[int, Result]:
    graph = graph_over(batch.X, batch.y)
    shared, tasks, total = share(job), [], 0
    for shard in shards:
        a, b = (row - job.run.start for row in job.manifest.span(job.run, shard))
        own = pieces(a, b, batch.X, batch.y)
        tasks.append(graph.add(function, shared, shard, *own, *more, count=b - a))
        total += b - a
    with Stage(name, total) as stage:
        stage.per_row = sizes
        return dict(zip(shards, graph.compute(tasks, stage), strict=True))


def _inspect(job: _Job, shard: int, X: Matrix, y: np.ndarray) -> tuple[str, str | None, str | None]:
    """The digest of the input now and when it was written, and the seal if the shard is sound."""
    now, then = job.prepare(shard, X, y)[2], None
    location, manifest = job.location, job.manifest
    try:
        receipt, seal = read_receipt(location, manifest, job.run, shard)
        then = receipt["input"]
        # Judged by this run's receipt alone, since only this run's rows can be mended here.
        reader = Reader(location, manifest, only=job.run)
        for array in manifest.arrays:
            reader.rows(array, *manifest.span(job.run, shard))
    except Damage:
        return now, then, None
    return now, then, seal


def _encode(job: _Job, shard: int, X: Matrix, y: np.ndarray, coder: Coder) -> tuple[str, str]:
    X, arrays, input_digest = job.prepare(shard, X, y)
    first, chunk = job.manifest.span(job.run, shard)[0], job.manifest.chunk_rows
    height = max(1, PART_BYTES // (chunk * coder.bytes_per_row)) * chunk

    def codes() -> Iterator[np.ndarray]:
        n, width = X.shape[0], coder.bytes_per_row
        out = scratch("shard", -(-n * width // 4)).view(np.uint8)[: n * width].reshape(n, width)
        for rows in aligned_rows(first, n, height):
            yield coder.encode_clean(X[rows], first + rows.start, out[rows])

    parts: dict[str, Iterable[np.ndarray]] = {"codes": codes()}
    parts |= {name: [array] for name, array in arrays.items()}
    return input_digest, write_shard(
        job.location, job.manifest, job.run, shard, parts, input_digest
    )


def begin_run(location: Location, manifest: Manifest, run: Run) -> Manifest:
    """Record `run` as pending, after clearing away any other that was abandoned."""
    abandoned = manifest.pending
    if abandoned == run:
        return manifest
    if abandoned:
        folder = f"{RECEIPTS}/{abandoned.name}"
        remove_from(location, [folder], keys_like(location, folder, r"\d+\.json"))
        unused = (s for s in manifest.shards(abandoned) if s * manifest.shard_rows >= manifest.rows)
        keys = {shard_key(manifest, array, shard) for shard in unused for array in manifest.arrays}
        there = keys.intersection(store_keys(location, manifest.arrays))
        remove_from(location, manifest.arrays, there)
    manifest = dataclasses.replace(manifest, pending=run)
    manifest.write(location)
    return manifest
