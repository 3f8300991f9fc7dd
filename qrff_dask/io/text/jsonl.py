"""Reads JSON Lines, in which each line is an object whose keys are the columns."""

import contextlib
import dataclasses
import json
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.json

from qrff_dask.aliases import Json
from qrff_dask.columns.inputs import LoadedSpan, LoadRequest, MisreadError, ReadRequest, Span
from qrff_dask.columns.messages import listed, shown
from qrff_dask.columns.parsing import ArrowColumn
from qrff_dask.errors import InputError
from qrff_dask.io.arrow_input import ArrowInput, as_column, flattened, infer_layout
from qrff_dask.io.text.lines import TextInput, has_line_starting

MAX_DEPTH = 100  # Arrow's parser calls itself for each level, and far more would end the process.

_NOT_STRUCTURE = bytes(set(range(256)) - set(b'"[]{}'))
_COMMENT = re.compile(rb"(?<![^\r\n])(#|//)[^\r\n]*")
_BLANKS = b" \t\r\n\x1a"
_TYPE_SAMPLE_BYTES = 2**12


class _ParsedLines(NamedTuple):
    """A number of rows, a column for each key, and the keys that some line has more than once."""

    n_rows: int
    columns: dict[str, ArrowColumn]
    repeated_keys: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True)
class JsonLinesInput(TextInput, ArrowInput):
    """A JSON Lines file.

    `keys` are in the order of their first use, and a nested object's are joined with a dot.
    `examples` has up to two values of each key, from which its type is decided.
    `repeats_keys` says whether a notice has told that some line has a key twice.
    """

    keys: tuple[str, ...] = ()
    examples: tuple[tuple[ArrowColumn, ...], ...] = dataclasses.field(default=(), compare=False)
    repeats_keys: bool = False

    def comments(self, data: bytes) -> Iterator[re.Match[bytes]]:
        return _COMMENT.finditer(data if has_line_starting(data, [b"#", b"//"]) else b"")

    def with_layout_of(self, data: bytes, offset: int, request: ReadRequest) -> Self:
        if (table := self.with_comments_of(data, offset)) is not self:
            return table.with_layout_of(data, offset, request)
        examples = dict(zip(self.keys, self.examples, strict=True))
        _, columns, repeated = self._parse(data, offset)
        for key, column in columns.items():
            examples[key] = _pick_examples([*examples.get(key, ()), column])
        # A key that was only null is no column of its own if it holds an object elsewhere.
        for key in [key for key, values in examples.items() if not values]:
            if any(other.startswith(f"{key}.") for other in examples):
                del examples[key]
        keys, values = tuple(examples), tuple(examples.values())
        fields = [pa.field(key, v[0].type if v else pa.null()) for key, v in examples.items()]
        layout = infer_layout(fields, values.__getitem__, request.training_names)
        table = dataclasses.replace(self, **layout, keys=keys, examples=values)
        if not repeated or self.repeats_keys:
            return table
        return table.with_notice(
            f": kept only the last value where a line has {listed(repeated)} more than once, also "
            "as the path of a nested key. To keep both, rename one.",
            repeats_keys=True,
        )

    def load(self, span: Span, wanted: LoadRequest) -> LoadedSpan:
        offset, stored = self.read_span(span)
        n_rows, fields, repeated = self._parse(stored, offset)
        if repeated and not self.repeats_keys:
            raise MisreadError(
                f"{self.name_line(offset)} or a line below repeats the key {shown(repeated[0])}."
            )
        for key in fields.keys() - set(self.keys):
            if fields[key].null_count < n_rows:
                raise MisreadError(
                    f"{self.name_line(offset)} or a line below has the new key {shown(key)}."
                )
        in_order = [fields[key] if key in fields else pa.nulls(n_rows) for key in self.keys]
        return LoadedSpan(n_rows, self.columns_of(span, wanted.columns, in_order))

    def name_row(self, span: Span, row: int) -> str:
        offset, stored = self.read_span(span)
        rows = self.without_comments(stored, offset)
        lines = [i for i, line in enumerate(rows.splitlines()) if line.strip(_BLANKS)]
        return self.name_line(offset, lines[min(row, len(lines) - 1)])

    def _parse(self, stored: bytes, offset: int) -> _ParsedLines:
        data = self.without_comments(self.to_utf8(stored, offset), offset)
        # Arrow's parser crashes on a deep value, and on a first line that is no object.
        if re.match(rb"\s*\{", data) and _depth(data) <= MAX_DEPTH:
            with contextlib.suppress(pa.ArrowException, UnicodeError):
                table = _parse_with_arrow(data)
                flat = flattened(table)
                columns = dict(zip(flat.column_names, flat.columns, strict=True))
                if len(columns) == flat.num_columns:
                    return _ParsedLines(len(table), columns)
        # Python is slower, but it accepts values of mixed types and can name a broken line.
        rows, repeated = [], dict[str, None]()
        for pairs in self._parse_with_python(data, offset):
            rows.append(dict(pairs))
            if len(rows[-1]) < len(pairs):
                counts = Counter(key for key, _ in pairs)
                repeated |= dict.fromkeys(key for key in counts if counts[key] > 1)
        keys = dict.fromkeys(key for row in rows for key in row)
        columns = {key: as_column([row.get(key) for row in rows]) for key in keys}
        return _ParsedLines(len(rows), columns, tuple(repeated))

    def _parse_with_python(self, data: bytes, offset: int) -> Iterator[list[tuple[str, Json]]]:
        """Yield each line's keys and values. A line that is `null` is a row without any."""
        for number, line in enumerate(data.splitlines()):
            if not (line := line.strip(_BLANKS)):
                continue
            if line.count(b"{") + line.count(b"[") > MAX_DEPTH and _depth(line) > MAX_DEPTH:
                raise InputError(
                    f"{self.name_line(offset, number)} nests lists or objects deeper than the "
                    f"limit of {MAX_DEPTH} levels. Flatten the value or remove it."
                )
            try:
                row = _DECODER.decode("{}" if line == b"null" else line.decode())
            except ValueError:
                row = None
            if not isinstance(row, _Object):
                raise InputError(
                    f"{self.name_line(offset, number)}: {shown(line.decode())} is not one whole "
                    "JSON object. Correct or remove the line."
                )
            yield list(_flatten_object(row))


class _Object(dict):
    """A JSON object that also keeps its `pairs`, among which a key may be repeated."""

    def __init__(self, pairs: list[tuple[str, Json]]) -> None:
        super().__init__(pairs)
        self.pairs = pairs


_DECODER = json.JSONDecoder(object_pairs_hook=_Object)


def open_jsonl(text: TextInput, request: ReadRequest) -> JsonLinesInput:
    """Return the table with the keys of the first lines. A later key raises `MisreadError`."""
    empty = text.as_format(JsonLinesInput, format="jsonl", sources=())
    return empty.with_layout_of(text.read_sample(), text.start, request)


def _pick_examples(columns: list[ArrowColumn]) -> tuple[ArrowColumn, ...]:
    """Return the first value, and any one that differs in being a list or in its length."""
    examples: dict[tuple[bool, int], ArrowColumn] = {}
    for column in (column.drop_null() for column in columns):
        is_list = pa.types.is_list(column.type)
        lengths = np.asarray(pc.list_value_length(column)) if is_list else np.zeros(len(column[:1]))
        for row in np.sort(np.unique(lengths, return_index=True)[1])[:2].tolist():
            examples.setdefault((is_list, int(lengths[row])), column.take([row]))
    return tuple(examples.values())[:2]


def _depth(data: bytes) -> int:
    """Return how deeply the lists and objects in some JSON are nested."""
    if b"\\" in data:
        data = data.replace(b"\\\\", b"").replace(b'\\"', b"")
    # Most strings hold no bracket, and leave only their two quotes here.
    marks = np.frombuffer(data.translate(None, _NOT_STRUCTURE).replace(b'""', b""), np.uint8)
    is_quote = marks == ord('"')
    brackets = marks[~(is_quote | np.logical_xor.accumulate(is_quote))]
    steps = np.where((brackets == ord("[")) | (brackets == ord("{")), np.int8(1), np.int8(-1))
    return int(steps.cumsum(dtype=np.int32).max(initial=0))


def _parse_with_arrow(data: bytes) -> pa.Table:
    """Parse whole lines, keeping every string as it is written.

    Arrow turns strings that look like times into timestamps, unless it is told their type. So the
    first lines are parsed to find such keys, and the whole is parsed again if more show later.
    """
    one_block = pyarrow.json.ReadOptions(use_threads=False, block_size=len(data) + 1)
    first_lines = data[: data.find(b"\n", _TYPE_SAMPLE_BYTES) + 1] or data
    schema = pyarrow.json.read_json(pa.BufferReader(first_lines), one_block).schema
    fixed = pa.schema([])
    while True:
        fixed = pa.schema(new for old in schema if (new := _as_text(old)) != old or old in fixed)
        options = pyarrow.json.ParseOptions(explicit_schema=fixed)
        table = pyarrow.json.read_json(pa.BufferReader(data), one_block, options)
        table.validate(full=True)  # Some lists with nulls come out with offsets past their values.
        # Arrow puts the keys with fixed types first, so the order of first use is restored.
        table = table.select(list(dict.fromkeys([*schema.names, *table.column_names])))
        if not any(map(pa.types.is_timestamp, flattened(table[:0]).schema.types)):
            return table
        schema = table.schema


def _as_text(field: pa.Field) -> pa.Field:
    """Return the field with strings in place of its timestamps."""
    if pa.types.is_struct(field.type):
        return field.with_type(pa.struct(_as_text(child) for child in field.type))
    return field.with_type(pa.string()) if pa.types.is_timestamp(field.type) else field


def _flatten_object(row: _Object, prefix: str = "") -> Iterator[tuple[str, Json]]:
    for key, value in row.pairs:
        if not key.isascii():  # An escape may stand for half a character, which Arrow cannot hold.
            key = key.encode(errors="backslashreplace").decode()
        if isinstance(value, _Object):
            yield from _flatten_object(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value
