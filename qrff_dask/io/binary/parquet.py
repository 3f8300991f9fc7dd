"""Reads Parquet files."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from qrff_dask.columns import inputs
from qrff_dask.columns.inputs import LoadedSpan, LoadRequest, ReadRequest, SplitInput
from qrff_dask.columns.parsing import ArrowColumn
from qrff_dask.io.arrow_input import ArrowInput, flattened, infer_layout, serialized
from qrff_dask.io.files import File, get_spool

_SAMPLE_BATCH_ROWS = 256
_CAREFUL_BATCH_ROWS = 2**14
_BUFFER_BYTES = 2**16  # With a buffer, Arrow streams a column instead of loading all of it.


class _RowGroupSpan(NamedTuple):
    """Some whole row groups or, if `batch_rows` is set, the numbered `batch` of a large one."""

    first_row: int
    row_groups: list[int]
    batch: int = 0
    batch_rows: int = 0


@dataclass(frozen=True, kw_only=True)
class ParquetInput(ArrowInput):
    """A Parquet file, whose fields are its columns with structs flattened.

    `parents` names the stored column from which each field comes.
    """

    origin: File
    parents: tuple[str, ...]

    def load(self, span: _RowGroupSpan, wanted: LoadRequest) -> LoadedSpan:
        indices = {self.sources[position].field for position in wanted.columns}
        names = sorted({self.parents[i] for i in indices})
        if span.batch_rows:
            # A row group can only be read from its start, so its batches are spooled.
            key = (self.origin, span.row_groups[0], span.batch_rows, *names)
            spool = get_spool(key, lambda: self._serialize_batches(span, names))
            with self.origin.explaining_errors():
                spool.drain()  # A reader that is left half way would hold on to its buffers.
            table = pa.ipc.open_stream(spool.segment(span.batch)).read_all()
        else:
            with self.origin.open() as stream:
                reader = pq.ParquetFile(stream)
                table = reader.read_row_groups(span.row_groups, names, use_threads=False)
        fields = _flatten_columns(table, self.parents, names)
        return LoadedSpan(len(table), self.columns_of(span, wanted.columns, fields))

    def _serialize_batches(self, span: _RowGroupSpan, names: list[str]) -> Iterator[pa.Buffer]:
        with self.origin.open() as stream:
            reader = pq.ParquetFile(stream, buffer_size=_BUFFER_BYTES, pre_buffer=False)
            rows, groups = span.batch_rows, span.row_groups
            yield from map(serialized, reader.iter_batches(rows, groups, names, use_threads=False))


def open_parquet(file: File, request: ReadRequest) -> SplitInput:
    """Find the columns of a Parquet file, and cut its row groups into spans."""
    with file.open() as stream:
        reader = pq.ParquetFile(stream, buffer_size=_BUFFER_BYTES, pre_buffer=False)
        flat = [(column.name, f) for column in reader.schema_arrow for f in _flatten_field(column)]
        parents, fields = tuple(name for name, _ in flat), [field for _, field in flat]

        def sample(index: int) -> Iterator[ArrowColumn]:
            """Yield a field's batches up to the first with a value, or all if care is needed."""
            batch_rows = _CAREFUL_BATCH_ROWS if request.careful else _SAMPLE_BATCH_ROWS
            names = [parents[index]]
            for batch in reader.iter_batches(batch_rows, columns=names, use_threads=False):
                column = _flatten_columns(pa.table(batch), parents, names)[index]
                yield column
                if column.null_count < len(column) and not request.careful:
                    return

        layout = infer_layout(fields, sample, request.training_names, request.rules)
    input = ParquetInput(
        **layout,
        origin=file,
        format="parquet",
        markers=request.markers,
        parents=parents,
    )
    return SplitInput(input, _plan_spans(reader.metadata, len(input.names)))


def _flatten_field(field: pa.Field) -> list[pa.Field]:
    if not pa.types.is_struct(field.type):
        return [field]
    return [leaf for child in field.flatten() for leaf in _flatten_field(child)]


def _flatten_columns(
    table: pa.Table, parents: tuple[str, ...], names: list[str]
) -> dict[int, ArrowColumn]:
    """Return the fields that come from the named columns, each by its index in the whole file."""
    indices: dict[str, list[int]] = {name: [] for name in names}
    for index, parent in enumerate(parents):
        if parent in indices:
            indices[parent].append(index)
    fields: dict[int, ArrowColumn] = {}
    for name in names:
        flat = flattened(table.select(table.schema.get_all_field_indices(name)))
        fields.update(zip(indices[name], flat.columns, strict=True))
    return fields


def _plan_spans(metadata: pq.FileMetaData, n_columns: int) -> list[_RowGroupSpan]:
    """Return spans of about `CHUNK_BYTES`, by joining small row groups and cutting large ones."""
    spans: list[_RowGroupSpan] = []
    first_row = room = 0
    for index in range(metadata.num_row_groups):
        group = metadata.row_group(index)
        # Encoded values can be far smaller than the eight bytes that each takes once it is loaded.
        size = max(group.total_byte_size, 8 * group.num_rows * n_columns)
        if size > 2 * inputs.CHUNK_BYTES:
            batch_rows, room = max(1, group.num_rows * inputs.CHUNK_BYTES // size), 0
            starts = range(first_row, first_row + group.num_rows, batch_rows)
            spans += [_RowGroupSpan(row, [index], i, batch_rows) for i, row in enumerate(starts)]
        elif size < room:
            spans[-1].row_groups.append(index)
            room -= size
        else:
            spans.append(_RowGroupSpan(first_row, [index]))
            room = inputs.CHUNK_BYTES - size
        first_row += group.num_rows
    return spans
