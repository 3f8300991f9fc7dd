"""Writing predictions to CSV, Parquet or Zarr, a few blocks at a time."""

import csv
import io
import os
import re
from collections.abc import Iterator, Sequence
from typing import Any

import dask
import fsspec
import numpy as np
import pyarrow
import pyarrow.parquet
import zarr

from qrff_dask.cli.session import storage
from qrff_dask.engine.events import Stage
from qrff_dask.engine.scheduler import resources
from qrff_dask.errors import InputError
from qrff_dask.store.export import MARK, replacing_file, replacing_zarr

Columns = dict[str, np.ndarray]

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
    """Lazy columns: `prediction`, and any `probability_<label>` or `deviation`."""

    def __init__(self, model: Any, data: Any, probabilities: bool, deviations: bool) -> None:
        self._rows, schema = len(data), model.encoder_._schema
        self._spell = schema.spell if schema and hasattr(model, "classes_") else np.asarray
        if deviations:
            outputs = dict(zip(("prediction", "deviation"), model.predict(data, True), strict=True))
        else:
            outputs = {"prediction": model.predict(data)}
        self._columns = {}
        for name, values in outputs.items():
            if values.ndim == 1:
                self._columns[name] = values
            else:
                self._columns |= {f"{name}_{i}": values[:, i] for i in range(values.shape[1])}
        if probabilities:
            shares = model.predict_proba(data)
            for i, label in enumerate(self._spell(model.classes_)):
                self._columns[f"probability_{label}"] = shares[:, i]

    def write(self, path: str) -> None:
        kind = path.rstrip("/").rpartition(".")[2].lower()
        if kind == "zarr":
            with replacing_zarr(path, storage()) as store:
                _write_zarr(zarr.create_group(store, attributes=MARK), self._batches(), self._rows)
        else:
            with replacing_file(path, storage()) as file:
                (_write_csv if kind == "csv" else _write_parquet)(file, self._batches())

    def _batches(self) -> Iterator[Columns]:
        heights = next(iter(self._columns.values())).chunks[0]
        step = 4 * resources().threads
        with Stage("predict", self._rows) as stage:
            for start in range(0, len(heights), step):
                lazy = {k: v.blocks[start : start + step] for k, v in self._columns.items()}
                (batch,) = dask.compute(lazy)
                if "prediction" in batch:
                    batch["prediction"] = self._spell(batch["prediction"])
                yield batch
                stage.advance(sum(heights[start : start + step]))


def _as_text(value: Any) -> Any:
    """An apostrophe keeps a spreadsheet from running text as a formula."""
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value


def _write_csv(file: Any, batches: Iterator[Columns]) -> None:
    for number, batch in enumerate(batches):
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        if not number:
            writer.writerow(batch)
        cells = (
            map(_as_text, values.tolist()) if values.dtype.kind in "OU" else values.tolist()
            for values in batch.values()
        )
        writer.writerows(zip(*cells, strict=True))
        file.write(text.getvalue().encode())


def _write_parquet(file: Any, batches: Iterator[Columns]) -> None:
    first = pyarrow.table(next(batches))
    with pyarrow.parquet.ParquetWriter(file, first.schema) as writer:
        writer.write_table(first)
        for batch in batches:
            writer.write_table(pyarrow.table(batch))


def _write_zarr(group: Any, batches: Iterator[Columns], rows: int) -> None:
    start = 0
    arrays: list[zarr.Array] = []
    for batch in batches:
        # A label may hold any character, and an array's name may not.
        arrays = arrays or [
            group.create_array(
                re.sub(r"[/\\%]", lambda found: f"%{ord(found[0]):02X}", name),
                shape=(rows,),
                dtype=str if values.dtype.kind in "OU" else values.dtype,
                chunks=(min(rows, 2**18),),
                dimension_names=("row",),
            )
            for name, values in batch.items()
        ]
        for array, values in zip(arrays, batch.values(), strict=True):
            array[start : start + len(values)] = values
        start += len(values)
