"""Arrow's typed columns as a table's: structs flattened, and lists of numbers spread out."""

import re
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qrff_dask import limits
from qrff_dask.columns.inputs import TABLE_COLUMNS, UNREADABLE, Input, Misread, Span
from qrff_dask.columns.kinds.number import SAVED_INDEX
from qrff_dask.columns.names import INDEX_COLUMN, distinct
from qrff_dask.columns.options import spelt
from qrff_dask.columns.texts import ArrowColumn
from qrff_dask.columns.wording import shown

_LISTS = (pa.ListType, pa.LargeListType, pa.FixedSizeListType)
_NUMBERS = r"u?int|(half)?float|double"
_BYTES = r"(large_|fixed_size_)?binary"


class Leaf(NamedTuple):
    """A column is a field of the flattened table, or one `item` of its lists of `length`."""

    field: int
    item: int = 0
    length: int = 0


@dataclass(frozen=True, kw_only=True)
class Typed(Input):
    """An input whose columns come from Arrow fields, with a leaf for each."""

    leaves: tuple[Leaf, ...]

    def fields_of(self, positions: Collection[int]) -> set[int]:
        return {self.leaves[position].field for position in positions}

    def columns_of(
        self, span: Span, positions: Collection[int], field: Callable[[int], ArrowColumn]
    ) -> dict[int, ArrowColumn]:
        """The columns at these positions, from the span's fields."""
        columns, spread = {}, dict[int, np.ndarray]()
        for position in positions:
            leaf = self.leaves[position]
            if not leaf.length:
                columns[position] = _plain(field(leaf.field))
                continue
            if leaf.field not in spread:
                spread[leaf.field] = self._spread(span, field(leaf.field), position)
            columns[position] = pa.array(spread[leaf.field][leaf.item])
        return columns

    def _spread(self, span: Span, column: ArrowColumn, position: int) -> np.ndarray:
        """(items, rows)."""
        length, name = self.leaves[position].length, self.names[position].rpartition("[")[0]
        values = np.full((length, len(column)), np.nan)
        if column.null_count == len(column):
            return values
        valid, remedy = np.asarray(column.is_valid(), bool), f"or set {spelt('drop', [name])}"
        if not _holds_numbers(column.type):
            raise Misread(
                f"{self.place(span, int(valid.argmax()))} or a later one, column {shown(name)}: "
                f"this is no list of numbers, as the first is. Correct it, {remedy}."
            )
        lengths = np.asarray(pc.list_value_length(column).fill_null(length))
        if len(wrong := np.flatnonzero(lengths != length)):
            raise Misread(
                f"{self.place(span, wrong[0])}, column {shown(name)}: the list has "
                f"{lengths[wrong[0]]:,} values where the first has {length:,}. Give every list the "
                f"same length, {remedy}."
            )
        flat = np.asarray(pc.list_flatten(column).cast(pa.float64(), safe=False))
        values[:, valid] = flat.reshape(-1, length).T
        return values


class FieldLayout(NamedTuple):
    """What `Typed` needs to know of some fields."""

    names: tuple[str, ...]
    leaves: tuple[Leaf, ...]
    ignored: dict[int, str]


def flattened(table: pa.Table) -> pa.Table:
    while any(pa.types.is_struct(kind) for kind in table.schema.types):
        table = table.flatten()
    return table


def layout_of(
    fields: Iterable[pa.Field],
    sample: Callable[[int], Iterable[ArrowColumn]],
    *,
    trained: Collection[str] | None,
    bytes_as_text: bool = True,
) -> FieldLayout:
    """`sample` gives some of a field's values. `trained` has the names that training had."""
    names, leaves, ignored = list[str](), list[Leaf](), {}
    for number, field in enumerate(fields):
        kind, reason = _decoded(field.type), None
        unreadable = f"{UNREADABLE} {shown(str(kind))}"
        if parts := _parts_left_empty(field, partial(sample, number), trained or ()):
            names, leaves = names + parts, leaves + [Leaf(number)] * len(parts)
            continue
        if _holds_numbers(kind):
            length, even = _list_length(sample(number))
            if length and (even or f"{field.name}[0]" in (trained or ())):
                limits.within("columns", len(names) + length, TABLE_COLUMNS, "Save them as Zarr.")
                names += [f"{field.name}[{item}]" for item in range(length)]
                leaves += [Leaf(number, item, length) for item in range(length)]
                continue
            reason = unreadable if even else f"{unreadable}, with different lengths"
        elif re.fullmatch(INDEX_COLUMN, field.name):
            reason = SAVED_INDEX
        elif pa.types.is_nested(kind) or isinstance(kind, pa.BaseExtensionType):
            reason = unreadable
        elif re.match(_BYTES, str(kind)):
            reason = None if bytes_as_text and all(map(_is_text, sample(number))) else unreadable
        if reason:
            ignored[len(names)] = reason
        names.append(field.name)
        leaves.append(Leaf(number))
    return FieldLayout(distinct(names), tuple(leaves), ignored)


def _parts_left_empty(
    field: pa.Field, sample: Callable[[], Iterable[ArrowColumn]], trained: Collection[str]
) -> list[str]:
    """The columns that training made of a list or a struct, if it has no value here."""
    if not (pa.types.is_null(field.type) or _holds_numbers(field.type)) or field.name in trained:
        return []
    parts = [name for name in trained if name.startswith((f"{field.name}[", f"{field.name}."))]
    return parts if parts and all(piece.null_count == len(piece) for piece in sample()) else []


def column_of(values: Sequence[Any]) -> pa.Array:
    """Python values, with None for null, as a column: of their type, or as text if they differ."""
    kinds = {type(value) for value in values} - {type(None)}
    try:
        if len(kinds) < 2 or all(issubclass(k, list | tuple | np.ndarray) for k in kinds):
            column = pa.array(values, from_pandas=True)
            if not isinstance(column.type, pa.BaseExtensionType):
                return column
    except (pa.ArrowException, OverflowError, TypeError, ValueError):
        pass
    return pa.array([None if value is None else _text(value) for value in values], pa.string())


def _text(value: object) -> str:
    text = value if isinstance(value, bytes) else str(value).encode(errors="backslashreplace")
    return text.decode(errors="backslashreplace")


def _decoded(kind: pa.DataType) -> pa.DataType:
    return kind.value_type if pa.types.is_dictionary(kind) else kind


def _holds_numbers(kind: pa.DataType) -> bool:
    return isinstance(kind, _LISTS) and bool(re.match(_NUMBERS, str(kind.value_type)))


def _list_length(pieces: Iterable[ArrowColumn]) -> tuple[int, bool]:
    """The length of the first list, and whether the others have it too."""
    first = None
    for piece in pieces:
        if piece.null_count < len(piece):
            if not _holds_numbers(piece.type):
                return first or 0, False
            lengths = np.asarray(pc.list_value_length(piece).drop_null())
            first = int(lengths[0]) if first is None else first
            if (lengths != first).any():
                return first, False
    return first or 0, True


def _is_text(column: ArrowColumn) -> bool:
    try:
        column.cast(pa.large_binary()).cast(pa.large_string())
    except pa.ArrowInvalid:
        return False
    return True


def _plain(column: ArrowColumn) -> ArrowColumn:
    """The column in a type that Arrow can select from and write as text."""
    if pa.types.is_dictionary(column.type):
        if pa.types.is_string_view(column.type.value_type):
            column = column.cast(pa.dictionary(column.type.index_type, pa.string()))
        column = column.cast(column.type.value_type)
    kind = column.type
    if pa.types.is_string_view(kind) or (re.match(_BYTES, str(kind)) and _is_text(column)):
        return column.cast(pa.large_binary()).cast(pa.string())
    if pa.types.is_nested(kind) or re.match(f"{_BYTES}|extension", str(kind)):
        return pa.array([v if v is None else _text(v) for v in column.to_pylist()], pa.string())
    return column
