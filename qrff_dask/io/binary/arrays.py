"""Array files: which array holds the features and which the targets."""

import re
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from qrff_dask import limits
from qrff_dask.columns import inputs
from qrff_dask.columns.inputs import Divided, Input, Loaded, Span, Wanted
from qrff_dask.columns.names import folded
from qrff_dask.columns.options import spelt
from qrff_dask.columns.wording import listed, shown
from qrff_dask.engine.rows import spans
from qrff_dask.errors import InputError
from qrff_dask.io.binary.containers import Stored, arrays_in
from qrff_dask.io.files import File
from qrff_dask.io.hints import Hints


@dataclass(frozen=True, kw_only=True)
class Arrays(Input):
    """The targets are an array of their own, or `column` of the features, or absent.

    A span is a range of rows.
    """

    features: Stored | None
    targets: Stored | None
    column: int | None = None

    def divided(self) -> Divided:
        array = self.features or self.targets
        assert array
        size = max(16, array.width * max(array.dtype.itemsize, np.dtype(self.dtype).itemsize))
        height = max(1, inputs.CHUNK_BYTES // size)
        height -= height % array.height if height > array.height else 0
        for stored in filter(None, (self.features, self.targets)):
            stored.require_whole()
        return Divided(self, list(spans(0, array.shape[0], height)))

    def load(self, span: Span, wanted: Wanted) -> Loaded:
        count, rows, columns = span[1] - span[0], None, {}
        if self.features and (wanted.matrix or (wanted.columns and self.column is not None)):
            rows = self.features.rows(*span).reshape(count, -1)
            if self.column is not None:
                columns[0], rows = _column(rows[:, self.column]), np.delete(rows, self.column, 1)
            rows = np.ascontiguousarray(rows, self.dtype)
        if self.targets and wanted.columns:
            columns[0] = _column(self.targets.rows(*span).reshape(count))
        return Loaded(count, columns, rows)


def _column(values: np.ndarray) -> pa.Array:
    if values.dtype.kind in "biuf":
        return pa.array(values.astype(values.dtype.newbyteorder("=")))
    texts = (v.decode(errors="replace") if isinstance(v, bytes) else v for v in values.tolist())
    return pa.array(map(str, texts), pa.string())


def _named(arrays: dict[str, Stored], name: object) -> str | None:
    name = str(name).strip("/")
    return name if name in arrays else next((k for k in arrays if folded(k) == folded(name)), None)


def _choose(file: File, arrays: dict[str, Stored], hints: Hints) -> str:
    """The name of the main array."""
    if list(arrays) == [""]:
        return ""
    if not hints.options.array:
        tall = [name for name, array in arrays.items() if (array.width > 1) != hints.lone]
        if usual := hints.habits.array and _named(arrays, hints.habits.array):
            return usual
        if len(tall or arrays) == 1:
            return next(iter(tall or arrays))
    elif found := _named(arrays, hints.options.array):
        return found
    raise InputError(
        f"{file} holds the arrays {listed(list(arrays)) or '(none)'}. Name one of them with "
        f"{spelt('array', 'NAME')}."
    )


def _check_targets(file: File, array: Stored, rows: int) -> None:
    pickled = array.dtype.kind == "O" and not hasattr(array, "format")
    if array.width != 1 or array.shape[:1] != (rows,) or pickled or array.dtype.kind in "cVmM":
        raise InputError(
            f"{file}: the targets must be one number or text for each of {rows:,} rows, got "
            f"shape {array.shape} of {array.dtype}. Save them so; objects need .astype(str)."
        )


def open_arrays(file: File, format: str, hints: Hints) -> Divided:
    return _arrays(file, format, hints).divided()


def _arrays(file: File, format: str, hints: Hints) -> Arrays:
    arrays = arrays_in(file, format)
    if format == "npz" and {"indptr", "format"} <= set(arrays):
        raise InputError(f"{file} is a SciPy sparse matrix. Save it as libsvm text instead.")
    own = None if hints.target is None else _named(arrays, hints.target)
    targets = arrays.pop(own) if own else None
    name = _choose(file, arrays, hints)
    array, column = arrays[name], None
    if hints.lone:
        _check_targets(file, array, (array.shape or (1,))[0])
        return Arrays(
            origin=file,
            names=("target",),
            format=format,
            markers=hints.markers,
            features=None,
            targets=array,
        )
    if array.dtype.kind not in "biuf" or not array.shape or not array.width:
        raise InputError(
            f"{file} must hold rows of real numbers, got shape {array.shape} of "
            f"{shown(str(array.dtype))}. Convert it, or save a table as Parquet."
        )
    limits.within(f"columns in {file}", array.width, limits.COLUMNS, "Select some first.")
    names: tuple[str, ...] = ()
    if targets and own:
        _check_targets(file, targets, array.shape[0])
        names = (own,)
    elif re.fullmatch(r"-?\d+", str(hints.target)):
        position = int(str(hints.target))
        if -array.width <= position < array.width and array.width != hints.width:
            column, names = position, (str(position % array.width),)
    return Arrays(
        origin=file,
        names=names,
        format=format,
        markers=hints.markers,
        width=array.width - (column is not None),
        dtype="float64" if np.result_type(array.dtype, "f4").itemsize > 4 else "float32",
        habits={"array": name} if name else {},
        features=array,
        targets=targets,
        column=column,
        others=tuple(key for key in arrays if key != name),
    )
