"""`write_codes`: start a store, resume it, or replace it."""

from typing import Any

import numpy as np
from sklearn.base import clone

from qrff_dask.encoder import QuantizedRFF, schema_of
from qrff_dask.engine.events import job
from qrff_dask.engine.rows import Rows, block_height
from qrff_dask.engine.scheduler import resources
from qrff_dask.errors import StoreError, flag
from qrff_dask.store.documents import CODES, kind_at, require_ours, write_group
from qrff_dask.store.handle import CodeStore, checked_encoder, load_encoder, read_batch
from qrff_dask.store.lease import writing
from qrff_dask.store.location import REPLACEMENT, Location, locate
from qrff_dask.store.manifest import Manifest
from qrff_dask.store.writer import Batch, Mismatch, begin_run, write_run

_CHUNK_BYTES = 2**17


@job()
def write_codes(
    X: Any,
    path: Any,
    *,
    encoder: QuantizedRFF | None = None,
    y: Any = None,
    overwrite: bool = False,
    storage_options: dict[str, Any] | None = None,
) -> CodeStore:
    """Encode the rows of X into a Zarr store at `path`, with their targets `y` if there are any.

    An unfitted `encoder` (by default `QuantizedRFF()`) is fitted to X. If the store exists, only
    its missing or damaged shards are written, and other input or settings are refused.
    `overwrite` replaces a store instead, and keeps the old one until the new one is complete.
    """
    location, encoder = locate(path, storage_options), checked_encoder(encoder)
    flag("overwrite", overwrite)
    require_ours(location, CODES)
    fitted = encoder if encoder.__sklearn_is_fitted__() else None
    encoder._quantizer()  # Wrong settings are refused before any row is read.
    batch = read_batch(X, y, fitted)
    refit = fitted is None
    if fitted is None:
        fitted = clone(encoder)._fit([batch.X], schema_of(X))

    staging = location.sibling(REPLACEMENT)
    if overwrite and (kind_at(location) or kind_at(staging) == CODES):
        with writing(location, CODES):
            try:
                _write(staging, batch, fitted, refit)
            except Mismatch:  # Left by an earlier attempt to replace the store with something else.
                discard(staging)
                _write(staging, batch, fitted, refit)
            location.take_over(staging)
            discard(staging)
    else:
        _write(location, batch, fitted, refit)
    if refit:
        encoder._adopt(fitted._state)
    return CodeStore(location)


def shard_layout(rows: Rows, bytes_per_row: int) -> tuple[int, int]:
    """The rows of a shard, which one task encodes, and of a chunk, which training draws."""
    shard_rows = block_height(rows.row_bytes + bytes_per_row, resources().block_bytes)
    return shard_rows, min(shard_rows, 256, block_height(bytes_per_row, _CHUNK_BYTES))


def _write(location: Location, batch: Batch, encoder: QuantizedRFF, refit: bool) -> None:
    with writing(location, CODES) as lease:
        if location.size("zarr.json") is not None:
            manifest = Manifest.read(location)
            _require_same(location, manifest, batch, encoder, refit)
            if not _encoder_is_sound(location, manifest):
                write_group(location, "encoder", encoder._state)
        elif location.names("ledger/receipts"):
            raise Mismatch.of(location.url, "or else its zarr.json is lost")
        else:
            shard_rows, chunk_rows = shard_layout(batch.X, encoder.bytes_per_row_)
            manifest = Manifest(
                encoder.bytes_per_row_,
                chunk_rows,
                shard_rows,
                encoder._fingerprint,
                write_group(location, "encoder", encoder._state),
                batch.targets,
            )
            manifest = begin_run(lease, manifest, batch.run(manifest, 0))
        run = manifest.runs[0] if manifest.runs else batch.run(manifest, 0)
        write_run(lease, manifest, run, batch, encoder._coder)


def _require_same(
    location: Location, manifest: Manifest, batch: Batch, encoder: QuantizedRFF, refit: bool
) -> None:
    first = manifest.runs[0] if manifest.runs else manifest.pending
    if first is None or first.stop != len(batch.X):
        rows = first.stop if first else 0
        raise Mismatch.of(location.url, f"it took {rows:,} rows, and X has {len(batch.X):,}")
    if manifest.fingerprint != encoder._fingerprint:
        stored = load_encoder(location, manifest)
        if difference := _difference(stored, encoder, refit):
            raise Mismatch.of(location.url, difference)
        # The same recipe gave other draws: no fixed seed, or another release of NumPy.
        encoder._adopt(stored._state)
    kinds = [t and (t.dtype, t.tail) for t in (manifest.targets, batch.targets)]
    if kinds[0] != kinds[1] or batch.run(manifest, 0).name != first.name:
        raise Mismatch.of(location.url, "the targets differ")


def _difference(stored: QuantizedRFF, wanted: QuantizedRFF, refit: bool) -> str | None:
    if difference := stored._difference(wanted):
        return difference
    a, b = stored._coder.columns, wanted._coder.columns
    same = a.center.shape == b.center.shape and np.allclose(a.center, b.center, 1e-13, 1e-15)
    # The median rule's sample follows the seed, so only its centre can be compared.
    if not same or (stored.gamma != "median" and not np.allclose(a.scale, b.scale, 1e-12, 0)):
        return "its encoder was fitted to other values"
    return "its encoder is another" if not refit or stored.kernel == "custom" else None


def _encoder_is_sound(location: Location, manifest: Manifest) -> bool:
    try:
        load_encoder(location, manifest)
    except StoreError:
        return False
    return True


def discard(location: Location) -> None:
    """Remove a store so that, if this is cut short, what is left is still known as ours."""
    location.remove("ledger/receipts")
    location.remove("zarr.json")
    for name in set(location.names()) - {"ledger"}:
        location.remove(name)
    location.remove()
