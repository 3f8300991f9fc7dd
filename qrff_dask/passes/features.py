"""What learners and statistics read: a store's codes, or raw rows that are encoded on the way."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from qrff_dask.coding.coder import Coder, Decoder, Tiles
from qrff_dask.engine.graph import inner
from qrff_dask.engine.mapping import map_rows, shared_height
from qrff_dask.engine.rows import Block, Rows, block_height, spans
from qrff_dask.engine.scheduler import resources, share
from qrff_dask.errors import InputError
from qrff_dask.feature_map import FeatureMap, map_of
from qrff_dask.store.handle import CodeStore, view_of
from qrff_dask.store.location import Location
from qrff_dask.store.view import StoreView


@dataclass(frozen=True, eq=False)
class Source:
    """`rows` are the codes of `store` if there is one, and raw rows otherwise."""

    map: FeatureMap
    rows: Rows
    store: StoreView | None = None

    @classmethod
    def of(cls, data: Any, fitted: FeatureMap) -> "Source":
        """`data`, if it is rows that the `fitted` map takes or a store that it made."""
        if not isinstance(data, CodeStore):
            return cls(fitted, fitted.rows(data))
        if map_of(data).fingerprint != fitted.fingerprint:
            raise InputError(
                f"{data.path} was made by a different encoder, so its codes mean something else. "
                "Encode the rows again with the same one: write_codes(X, path, encoder=...), or "
                "`qrff encode --like`."
            )
        return cls(fitted, view_of(data).rows("codes"), view_of(data))

    @property
    def location(self) -> Location | None:
        return None if self.store is None else self.store.location

    @property
    def decoder(self) -> Decoder:
        return self.map.coder.decoder

    def counted(self) -> "Source":
        return Source(self.map, self.rows.counted(), self.store)

    @cached_property
    def _shared_coder(self) -> Any:
        return share(self.map.coder)

    def codes(self, start: int, stop: int) -> Any:
        """A task argument that becomes the codes of these rows."""
        data = self.rows.piece(start, stop)
        return (
            data if self.store is not None else inner(Coder.encode, self._shared_coder, data, start)
        )

    def block_height(self) -> int:
        """Of blocks that fit a task and keep every thread busy."""
        n, have = len(self.rows), resources()
        raw_bytes = self.rows.row_bytes if self.store is None else 0
        most = block_height(self.map.coder.bytes_per_row + raw_bytes, have.block_bytes)
        return shared_height(n, -(-n // (most * have.threads)) * have.threads, most)

    def code_blocks(self) -> list[Block]:
        """All the codes."""
        cuts = spans(0, len(self.rows), self.block_height())
        return [Block(b - a, a, self.codes(a, b)) for a, b in cuts]

    def tiles(self, exact_factor: float | None) -> Callable[[Any, int], Tiles]:
        """From a block of `rows` and its first row's number to features.

        Raw rows give their exact features times `exact_factor`, or with None their quantized ones.
        """
        if self.store is not None:
            return partial(_decoded, self.decoder)
        if exact_factor is None:
            return self.map.coder.quantized_tiles
        return partial(self.map.coder.exact_tiles, factor=exact_factor)

    def apply(
        self,
        name: str,
        function: Callable[[np.ndarray], np.ndarray],
        tail: tuple[int, ...],
        dtype: Any,
        exact_factor: float | None,
    ) -> Any:
        """`function` of each tile of features: (rows, *tail), lazy unless rows are in memory."""
        fill = partial(_fill, self.tiles(exact_factor), function)
        return map_rows(name, self.rows, fill, tail, dtype)


def _decoded(decoder: Decoder, codes: np.ndarray, first_row: int) -> Tiles:
    return decoder.tiles(codes, max(64, 2**18 // decoder.n_components))


def _fill(tiles: Callable, function: Callable, block: Any, first_row: int, out: np.ndarray) -> None:
    for rows, tile in tiles(block, first_row):
        out[rows] = function(tile)
