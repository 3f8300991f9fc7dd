"""Parquet files, with lists of numbers spread into columns and folder names as columns."""

import itertools
import re
import urllib.parse
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from qrff_dask import limits
from qrff_dask.errors import InputError
from qrff_dask.readers import base
from qrff_dask.readers.base import TABLE_COLUMNS, UNREADABLE, Batch, Opened, Wishes, distinct, shown
from qrff_dask.readers.files import Source
from qrff_dask.readers.spool import spooled

_LISTS = (pa.ListType, pa.LargeListType, pa.FixedSizeListType)


@dataclass(frozen=True, kw_only=True)
class Parquet(Opened):
    """A span is its first row, its row groups, and for a piece of a large one (number, height).

    `lengths` gives the length of each list column, and `constants` the values that the folders
    name, as in year=2024/part-0.parquet.
    """

    lengths: dict[int, int]
    constants: tuple[str | None, ...]

    def divided(self, careful: bool) -> tuple[Self, list[Any]]:
        with self.source.open() as file:
            metadata = pq.ParquetFile(file).metadata
        spans: list[Any] = []
        first = room = 0
        for number in range(metadata.num_row_groups):
            group = metadata.row_group(number)
            size = max(group.total_byte_size, 8 * group.num_rows * len(self.names))
            if size > 2 * base.CHUNK_BYTES:
                height, room = max(1, group.num_rows * base.CHUNK_BYTES // size), 0
                starts = range(first, first + group.num_rows, height)
                spans += [(start, [number], (i, height)) for i, start in enumerate(starts)]
            elif size < room:
                spans[-1][1].append(number)
                room -= size
            else:
                spans.append((first, [number], None))
                room = base.CHUNK_BYTES - size
            first += group.num_rows
        return self, spans

    def load(self, span: Any, numeric: Collection[int], matrix: bool) -> Batch:
        _, groups, piece = span
        with self.source.open() as file:
            if piece is None:
                table = pq.ParquetFile(file).read_row_groups(groups, use_threads=False)
            else:
                key = (self.source, groups[0], piece[1])
                spool = spooled(key, lambda: self._pieces(groups, piece[1]))
                spool.size()  # A reader that is left half way would hold its buffers.
                table = pa.ipc.open_stream(spool.frame(piece[0])).read_all()
        columns: list[Any] = []
        for position, column in enumerate(_flat(table).columns):
            if position in self.lengths:
                columns += self._spread(span, column, self.lengths[position], len(columns))
            elif pa.types.is_string_view(column.type):
                columns.append(column.cast(pa.string()))
            elif pa.types.is_dictionary(column.type):
                columns.append(column.cast(column.type.value_type))
            else:
                columns.append(column)
        columns += [pa.repeat(pa.scalar(v, pa.string()), len(table)) for v in self.constants]
        return Batch(len(table), columns)

    def _pieces(self, groups: list[int], height: int) -> Iterator[pa.Buffer]:
        with self.source.open() as file:
            reader = pq.ParquetFile(file, buffer_size=2**16, pre_buffer=False)
            for batch in reader.iter_batches(height, groups, use_threads=False):
                sink = pa.BufferOutputStream()
                with pa.ipc.new_stream(sink, batch.schema) as writer:
                    writer.write(batch)
                yield sink.getvalue()

    def _spread(self, span: Any, column: Any, length: int, position: int) -> list[pa.Array]:
        lengths = np.asarray(pc.list_value_length(column).fill_null(length))
        if len(wrong := np.flatnonzero(lengths != length)):
            raise InputError(
                f"{self.place(span, wrong[0])}, column {shown(self.names[position][:-3])}: the "
                f"list has {lengths[wrong[0]]:,} values where the first has {length:,}. Give "
                "every list the same length."
            )
        values = np.full((length, len(column)), np.nan)
        flat = np.asarray(pc.list_flatten(column).cast(pa.float64(), safe=False))
        values[:, np.asarray(column.is_valid(), bool)] = flat.reshape(-1, length).T
        return [pa.array(row) for row in values]


def _flat(table: pa.Table) -> pa.Table:
    while any(pa.types.is_struct(kind) for kind in table.schema.types):
        table = table.flatten()
    return table


def _list_length(reader: pq.ParquetFile, position: int, kind: Any) -> int:
    """The length of a column's first list of numbers, or 0."""
    if isinstance(kind, _LISTS) and re.match(r"u?int|(half)?float|double", str(kind.value_type)):
        for batch in reader.iter_batches(256, use_threads=False):
            column = _flat(pa.table(batch)).column(position).drop_null()
            if len(column):
                return len(column[0])
    return 0


def open_parquet(source: Source, wishes: Wishes) -> Parquet:
    names: list[str] = []
    lengths, ignored = {}, {}
    with source.open() as file:
        reader = pq.ParquetFile(file, buffer_size=2**16, pre_buffer=False)
        for position, item in enumerate(_flat(reader.schema_arrow.empty_table()).schema):
            if length := _list_length(reader, position, item.type):
                total = len(names) + length
                limits.within(f"columns in {source}", total, TABLE_COLUMNS, "Save it as Zarr.")
                lengths[position] = length
                names += [f"{item.name}[{i}]" for i in range(length)]
                continue
            if re.fullmatch(r"__index_level_\d+__|__null_dask_index__", item.name):
                ignored[len(names)] = "it is a saved index"
            elif pa.types.is_nested(item.type) or re.search("binary|extension", str(item.type)):
                ignored[len(names)] = f"{UNREADABLE} {shown(str(item.type))}"
            names.append(item.name)
    pairs = (urllib.parse.unquote(folder).partition("=") for folder in source.folders)
    constants = {key: value for key, equals, value in pairs if equals and key not in names}
    return Parquet(
        source=source,
        names=distinct(list(itertools.chain(names, constants))),
        ignored=ignored,
        lengths=lengths,
        constants=tuple(None if "HIVE_DEFAULT" in v else v for v in constants.values()),
    )
