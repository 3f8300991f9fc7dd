"""Writing predictions to CSV, Parquet or Zarr, a few blocks at a time."""

import csv
import io
import os
import re
from collections.abc import Callable, Iterator
from typing import IO, TYPE_CHECKING, TypeAlias, cast

import dask.array
import dask.threaded
import fsspec
import numpy as np

import qrff_dask as qd
from qrff_dask.aliases import Array, Data
from qrff_dask.cli.flags import Flags
from qrff_dask.engine.events import Stage
from qrff_dask.engine.scheduler import current_scheduler, resources
from qrff_dask.errors import InputError
from qrff_dask.estimators.saved import SavedPredictor
from qrff_dask.io.table import text_columns
from qrff_dask.maps.feature_map import map_of
from qrff_dask.store.export import RESULT_ATTRIBUTES, replacing_file, replacing_zarr

if TYPE_CHECKING:
    import zarr.abc.store

_Batch: TypeAlias = dict[str, np.ndarray]
"""Consecutive rows of the output, as an array for each column."""

_BLOCKS_PER_THREAD = 4
_ZARR_CHUNK_ROWS = 2**18
# A column may have any name, so characters that Zarr forbids are escaped as they are in URLs.
_NOT_IN_ARRAY_NAMES = re.compile(r"[/\\%]|^\.|^_(?=_)|^z(?=arr\.json$)")
# A spreadsheet would run text that starts like this as a formula. Signed numbers are exempt.
_FORMULA = re.compile(r"\s*[=+\-@](?!(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$).|[\t\r]", re.DOTALL)


def check_output(flags: Flags) -> None:
    """Refuse an output path that has an unknown format or would overwrite an input."""
    path = flags.output
    if not path.rstrip("/").lower().endswith((".csv", ".parquet", ".zarr")):
        raise InputError(f"The output's name must end in .csv, .parquet or .zarr, got {path!r}.")
    for name in flags.inputs:
        options = flags.storage_options if "://" in name else {}
        files, _, found = fsspec.get_fs_token_paths(name, storage_options=options)
        same_url = path in map(files.unstrip_protocol, found)
        if same_url or os.path.realpath(path) in map(os.path.realpath, found):
            raise InputError(f"{path} is also an input. Write the predictions somewhere else.")


def write_predictions(model: SavedPredictor, data: Data, flags: Flags) -> None:
    """Write the predictions, after any columns that are kept and before any others asked for."""
    path, options = flags.output, flags.storage_options
    schema, classes = map_of(model).schema, model.classes
    format_labels = schema.format_labels if schema and classes is not None else np.asarray
    if flags.deviations:
        ridge = cast(qd.KernelRidge, qd.load_model(flags.model, storage_options=options))
        mean, deviation = ridge.predict(data, return_std=True)
        columns = _columns("prediction", mean) | _columns("deviation", deviation)
    else:
        columns = _columns("prediction", model.predict(data))
    chunk_sizes = next(iter(columns.values())).chunks[0]  # All columns must be chunked alike.
    if flags.probabilities and classes is not None:
        lazy = dask.array.asarray(model.probabilities(data)).rechunk({0: chunk_sizes})
        for i, label in enumerate(format_labels(classes)):
            columns[f"probability_{label}"] = lazy[:, i]
    if flags.keep:
        names, cells = text_columns(data, flags.keep)
        for name in columns.keys() & set(names):
            raise InputError(
                f"--keep {name} would clash with the output's own column of that name. Rename it "
                "in the input, or keep an id and join on that."
            )
        cells = cells.rechunk({0: chunk_sizes})
        columns = {name: cells[:, i] for i, name in enumerate(names)} | columns

    batches = _batches(columns, chunk_sizes, None if classes is None else format_labels)
    kind = path.rstrip("/").rpartition(".")[2].lower()
    if kind == "zarr":
        with replacing_zarr(path, options) as store:
            _write_zarr(store, batches, len(data))
    else:
        with replacing_file(path, options) as file:
            (_write_csv if kind == "csv" else _write_parquet)(file, batches)


def _columns(name: str, values: Array) -> dict[str, dask.array.Array]:
    """Return one column, or a numbered column for each target if there are several."""
    lazy = dask.array.asarray(values)
    if lazy.ndim == 1:
        return {name: lazy}
    return {f"{name}_{i}": lazy[:, i] for i in range(lazy.shape[1])}


def _batches(
    columns: dict[str, dask.array.Array], sizes: tuple[int, ...], format_labels: Callable | None
) -> Iterator[_Batch]:
    """Compute a few chunks at a time, so that memory does not grow with the rows."""
    step = _BLOCKS_PER_THREAD * resources().threads
    # Without a scheduler, Dask would import `distributed` only to look for a client.
    scheduler = current_scheduler() or dask.threaded.get
    with Stage("predict", sum(sizes)) as stage:
        for start in range(0, len(sizes), step):
            lazy = {name: column.blocks[start : start + step] for name, column in columns.items()}
            (batch,) = dask.compute(lazy, scheduler=scheduler)
            if format_labels:
                batch["prediction"] = format_labels(batch["prediction"])
            yield batch
            stage.advance(sum(sizes[start : start + step]))


def _escape_formula(value: object) -> object:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value


def _write_csv(file: IO[bytes], batches: Iterator[_Batch]) -> None:
    for number, batch in enumerate(batches):
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        if not number:
            writer.writerow(map(_escape_formula, batch))
        cells = (
            map(_escape_formula, values.tolist()) if values.dtype.kind in "OU" else values.tolist()
            for values in batch.values()
        )
        writer.writerows(zip(*cells, strict=True))
        file.write(text.getvalue().encode())


def _write_parquet(file: IO[bytes], batches: Iterator[_Batch]) -> None:
    import pyarrow.parquet

    first = pyarrow.table(next(batches))
    with pyarrow.parquet.ParquetWriter(file, first.schema) as writer:
        writer.write_table(first)
        for batch in batches:
            writer.write_table(pyarrow.table(batch))


def _write_zarr(store: "zarr.abc.store.Store", batches: Iterator[_Batch], n_rows: int) -> None:
    import zarr

    group, start = zarr.create_group(store, attributes=RESULT_ATTRIBUTES), 0
    arrays: list[zarr.Array] = []
    for batch in batches:
        arrays = arrays or [
            group.create_array(
                _NOT_IN_ARRAY_NAMES.sub(lambda found: f"%{ord(found[0]):02X}", name),
                shape=(n_rows,),
                dtype=str if values.dtype.kind in "OU" else values.dtype,
                chunks=(min(n_rows, _ZARR_CHUNK_ROWS),),
                dimension_names=("row",),
            )
            for name, values in batch.items()
        ]
        for array, values in zip(arrays, batch.values(), strict=True):
            array[start : start + len(values)] = values
        start += len(values)
