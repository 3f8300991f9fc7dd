"""`write_codes`, which starts a store, resumes it or replaces it."""

from functools import partial

import numpy as np

from qrff_dask.aliases import Data, PathLike, StorageOptions, Values
from qrff_dask.data.dataset import take_data
from qrff_dask.encoders.base import Encoder, Recipe, adopt
from qrff_dask.encoders.choice import checked_encoder, recipe_of
from qrff_dask.engine.jobs import job
from qrff_dask.engine.rows import Rows, block_height
from qrff_dask.engine.scheduler import resources
from qrff_dask.errors import StoreError, flag
from qrff_dask.maps.feature_map import LEARNED, FeatureMap
from qrff_dask.store.format.documents import CODES, ROOT, read_kind, write_group
from qrff_dask.store.format.manifest import Manifest, StoreMismatchError
from qrff_dask.store.format.ownership import RECEIPTS, require_ours
from qrff_dask.store.handle import CodeStore, load_map
from qrff_dask.store.location import Location, locate
from qrff_dask.store.write.learning import LearningInStore
from qrff_dask.store.write.lease import write_lease
from qrff_dask.store.write.replacing import replace_store, staging_locations
from qrff_dask.store.write.writer import RunInput, begin_run, target_format, write_run

_MAX_CHUNK_BYTES = 2**17
_MAX_CHUNK_ROWS = 256


@job()
def write_codes(
    X: Data,
    path: PathLike,
    *,
    encoder: Encoder | None = None,
    y: Values = None,
    overwrite: bool = False,
    storage_options: StorageOptions | None = None,
) -> CodeStore:
    """Encode rows into a Zarr store, or resume doing so.

    If the store exists, only its missing or damaged shards are written, and other input or
    settings are refused.

    Parameters
    ----------
    X : array, frame or table
        The rows, in memory or lazy.
    path : str or path-like
        A folder or a URL, taken literally. It must be vacant or hold a store.
    encoder : QuantizedRFF or LearnedRFF, optional
        One that is not fitted is fitted to X. The default is `QuantizedRFF()`.
    y : array-like, optional
        The targets, numbers or text. A table brings its own.
    overwrite : bool, default=False
        Replace a store. The old one stays until the new one is complete, and any other files in
        its folder are kept.
    storage_options : dict, optional
        For fsspec, such as S3's keys and endpoint. They are never saved.

    Returns
    -------
    CodeStore
        The complete store.

    Examples
    --------
    >>> import numpy as np, qrff_dask as qd
    >>> X = np.random.default_rng(0).normal(size=(100, 3))
    >>> store = qd.write_codes(X, "written.zarr", encoder=qd.QuantizedRFF(64), y=X[:, 0] > 0)
    >>> store.features().shape
    (100, 64)
    """
    location, encoder = locate(path, storage_options), checked_encoder(encoder)
    flag("overwrite", overwrite)
    marked = require_ours(location, CODES)
    learning = LearningInStore(location)
    recipe = recipe_of(encoder).saving_to(learning)
    candidates = staging_locations(location) if overwrite else [location]
    replacing = overwrite and (marked or any(map(read_kind, candidates)))
    # A rerun may reuse the first attempt's map, which can be costly or impossible to fit again.
    earlier = None if recipe.fitted else next(filter(None, map(_map_at, candidates)), None)

    def write_from(rows: Data) -> FeatureMap:
        data = take_data(rows, y, layout=recipe.layout)
        targets = target_format(data)  # Targets that cannot be stored are refused before any fit.
        fitted = recipe.fitted or recipe.fit([data], earlier)
        batch = RunInput(fitted.layout.rows_of(data), data.y, targets)
        write = partial(_write, batch, fitted, recipe)
        with write_lease(location, CODES) as held:
            return replace_store(held, write, bool(batch.y)) if replacing else write(held)

    try:
        fitted = write_from(X)
    except StoreMismatchError:
        from qrff_dask.compat.readings import resume_as_first_read  # This imports all the readers.

        resumed = resume_as_first_read(X, write_from, location.url, _map_at(location))
        if resumed is None:
            raise
        fitted = resumed
    if recipe.learns:
        learning.discard()
    if not recipe.fitted:
        adopt(encoder, fitted)
    return CodeStore(location)


def shard_layout(rows: Rows, bytes_per_row: int) -> tuple[int, int]:
    """Return the heights of a shard, which one task encodes, and of a chunk, which SGD draws."""
    shard_rows = block_height(rows.row_bytes + bytes_per_row, resources().block_bytes)
    chunk_rows = min(shard_rows, _MAX_CHUNK_ROWS, block_height(bytes_per_row, _MAX_CHUNK_BYTES))
    return shard_rows, chunk_rows


def _write(batch: RunInput, fitted: FeatureMap, recipe: Recipe, location: Location) -> FeatureMap:
    """Start or resume a store whose lease is held, and return the map that the store has."""
    if location.size(ROOT) is not None:
        manifest = Manifest.read(location)
        fitted = _require_same(location, manifest, batch, fitted, recipe)
        if not _map_at(location):
            write_group(location, "encoder", fitted.state)
    elif location.names(RECEIPTS):
        raise StoreMismatchError.from_difference(location.url, "or else its zarr.json is lost")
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
        manifest = begin_run(location, manifest, batch.as_run(manifest, 0))
    run = manifest.runs[0] if manifest.runs else batch.as_run(manifest, 0)
    write_run(location, manifest, run, batch, fitted.coder)
    return fitted


def _require_same(
    location: Location, manifest: Manifest, batch: RunInput, fitted: FeatureMap, recipe: Recipe
) -> FeatureMap:
    """Check that a rerun has the store's rows, settings and targets, and return the map to use."""
    first = manifest.runs[0] if manifest.runs else manifest.pending
    if first is None or first.stop != len(batch.X):
        rows = first.stop if first else 0
        raise StoreMismatchError.from_difference(
            location.url, f"it took {rows:,} rows, and X has {len(batch.X):,}"
        )
    if manifest.fingerprint != fitted.fingerprint:
        stored = load_map(location, manifest)
        if difference := _difference(stored, fitted, recipe):
            raise StoreMismatchError.from_difference(location.url, difference)
        # The same settings gave other random draws, as they do without a fixed seed or with
        # another version of NumPy.
        fitted = stored
    kinds = [t and (t.dtype, t.tail) for t in (manifest.targets, batch.targets)]
    if kinds[0] != kinds[1] or batch.as_run(manifest, 0).name != first.name:
        raise StoreMismatchError.from_difference(location.url, "the targets differ")
    return fitted


def _difference(stored: FeatureMap, wanted: FeatureMap, recipe: Recipe) -> str | None:
    """Return in words how the stored map differs from the wanted one, apart from its draws."""
    if difference := recipe.difference(stored):
        return difference
    if stored.kind == LEARNED:
        return "its encoder was learned from other rows or targets"
    (a, b), settings = (stored.state, wanted.state), stored.settings
    same = stored.layout.count == wanted.layout.count
    same = same and np.allclose(a["center"], b["center"], 1e-13, 1e-15)
    # The scale from the median rule depends on the seed, so only the centre can then be compared.
    if same and settings["gamma"] != "median":
        same = np.allclose(a["scale"], b["scale"], 1e-12, 0)
    if not same:
        return "its encoder was fitted to other values"
    return "its encoder is another" if recipe.fitted or settings["kernel"] == "custom" else None


def _map_at(location: Location) -> FeatureMap | None:
    """Return the map of the store at a location, or None if it is absent or damaged."""
    try:
        return load_map(location, Manifest.read(location))
    except StoreError:
        return None
