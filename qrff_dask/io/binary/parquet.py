"""Parquet files, with the names of their folders as further columns."""

import urllib.parse
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from qrff_dask.columns import inputs
from qrff_dask.columns.inputs import Divided, Loaded, Wanted
from qrff_dask.columns.nested import Typed, flattened, layout_of
from qrff_dask.columns.texts import ArrowColumn
from qrff_dask.io.files import File
from qrff_dask.io.hints import Hints
from qrff_dask.io.spool import spooled

_SAMPLE_ROWS = 256
_CHECKED_ROWS = 2**14


class Groups(NamedTuple):
    """A span: whole row groups, or with a `height` the numbered `piece` of a large one."""

    first_row: int
    numbers: list[int]
    piece: int = 0
    height: int = 0


@dataclass(frozen=True, kw_only=True)
class Parquet(Typed):
    """`roots` has the name of the file's column from which each flat field comes.

    Further fields hold the `constants` that the folders name, as in year=2024/part-0.parquet.
    """

    origin: File
    roots: tuple[str, ...]
    constants: tuple[str | None, ...]

    def load(self, span: Groups, wanted: Wanted) -> Loaded:
        stored = len(self.roots)
        names = sorted({self.roots[i] for i in self.fields_of(wanted.columns) if i < stored})
        if span.height:
            key = (self.origin, span.numbers[0], span.height, *names)
            spool = spooled(key, lambda: self._pieces(span, names))
            with self.origin.guarded():
                spool.size()  # A reader that is left half way would hold its buffers.
            table = pa.ipc.open_stream(spool.frame(span.piece)).read_all()
        else:
            with self.origin.open() as stream:
                reader = pq.ParquetFile(stream)
                table = reader.read_row_groups(span.numbers, names, use_threads=False)
        fields, rows = _fields(table, self.roots, names), table.num_rows

        def field(number: int) -> ArrowColumn:
            if number < stored:
                return fields[number]
            return pa.repeat(pa.scalar(self.constants[number - stored], pa.string()), rows)

        return Loaded(rows, self.columns_of(span, wanted.columns, field))

    def _pieces(self, span: Groups, names: list[str]) -> Iterator[pa.Buffer]:
        with self.origin.open() as stream:
            reader = pq.ParquetFile(stream, buffer_size=2**16, pre_buffer=False)
            for batch in reader.iter_batches(span.height, span.numbers, names, use_threads=False):
                sink = pa.BufferOutputStream()
                with pa.ipc.new_stream(sink, batch.schema) as writer:
                    writer.write(batch)
                yield sink.getvalue()


def open_parquet(file: File, hints: Hints) -> Divided:
    with file.open() as stream:
        reader = pq.ParquetFile(stream, buffer_size=2**16, pre_buffer=False)
        flat = [(root.name, field) for root in reader.schema_arrow for field in _flat(root)]
        roots, fields = tuple(root for root, _ in flat), [field for _, field in flat]
        pairs = (urllib.parse.unquote(folder).partition("=") for folder in file.folders)
        own = {field.name for field in fields}
        constants = {key: value for key, equals, value in pairs if equals and key not in own}

        def sample(number: int) -> Iterator[ArrowColumn]:
            """Up to the first values, or with care all of them."""
            height, names = _CHECKED_ROWS if hints.careful else _SAMPLE_ROWS, [roots[number]]
            for batch in reader.iter_batches(height, columns=names, use_threads=False):
                yield (column := _fields(pa.table(batch), roots, names)[number])
                if column.null_count < len(column) and not hints.careful:
                    return

        layout = layout_of(
            [*fields, *(pa.field(key, pa.string()) for key in constants)],
            sample,
            trained=hints.names,
            bytes_as_text=not hints.first_release,
        )
    input = Parquet(
        origin=file,
        format="parquet",
        names=layout.names,
        leaves=layout.leaves,
        ignored=layout.ignored,
        markers=hints.markers,
        roots=roots,
        constants=tuple(None if "HIVE_DEFAULT" in v else v for v in constants.values()),
    )
    return Divided(input, _spans(reader.metadata, len(layout.names)))


def _flat(field: pa.Field) -> list[pa.Field]:
    if not pa.types.is_struct(field.type):
        return [field]
    return [leaf for inner in field.flatten() for leaf in _flat(inner)]


def _fields(table: pa.Table, roots: tuple[str, ...], names: list[str]) -> dict[int, ArrowColumn]:
    """The flat fields, by number, of the columns with these `names`."""
    numbers: dict[str, list[int]] = {name: [] for name in names}
    for number, root in enumerate(roots):
        numbers.get(root, []).append(number)
    fields: dict[int, ArrowColumn] = {}
    for name in names:
        own = flattened(table.select(table.schema.get_all_field_indices(name)))
        fields.update(zip(numbers[name], own.columns, strict=True))
    return fields


def _spans(metadata: pq.FileMetaData, columns: int) -> list[Groups]:
    """Small row groups are joined, and large ones cut."""
    spans: list[Groups] = []
    first = room = 0
    for number in range(metadata.num_row_groups):
        group = metadata.row_group(number)
        size = max(group.total_byte_size, 8 * group.num_rows * columns)
        if size > 2 * inputs.CHUNK_BYTES:
            height, room = max(1, group.num_rows * inputs.CHUNK_BYTES // size), 0
            starts = range(first, first + group.num_rows, height)
            spans += [Groups(start, [number], i, height) for i, start in enumerate(starts)]
        elif size < room:
            spans[-1].numbers.append(number)
            room -= size
        else:
            spans.append(Groups(first, [number]))
            room = inputs.CHUNK_BYTES - size
        first += group.num_rows
    return spans
