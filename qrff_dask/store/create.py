"""`write_codes`: start a store, resume it, or replace it."""

from typing import Any

import numpy as np

from qrff_dask.encoders.base import Encoder, Recipe, adopt
from qrff_dask.encoders.choice import checked_encoder, recipe_of
from qrff_dask.engine.events import job
from qrff_dask.engine.rows import Rows, block_height
from qrff_dask.engine.scheduler import resources
from qrff_dask.errors import StoreError, flag
from qrff_dask.feature_map import FeatureMap
from qrff_dask.intake import take_data
from qrff_dask.store.documents import CODES, kind_at, require_ours, write_group
from qrff_dask.store.handle import CodeStore, load_map, read_batch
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
    encoder: Encoder | None = None,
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
    recipe = recipe_of(encoder)
    data = take_data(X, y, layout=recipe.layout)
    batch, staging = read_batch(data), location.sibling(REPLACEMENT)
    # Learning is costly, so a rerun is offered the map that the first attempt stored.
    earlier = _map_at(staging if overwrite else location) if recipe.supervised else None
    fitted = recipe.fitted or recipe.fit([data], earlier)

    if overwrite and (kind_at(location) or kind_at(staging) == CODES):
        with writing(location, CODES):
            try:
                fitted = _write(staging, batch, fitted, recipe)
            except Mismatch:  # Left by an earlier attempt to replace the store with something else.
                discard(staging)
                fitted = _write(staging, batch, fitted, recipe)
            location.take_over(staging)
            discard(staging)
    else:
        fitted = _write(location, batch, fitted, recipe)
    if not recipe.fitted:
        adopt(encoder, fitted)
    return CodeStore(location)


def shard_layout(rows: Rows, bytes_per_row: int) -> tuple[int, int]:
    """The rows of a shard, which one task encodes, and of a chunk, which training draws."""
    shard_rows = block_height(rows.row_bytes + bytes_per_row, resources().block_bytes)
    return shard_rows, min(shard_rows, 256, block_height(bytes_per_row, _CHUNK_BYTES))


def _write(location: Location, batch: Batch, fitted: FeatureMap, recipe: Recipe) -> FeatureMap:
    """Returns the map that the store holds."""
    with writing(location, CODES) as lease:
        if location.size("zarr.json") is not None:
            manifest = Manifest.read(location)
            fitted = _require_same(location, manifest, batch, fitted, recipe)
            if not _map_at(location):
                write_group(location, "encoder", fitted.state)
        elif location.names("ledger/receipts"):
            raise Mismatch.of(location.url, "or else its zarr.json is lost")
        else:
            shard_rows, chunk_rows = shard_layout(batch.X, fitted.coder.bytes_per_row)
            manifest = Manifest(
                bytes_per_row=fitted.coder.bytes_per_row,
                chunk_rows=chunk_rows,
                shard_rows=shard_rows,
                fingerprint=fitted.fingerprint,
                encoder=write_group(location, "encoder", fitted.state),
                targets=batch.targets,
                format_version=fitted.format_version,
            )
            manifest = begin_run(lease, manifest, batch.run(manifest, 0))
        run = manifest.runs[0] if manifest.runs else batch.run(manifest, 0)
        write_run(lease, manifest, run, batch, fitted.coder)
    return fitted


def _require_same(
    location: Location, manifest: Manifest, batch: Batch, fitted: FeatureMap, recipe: Recipe
) -> FeatureMap:
    first = manifest.runs[0] if manifest.runs else manifest.pending
    if first is None or first.stop != len(batch.X):
        rows = first.stop if first else 0
        raise Mismatch.of(location.url, f"it took {rows:,} rows, and X has {len(batch.X):,}")
    if manifest.fingerprint != fitted.fingerprint:
        stored = load_map(location, manifest)
        if difference := _difference(stored, fitted, recipe):
            raise Mismatch.of(location.url, difference)
        # The same recipe gave other draws: no fixed seed, or another release of NumPy.
        fitted = stored
    kinds = [t and (t.dtype, t.tail) for t in (manifest.targets, batch.targets)]
    if kinds[0] != kinds[1] or batch.run(manifest, 0).name != first.name:
        raise Mismatch.of(location.url, "the targets differ")
    return fitted


def _difference(stored: FeatureMap, wanted: FeatureMap, recipe: Recipe) -> str | None:
    if difference := recipe.difference(stored):
        return difference
    if recipe.supervised:
        return "its encoder was learned from other rows"
    (a, b), settings = (stored.state, wanted.state), stored.settings
    same = stored.layout.count == wanted.layout.count
    same = same and np.allclose(a["center"], b["center"], 1e-13, 1e-15)
    # The median rule's sample follows the seed, so only its centre can be compared.
    if not same or not (
        settings["gamma"] == "median" or np.allclose(a["scale"], b["scale"], 1e-12, 0)
    ):
        return "its encoder was fitted to other values"
    return "its encoder is another" if recipe.fitted or settings["kernel"] == "custom" else None


def _map_at(location: Location) -> FeatureMap | None:
    """The store's map, if there is one and it is sound."""
    try:
        return load_map(location, Manifest.read(location))
    except StoreError:
        return None


def discard(location: Location) -> None:
    """Remove a store so that, if this is cut short, what is left is still known as ours."""
    location.remove("ledger/receipts")
    location.remove("zarr.json")
    for name in set(location.names()) - {"ledger"}:
        location.remove(name)
    location.remove()
