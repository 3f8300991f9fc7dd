"""JSON Lines: an object on each line, whose keys are the columns."""

import dataclasses
import json
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.json

from qrff_dask.aliases import Json
from qrff_dask.columns.inputs import Loaded, Misread, Span, Wanted
from qrff_dask.columns.nested import Typed, column_of, flattened, layout_of
from qrff_dask.columns.texts import ArrowColumn
from qrff_dask.columns.wording import shown
from qrff_dask.errors import InputError
from qrff_dask.io.hints import Hints
from qrff_dask.io.text.lines import Text

_BLANKS = b" \t\r\n\x1a"


@dataclass(frozen=True, kw_only=True)
class JsonLines(Text, Typed):
    """`keys` are the flat fields in the order of first use, with a dot for a nested object's.

    `examples` has a few values of each, which showed its type.
    """

    keys: tuple[str, ...] = ()
    examples: tuple[tuple[ArrowColumn, ...], ...] = dataclasses.field(default=(), compare=False)

    def adapted(self, data: bytes, offset: int, hints: Hints) -> Self:
        examples = dict(zip(self.keys, self.examples, strict=True))
        for key, column in self._fields(self.utf8(data, offset), offset)[1].items():
            examples[key] = _telling([*examples.get(key, ()), column])
        # A key may also have been null where it later holds an object.
        keys = [
            k for k in examples if examples[k] or not any(o.startswith(f"{k}.") for o in examples)
        ]
        fields = [pa.field(k, examples[k][0].type if examples[k] else pa.null()) for k in keys]
        layout = layout_of(fields, lambda number: examples[keys[number]], trained=hints.names)
        return dataclasses.replace(
            self, **layout._asdict(), keys=tuple(keys), examples=tuple(examples[k] for k in keys)
        )

    def load(self, span: Span, wanted: Wanted) -> Loaded:
        offset, stored = self.block(span)
        rows, fields = self._fields(self.utf8(stored, offset), offset)
        for key in fields.keys() - set(self.keys):
            if fields[key].null_count < rows:
                raise Misread(
                    f"{self.line_at(offset)} or a line below has the new key {shown(key)}."
                )

        def field(number: int) -> ArrowColumn:
            return fields.get(self.keys[number], pa.nulls(rows))

        return Loaded(rows, self.columns_of(span, wanted.columns, field))

    def place(self, span: Span, row: int) -> str:
        offset, stored = self.block(span)
        lines = [i for i, line in enumerate(stored.splitlines()) if line.strip(_BLANKS)]
        return self.line_at(offset, lines[min(row, len(lines) - 1)])

    def _fields(self, data: bytes, offset: int) -> tuple[int, dict[str, ArrowColumn]]:
        """The number of rows and their flat fields."""
        try:
            table = _parsed(data)
        except pa.ArrowException:  # A broken line, or a key with values of several types.
            rows = list(self._objects(data, offset))
            keys = dict.fromkeys(key for row in rows for key in row)
            return len(rows), {key: column_of([row.get(key) for row in rows]) for key in keys}
        flat = flattened(table)
        return len(table), dict(zip(flat.column_names, flat.columns, strict=True))

    def _objects(self, data: bytes, offset: int) -> Iterator[dict[str, Json]]:
        for number, line in enumerate(data.splitlines()):
            if line := line.strip(_BLANKS):
                try:
                    yield dict(_flat_items(json.loads(line)))
                except (ValueError, AttributeError, RecursionError):
                    raise InputError(
                        f"{self.line_at(offset, number)}: {shown(line.decode())} is not one whole "
                        "JSON object. Correct or remove the line."
                    ) from None


def open_jsonl(text: Text, hints: Hints) -> JsonLines:
    """From its first lines. A key that shows only later has the file read again, with care."""
    return text.as_format(JsonLines, format="jsonl", leaves=()).adapted(
        text.sample(), text.start, hints
    )


def _telling(columns: list[ArrowColumn]) -> tuple[ArrowColumn, ...]:
    """The first value, and one that differs from it in its type or its length, if any does."""
    found: dict[tuple[bool, int], ArrowColumn] = {}
    for column in (column.drop_null() for column in columns):
        listed = pa.types.is_list(column.type)
        lengths = np.asarray(pc.list_value_length(column)) if listed else np.zeros(len(column[:1]))
        for row in np.sort(np.unique(lengths, return_index=True)[1])[:2].tolist():
            found.setdefault((listed, int(lengths[row])), column.take([row]))
    return tuple(found.values())[:2]


def _parsed(data: bytes) -> pa.Table:
    whole = pyarrow.json.ReadOptions(use_threads=False, block_size=len(data) + 1)
    # Arrow takes some strings for times. They must keep their spelling, so the types of the first
    # lines are imposed.
    first = data[: data.find(b"\n", 2**12) + 1] or data
    schema = pyarrow.json.read_json(pa.BufferReader(first), whole).schema
    known = pa.schema([])
    while True:
        known = pa.schema(new for old in schema if (new := _as_text(old)) != old or old in known)
        options = pyarrow.json.ParseOptions(explicit_schema=known)
        table = pyarrow.json.read_json(pa.BufferReader(data), whole, options)
        order = dict.fromkeys([*schema.names, *table.column_names])
        table = table.select(list(order))
        if not any(pa.types.is_timestamp(kind) for kind in flattened(table[:0]).schema.types):
            return table
        schema = table.schema


def _as_text(field: pa.Field) -> pa.Field:
    if pa.types.is_struct(field.type):
        return field.with_type(pa.struct(_as_text(inner) for inner in field.type))
    return field.with_type(pa.string()) if pa.types.is_timestamp(field.type) else field


def _flat_items(row: dict[str, Json], prefix: str = "") -> Iterator[tuple[str, Json]]:
    for key, value in row.items():
        if isinstance(value, dict):
            yield from _flat_items(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value
