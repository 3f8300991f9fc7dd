"""The lazy arrays: one task parses a span, and small ones cut X and y from it."""

import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import pandas as pd
import scipy.sparse
from dask.task_spec import Task, TaskRef

from qrff_dask.engine.rows import spans
from qrff_dask.errors import InputError
from qrff_dask.readers import base, cells
from qrff_dask.readers.libsvm import rebased
from qrff_dask.readers.scan import Part, load_part
from qrff_dask.readers.schema import Column
from qrff_dask.readers.targets import Labelling


@dataclass(frozen=True)
class Recipe:
    """`columns` is None for a ready matrix, and `index_base` is None unless that is libsvm's."""

    width: int
    dtype: str
    columns: Sequence[Column] | None
    labelling: Labelling | None = None
    required: str | None = None
    index_base: int | None = None


class _Parsed(NamedTuple):
    """`features` is a matrix, or for a table (columns, rows) with categories still as codes."""

    features: Any
    targets: np.ndarray | None


def _parse(part: Part, recipe: Recipe, expected: int) -> _Parsed:
    labelling, decimal = recipe.labelling, part.file.decimal
    names = [column.name for column in recipe.columns or () if column.kind == "number"]
    names += [labelling.name] if labelling and labelling.dtype != "object" else []
    numeric = {part.positions[name] for name in names} & part.file.numeric
    batch, columns, rows = load_part(part, numeric, recipe.required, True)
    if len(rows) != expected:
        raise InputError(f"{part.file.source} has changed since it was first read. Read it again.")
    if recipe.columns is not None:
        features = np.empty((len(recipe.columns), expected), recipe.dtype)
        for column, out in zip(recipe.columns, features, strict=True):
            _convert(columns[column.name], column, decimal, out)
    elif recipe.index_base is not None:
        features = rebased(batch.matrix, recipe.index_base, recipe.width)
    else:
        features = batch.matrix.astype(recipe.dtype, copy=False)
    return _Parsed(features, labelling and labelling.values(columns[labelling.name], decimal))


def _convert(data: Any, column: Column, decimal: str | None, out: np.ndarray) -> None:
    if column.kind == "category":
        texts, index = cells.spellings(data)
        out[:] = cells.category_codes(texts, column.categories)[index]
        return
    if column.kind == "number":
        values = cells.column_numbers(data, decimal)
    elif (typed := cells.typed_values(data)) is not None:
        values = typed
    else:
        texts, index = cells.spellings(data)
        values = cells.dates(texts, bool(column.day_first))[index]
    np.multiply(values - column.mean, 1 / column.scale, out=out, casting="same_kind")
    out[np.isnan(out)] = 0


def _features(parsed: _Parsed, widths: np.ndarray | None, start: int, stop: int) -> Any:
    """`widths` has the number of categories of each table column, and 0 for a number."""
    if widths is None:
        return parsed.features[start:stop]
    compact = parsed.features[:, start:stop]
    if not widths.any():
        return np.ascontiguousarray(compact.T)
    ends = np.cumsum(np.maximum(widths, 1))
    block = np.zeros((stop - start, ends[-1]), compact.dtype)
    block[:, ends[widths == 0] - 1] = compact[widths == 0].T
    for j in np.flatnonzero(widths):
        rows = np.flatnonzero(compact[j] >= 0)
        block[rows, ends[j] - widths[j] + compact[j, rows].astype(np.intp)] = 1
    return block


def _targets(parsed: _Parsed, start: int, stop: int) -> Any:
    assert parsed.targets is not None
    return parsed.targets[start:stop]


def lazy_arrays(parts: list[Part], rows: list[int], recipe: Recipe) -> tuple[Any, Any]:
    """X and y (or None), chunked alike. Each part has the given number of `rows`."""
    # A fresh name, since Dask would serve an earlier read's blocks under the same one.
    token, size = uuid.uuid4().hex, recipe.width * np.dtype(recipe.dtype).itemsize
    x_name, y_name = f"features-{token}", f"targets-{token}"
    widths = (
        None
        if recipe.columns is None
        else np.array([len(c.categories) for c in recipe.columns], int)
    )
    x_tasks: dict[Any, Any] = {}
    y_tasks: dict[Any, Any] = {}
    heights: list[int] = []
    for number, (part, count) in enumerate(zip(parts, rows, strict=True)):
        if not count:
            continue
        key = (f"parse-{token}", number)
        x_tasks[key] = y_tasks[key] = Task(key, _parse, part, recipe, count)
        pieces = 1 if widths is None else max(1, -(-count * size // base.CHUNK_BYTES))
        for start, stop in spans(0, count, -(-count // pieces)):
            x_key, y_key = (x_name, len(heights), 0), (y_name, len(heights))
            x_tasks[x_key] = Task(x_key, _features, TaskRef(key), widths, start, stop)
            y_tasks[y_key] = Task(y_key, _targets, TaskRef(key), start, stop)
            heights.append(stop - start)
    meta: Any = np.empty((0, 0), recipe.dtype)
    meta = meta if recipe.index_base is None else scipy.sparse.csr_array(meta)
    X = da.Array(x_tasks, x_name, (tuple(heights), (recipe.width,)), meta=meta)
    if not recipe.labelling:
        return X, None
    return X, da.Array(y_tasks, y_name, (tuple(heights),), meta=np.empty(0, recipe.labelling.dtype))


def labelled_rows(X: Any, y: Any, dtype: str) -> tuple[Any, Any]:
    """X and y, chunked alike, without the rows whose target is missing. This reads y."""
    keep = y.map_blocks(pd.notna, dtype=bool)
    heights = tuple(
        keep.map_blocks(np.sum, keepdims=True, chunks=(1,), dtype=int).compute().tolist()
    )
    X = da.map_blocks(_kept, X, keep[:, None], chunks=(heights, X.chunks[1]), meta=X._meta)
    return X, da.map_blocks(_kept, y, keep, chunks=(heights,), meta=y._meta).astype(dtype)


def _kept(block: Any, keep: np.ndarray) -> Any:
    return block[np.flatnonzero(keep)]
