"""Writing predictions to CSV, Parquet or Zarr, a few blocks at a time."""

import csv
import io
import os
import re
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, BinaryIO, TypeAlias

import dask
import fsspec
import numpy as np

from qrff_dask.aliases import Data
from qrff_dask.cli.session import storage
from qrff_dask.engine.events import Stage
from qrff_dask.engine.scheduler import resources
from qrff_dask.errors import InputError
from qrff_dask.feature_map import map_of
from qrff_dask.learn.linear import LinearClassifier, LinearRegressor
from qrff_dask.store.export import MARK, replacing_file, replacing_zarr
from qrff_dask.tables.table import Table, spelt_columns

if TYPE_CHECKING:
    import dask.array
    import zarr.abc.store

Columns: TypeAlias = dict[str, np.ndarray]
LazyColumns: TypeAlias = "dict[str, dask.array.Array]"

_BLOCKS_A_THREAD = 4
_ZARR_CHUNK_ROWS = 2**18
# A column's name may be anything, and an array's may not.
_NOT_IN_ARRAY_NAMES = re.compile(r"[/\\%]|^\.|^_(?=_)|^z(?=arr\.json$)")
_FORMULA = re.compile(r"\s*[=+\-@](?!(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$).|[\t\r]", re.DOTALL)


def check_output(path: str, inputs: Sequence[str]) -> None:
    if not path.rstrip("/").lower().endswith((".csv", ".parquet", ".zarr")):
        raise InputError(f"The output's name must end in .csv, .parquet or .zarr, got {path!r}.")
    for name in inputs:
        files, _, found = fsspec.get_fs_token_paths(
            name, storage_options=storage() if "://" in name else {}
        )
        if path in map(files.unstrip_protocol, found) or os.path.realpath(path) in map(
            os.path.realpath, found
        ):
            raise InputError(f"{path} is also an input. Write the predictions somewhere else.")


class Predictions:
    """Lazy columns: those kept, `prediction`, and any `probability_<label>` or `deviation`."""

    def __init__(
        self,
        model: LinearClassifier | LinearRegressor,
        data: Data,
        *,
        keep: Sequence[str],
        probabilities: bool,
        deviations: bool,
    ) -> None:
        self._rows, schema = len(data), map_of(model).schema
        self._spell = schema.spell if schema and hasattr(model, "classes_") else np.asarray
        if deviations:
            both = model.predict(data, return_std=True)  # type: ignore[call-arg]
            outputs = dict(zip(("prediction", "deviation"), both, strict=True))
        else:
            outputs = {"prediction": model.predict(data)}
        own = {}
        for name, values in outputs.items():
            if values.ndim == 1:
                own[name] = values
            else:
                own |= {f"{name}_{i}": values[:, i] for i in range(values.shape[1])}
        if probabilities:
            shares = model.predict_proba(data)
            for i, label in enumerate(self._spell(model.classes_)):
                own[f"probability_{label}"] = shares[:, i]
        self._heights = outputs["prediction"].chunks[0]
        self._spelt = "prediction" in own
        self._columns = self._kept(data, keep, own) | own if keep else own

    def _kept(self, table: Table, keep: Sequence[str], own: LazyColumns) -> LazyColumns:
        names, cells = spelt_columns(table, keep)
        for name in own.keys() & set(names):
            raise InputError(
                f"--keep {name} would clash with the output's own column of that name. Rename it "
                "in the input, or keep an id and join on that."
            )
        cells = cells.rechunk({0: self._heights})
        return {name: cells[:, i] for i, name in enumerate(names)}

    def write(self, path: str) -> None:
        kind = path.rstrip("/").rpartition(".")[2].lower()
        if kind == "zarr":
            with replacing_zarr(path, storage()) as store:
                _write_zarr(store, self._batches(), self._rows)
        else:
            with replacing_file(path, storage()) as file:
                (_write_csv if kind == "csv" else _write_parquet)(file, self._batches())

    def _batches(self) -> Iterator[Columns]:
        step = _BLOCKS_A_THREAD * resources().threads
        with Stage("predict", self._rows) as stage:
            for start in range(0, len(self._heights), step):
                lazy = {k: v.blocks[start : start + step] for k, v in self._columns.items()}
                (batch,) = dask.compute(lazy)
                if self._spelt:
                    batch["prediction"] = self._spell(batch["prediction"])
                yield batch
                stage.advance(sum(self._heights[start : start + step]))


def _as_text(value: object) -> object:
    """An apostrophe keeps a spreadsheet from running text as a formula."""
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value


def _write_csv(file: BinaryIO, batches: Iterator[Columns]) -> None:
    for number, batch in enumerate(batches):
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        if not number:
            writer.writerow(map(_as_text, batch))
        cells = (
            map(_as_text, values.tolist()) if values.dtype.kind in "OU" else values.tolist()
            for values in batch.values()
        )
        writer.writerows(zip(*cells, strict=True))
        file.write(text.getvalue().encode())


def _write_parquet(file: BinaryIO, batches: Iterator[Columns]) -> None:
    import pyarrow.parquet

    first = pyarrow.table(next(batches))
    with pyarrow.parquet.ParquetWriter(file, first.schema) as writer:
        writer.write_table(first)
        for batch in batches:
            writer.write_table(pyarrow.table(batch))


def _write_zarr(store: "zarr.abc.store.Store", batches: Iterator[Columns], rows: int) -> None:
    import zarr

    group, start = zarr.create_group(store, attributes=MARK), 0
    arrays: list[zarr.Array] = []
    for batch in batches:
        arrays = arrays or [
            group.create_array(
                _NOT_IN_ARRAY_NAMES.sub(lambda found: f"%{ord(found[0]):02X}", name),
                shape=(rows,),
                dtype=str if values.dtype.kind in "OU" else values.dtype,
                chunks=(min(rows, _ZARR_CHUNK_ROWS),),
                dimension_names=("row",),
            )
            for name, values in batch.items()
        ]
        for array, values in zip(arrays, batch.values(), strict=True):
            array[start : start + len(values)] = values
        start += len(values)
