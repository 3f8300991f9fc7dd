"""The base of inputs with Arrow types, whose structs and lists of numbers become plain columns."""

import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qrff_dask import limits
from qrff_dask.columns.inputs import MAX_TABLE_COLUMNS, UNREADABLE, Input, MisreadError, Span
from qrff_dask.columns.kinds.number import SAVED_INDEX
from qrff_dask.columns.messages import option_hint, shown
from qrff_dask.columns.names import SAVED_INDEX_PATTERN, unique_names
from qrff_dask.columns.parsing import ArrowColumn
from qrff_dask.columns.rules import USUAL_RULES, ReadingRules

_LISTS = (pa.ListType, pa.LargeListType, pa.FixedSizeListType)
_NUMBERS = r"u?int|(half)?float|double"
_BYTES = r"(large_|fixed_size_)?binary"


class ColumnSource(NamedTuple):
    """Where a column is in a flattened Arrow table.

    It is a whole `field`, or if `length` is not 0, one `item` of that field's lists of this length.
    """

    field: int
    item: int = 0
    length: int = 0


@dataclass(frozen=True, kw_only=True)
class ArrowInput(Input):
    """An input whose columns come from Arrow fields, with an entry of `sources` for each."""

    sources: tuple[ColumnSource, ...]

    def columns_of(
        self, span: Span, positions: Collection[int], fields: Sequence | Mapping
    ) -> dict[int, ArrowColumn]:
        """Return the columns at these positions, given a span's fields by index."""
        columns, unpacked = {}, dict[int, np.ndarray]()
        for position in positions:
            field, item, length = self.sources[position]
            if not length:
                columns[position] = _as_simple_type(fields[field])
                continue
            if field not in unpacked:
                unpacked[field] = self._unpack_lists(span, fields[field], position)
            columns[position] = pa.array(unpacked[field][item])
        return columns

    def _unpack_lists(self, span: Span, column: ArrowColumn, position: int) -> np.ndarray:
        """Return a column of lists as an array of shape (items, rows), with NaN for a null list."""
        length, name = self.sources[position].length, self.names[position].rpartition("[")[0]
        values = np.full((length, len(column)), np.nan)
        if column.null_count == len(column):
            return values
        valid, remedy = np.asarray(column.is_valid(), bool), f"or set {option_hint('drop', [name])}"
        if not _is_list_of_numbers(column.type):
            raise MisreadError(
                f"{self.name_row(span, int(valid.argmax()))} or a later one, column {shown(name)}: "
                f"this is no list of numbers, as the first is. Correct it, {remedy}."
            )
        lengths = np.asarray(pc.list_value_length(column).fill_null(length))
        if len(wrong := np.flatnonzero(lengths != length)):
            raise MisreadError(
                f"{self.name_row(span, wrong[0])}, column {shown(name)}: the list has "
                f"{lengths[wrong[0]]:,} values where the first has {length:,}. Give every list the "
                f"same length, {remedy}."
            )
        flat = np.asarray(pc.list_flatten(column).cast(pa.float64(), safe=False))
        values[:, valid] = flat.reshape(-1, length).T
        return values


def flattened(table: pa.Table) -> pa.Table:
    """Return the table with a column for each member of its structs, at any depth."""
    while any(pa.types.is_struct(kind) for kind in table.schema.types):
        table = table.flatten()
    return table


def serialized(rows: pa.Table | pa.RecordBatch) -> pa.Buffer:
    """Return the rows in Arrow's stream format."""
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, rows.schema) as writer:
        writer.write(rows)
    return sink.getvalue()


def infer_layout(
    fields: Iterable[pa.Field],
    sample: Callable[[int], Iterable[ArrowColumn]],
    trained: Collection[str] | None,
    rules: ReadingRules = USUAL_RULES,
) -> dict[str, Any]:
    """Return the attributes of an `ArrowInput` for the fields of a flattened table.

    `sample` gives some of the values of the field with an index. `trained` has the names of the
    training table's columns, if this is a later table.
    """
    names, sources, ignored = list[str](), list[ColumnSource](), {}
    for number, field in enumerate(fields):
        kind = field.type.value_type if pa.types.is_dictionary(field.type) else field.type
        reason, unreadable = None, f"{UNREADABLE} {shown(str(kind))}"
        if parts := _columns_of_empty_field(field, partial(sample, number), trained or ()):
            names, sources = names + parts, sources + [ColumnSource(number)] * len(parts)
            continue
        if _is_list_of_numbers(kind):
            length, same_length = _list_length(sample(number))
            if length and (same_length or f"{field.name}[0]" in (trained or ())):
                total = len(names) + length
                limits.within("columns", total, MAX_TABLE_COLUMNS, "Save them as Zarr.")
                names += [f"{field.name}[{item}]" for item in range(length)]
                sources += [ColumnSource(number, item, length) for item in range(length)]
                continue
            reason = unreadable if same_length else f"{unreadable}, with different lengths"
        elif re.fullmatch(SAVED_INDEX_PATTERN, field.name):
            reason = SAVED_INDEX
        elif pa.types.is_nested(kind) or isinstance(kind, pa.BaseExtensionType):
            reason = unreadable
        elif re.match(_BYTES, str(kind)):
            reason = None if rules.run(holds_text, sample(number)) else unreadable
        if reason:
            ignored[len(names)] = reason
        names.append(field.name)
        sources.append(ColumnSource(number))
    return {"names": unique_names(names), "sources": tuple(sources), "ignored": ignored}


def _columns_of_empty_field(
    field: pa.Field, sample: Callable[[], Iterable[ArrowColumn]], trained: Collection[str]
) -> list[str]:
    """Return the columns that training made of a list or a struct, if it is all null here."""
    may_stand_for_more = pa.types.is_null(field.type) or _is_list_of_numbers(field.type)
    if field.name in trained or not may_stand_for_more:
        return []
    parts = [name for name in trained if name.startswith((f"{field.name}[", f"{field.name}."))]
    return parts if parts and all(piece.null_count == len(piece) for piece in sample()) else []


def as_column(values: Sequence[Any]) -> pa.Array:
    """Return Python values as an Arrow column of their type, or as text if their types differ."""
    kinds = {type(value) for value in values} - {type(None)}
    try:
        if len(kinds) < 2 or all(issubclass(k, list | tuple | np.ndarray) for k in kinds):
            column = pa.array(values, from_pandas=True)
            if not isinstance(column.type, pa.BaseExtensionType):
                return column
    except (pa.ArrowException, OverflowError, TypeError, ValueError):
        pass
    return pa.array([None if value is None else _to_text(value) for value in values], pa.string())


def _to_text(value: object) -> str:
    text = value if isinstance(value, bytes) else str(value).encode(errors="backslashreplace")
    return text.decode(errors="backslashreplace")


def _is_list_of_numbers(kind: pa.DataType) -> bool:
    return isinstance(kind, _LISTS) and bool(re.match(_NUMBERS, str(kind.value_type)))


def _list_length(pieces: Iterable[ArrowColumn]) -> tuple[int, bool]:
    """Return the length of the first list, and whether all the others have that length too."""
    first = None
    for piece in pieces:
        if piece.null_count < len(piece):
            if not _is_list_of_numbers(piece.type):
                return first or 0, False
            lengths = np.asarray(pc.list_value_length(piece).drop_null())
            first = int(lengths[0]) if first is None else first
            if (lengths != first).any():
                return first, False
    return first or 0, True


def holds_text(pieces: Iterable[ArrowColumn]) -> bool:
    """Return whether the pieces of a column of bytes are all valid UTF-8."""
    try:
        for piece in pieces:
            piece.cast(pa.large_binary()).cast(pa.large_string())
    except pa.ArrowInvalid:
        return False
    return True


def _as_simple_type(column: ArrowColumn) -> ArrowColumn:
    """Return the column in a type that Arrow can select rows from and cast to text."""
    if pa.types.is_dictionary(column.type):
        if pa.types.is_string_view(column.type.value_type):
            column = column.cast(pa.dictionary(column.type.index_type, pa.string()))
        column = column.cast(column.type.value_type)
    kind = column.type
    if pa.types.is_string_view(kind) or (re.match(_BYTES, str(kind)) and holds_text([column])):
        return column.cast(pa.large_binary()).cast(pa.string())
    if pa.types.is_nested(kind) or re.match(f"{_BYTES}|extension", str(kind)):
        return pa.array([v if v is None else _to_text(v) for v in column.to_pylist()], pa.string())
    return column
