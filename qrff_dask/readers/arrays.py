"""Array files: which array holds the features and which the targets."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pyarrow as pa

from qrff_dask import limits
from qrff_dask.engine.rows import spans
from qrff_dask.errors import InputError
from qrff_dask.readers import base
from qrff_dask.readers.base import Batch, Opened, Wishes, folded, listed, shown
from qrff_dask.readers.containers import Stored, arrays_in
from qrff_dask.readers.files import Source
from qrff_dask.readers.options import spelt


@dataclass(frozen=True, kw_only=True)
class Arrays(Opened):
    """The targets are an array of their own, or `column` of the features, or absent."""

    features: Stored | None
    targets: Stored | None
    column: int | None = None
    others: tuple[str, ...] = ()

    def divided(self, careful: bool) -> tuple[Self, list[Any]]:
        array = self.features or self.targets
        assert array
        size = max(16, array.width * max(array.dtype.itemsize, np.dtype(self.dtype).itemsize))
        height = max(1, base.CHUNK_BYTES // size)
        chunk = getattr(array, "height", 1)
        height -= height % chunk if height > chunk else 0
        for stored in filter(None, (self.features, self.targets)):
            stored.require_whole()
        return self, list(spans(0, array.shape[0], height))

    def load(self, span: Any, numeric: Collection[int], matrix: bool) -> Batch:
        count, rows, columns = span[1] - span[0], None, []
        if self.features and (matrix or self.column is not None):
            rows = self.features.rows(*span).reshape(count, -1)
            if self.column is not None:
                columns, rows = [_column(rows[:, self.column])], np.delete(rows, self.column, 1)
            rows = np.ascontiguousarray(rows, self.dtype)
        if self.targets:
            columns = [_column(self.targets.rows(*span).reshape(count))]
        return Batch(count, columns, rows)


def _column(values: np.ndarray) -> pa.Array:
    if values.dtype.kind in "biuf":
        return pa.array(values.astype(values.dtype.newbyteorder("=")))
    texts = (v.decode(errors="replace") if isinstance(v, bytes) else v for v in values.tolist())
    return pa.array(map(str, texts), pa.string())


def _named(arrays: dict[str, Stored], name: object) -> str | None:
    name = str(name).strip("/")
    return name if name in arrays else next((k for k in arrays if folded(k) == folded(name)), None)


def _choose(source: Source, arrays: dict[str, Stored], wishes: Wishes) -> str:
    """The name of the main array."""
    if list(arrays) == [""]:
        return ""
    if not wishes.options.array:
        tall = [name for name, array in arrays.items() if (array.width > 1) != wishes.lone]
        if usual := wishes.habits.array and _named(arrays, wishes.habits.array):
            return usual
        if len(tall or arrays) == 1:
            return next(iter(tall or arrays))
    elif found := _named(arrays, wishes.options.array):
        return found
    raise InputError(
        f"{source} holds the arrays {listed(list(arrays)) or '(none)'}. Name one of them with "
        f"{spelt('array', 'NAME')}."
    )


def _check_targets(source: Source, array: Stored, rows: int) -> None:
    pickled = array.dtype.kind == "O" and not hasattr(array, "format")
    if array.width != 1 or array.shape[:1] != (rows,) or pickled or array.dtype.kind in "cVmM":
        raise InputError(
            f"{source}: the targets must be one number or text for each of {rows:,} rows, got "
            f"shape {array.shape} of {array.dtype}. Save them so; objects need .astype(str)."
        )


def open_arrays(source: Source, format: str, wishes: Wishes) -> Arrays:
    arrays = arrays_in(source, format)
    if format == "npz" and {"indptr", "format"} <= set(arrays):
        raise InputError(f"{source} is a SciPy sparse matrix. Save it as libsvm text instead.")
    own = None if wishes.target is None else _named(arrays, wishes.target)
    targets = arrays.pop(own) if own else None
    name = _choose(source, arrays, wishes)
    array, column = arrays[name], None
    if wishes.lone:
        _check_targets(source, array, (array.shape or (1,))[0])
        return Arrays(source=source, names=("target",), kind="array", features=None, targets=array)
    if array.dtype.kind not in "biuf" or not array.shape or not array.width:
        raise InputError(
            f"{source} must hold rows of real numbers, got shape {array.shape} of "
            f"{shown(str(array.dtype))}. Convert it, or save a table as Parquet."
        )
    limits.within(f"columns in {source}", array.width, limits.COLUMNS, "Select some first.")
    names: tuple[str, ...] = ()
    if targets and own:
        _check_targets(source, targets, array.shape[0])
        names = (own,)
    elif re.fullmatch(r"-?\d+", str(wishes.target)):
        position = int(str(wishes.target))
        if -array.width <= position < array.width and array.width != wishes.width:
            column, names = position, (str(position % array.width),)
    return Arrays(
        source=source,
        names=names,
        kind="array",
        width=array.width - (column is not None),
        dtype="float64" if np.result_type(array.dtype, "f4").itemsize > 4 else "float32",
        habits={"array": name} if name else {},
        features=array,
        targets=targets,
        column=column,
        others=tuple(key for key in arrays if key != name),
    )
