"""Rows that are a function of other rows, such as X of a table's typed columns."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import DTypeLike

from qrff_dask.aliases import Argument
from qrff_dask.engine.graph import inline_task
from qrff_dask.engine.rows import Block, InMemoryRows, RowArray, Rows

RowFunction = Callable[[RowArray], np.ndarray]


@dataclass(frozen=True, eq=False, kw_only=True)
class MappedRows(Rows):
    """The result of `function` on other `rows`. Each task computes the part that it takes."""

    rows: Rows
    function: RowFunction

    @classmethod
    def of(cls, rows: Rows, function: RowFunction, width: int, dtype: DTypeLike) -> Self:
        form = {"n": rows.n, "row_shape": (width,), "dtype": np.dtype(dtype), "graph": rows.graph}
        return cls(**form, rows=rows, function=function)  # type: ignore[arg-type]

    def lazy_slice(self, start: int, stop: int) -> Argument:
        return inline_task(self.function, self.rows.lazy_slice(start, stop))

    def counted(self) -> Self:
        rows = self.rows.counted()
        return replace(self, rows=rows, n=rows.n)

    def blocks(self, height: int) -> list[Block]:
        return self._mapped(self.rows.blocks(height))

    def blocks_within_chunks(self, height: int) -> list[Block]:
        return self._mapped(self.rows.blocks_within_chunks(height))

    def _mapped(self, blocks: list[Block]) -> list[Block]:
        return [block._replace(data=inline_task(self.function, block.data)) for block in blocks]


def mapped(rows: Rows, function: RowFunction, width: int, dtype: DTypeLike) -> Rows:
    """Apply `function` to rows: now if they are in memory, and otherwise in tasks."""
    if isinstance(rows, InMemoryRows):
        return InMemoryRows.from_array(function(rows.array))
    return MappedRows.of(rows, function, width, dtype)
