"""What learners and statistics read: a store's codes, or raw rows that are encoded on the way."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Self

import numpy as np
from numpy.typing import DTypeLike

from qrff_dask.aliases import Argument, Array, Data, Values
from qrff_dask.data.dataset import Dataset, take_data, with_companions
from qrff_dask.engine.graph import inline_task, share_value
from qrff_dask.engine.mapping import balanced_height, map_rows
from qrff_dask.engine.rows import Block, Rows, block_height, split_range
from qrff_dask.engine.scheduler import resources
from qrff_dask.errors import InputError
from qrff_dask.maps.coder import Coder, Decoder, Tiles
from qrff_dask.maps.feature_map import FeatureMap, HoldsMap, map_of
from qrff_dask.maps.readout import RowReadout
from qrff_dask.native.hashing import Matrix
from qrff_dask.store.location import Location
from qrff_dask.store.read.reader import StoreView

TileMaker = Callable[[Matrix, int], Tiles]
"""Takes a block and the number of its first row, and yields its tiles of features."""

TileFunction = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class Source:
    """Rows under a feature map. `rows` are the codes of `store`, or raw rows if that is None."""

    map: FeatureMap
    rows: Rows
    store: StoreView | None = None

    @classmethod
    def of(cls, data: Data, fitted: FeatureMap) -> Self:
        """Accept rows that the `fitted` map takes, or a store that it made."""
        if not isinstance(data, HoldsMap):
            return cls(fitted, fitted.rows(data))
        # This is imported late, because a store brings its encoder and so scikit-learn.
        from qrff_dask.store.handle import CodeStore, view_of

        if not isinstance(data, CodeStore):
            raise InputError(f"X must be rows or a store, got a {type(data).__name__}.")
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
    def _shared_coder(self) -> Argument:
        return share_value(self.map.coder)

    def codes(self, start: int, stop: int) -> Argument:
        """Return a task argument that becomes the codes of these rows."""
        data = self.rows.lazy_slice(start, stop)
        if self.store is not None:
            return data
        return inline_task(Coder.encode, self._shared_coder, data, start)

    def block_height(self) -> int:
        """Return the height of blocks that fit a task and keep every thread busy."""
        n, available = len(self.rows), resources()
        raw_bytes = self.rows.row_bytes if self.store is None else 0
        max_rows = block_height(self.map.coder.bytes_per_row + raw_bytes, available.block_bytes)
        return balanced_height(
            n, -(-n // (max_rows * available.threads)) * available.threads, max_rows
        )

    def code_blocks(self) -> list[Block]:
        """Cut all the codes into blocks."""
        cuts = split_range(0, len(self.rows), self.block_height())
        return [Block(b - a, a, self.codes(a, b)) for a, b in cuts]

    def tiles(self, exact_factor: float | None) -> TileMaker:
        """Return the function that gives the features of a block of `rows`.

        Raw rows give their exact features times `exact_factor`, or with None their quantized ones.
        """
        if self.store is not None:
            return self.decoder.large_tiles
        if exact_factor is None:
            return self.map.coder.quantized_tiles
        return partial(self.map.coder.exact_tiles, factor=exact_factor)

    def apply(
        self,
        name: str,
        function: TileFunction,
        tail: tuple[int, ...],
        dtype: DTypeLike,
        exact_factor: float | None,
    ) -> Array:
        """Apply `function` to each tile of features. The result is lazy if the rows are."""
        fill = partial(_fill, self.tiles(exact_factor), function)
        return map_rows(name, self.rows, fill, tail, dtype)

    def read_out(self, name: str, readout: RowReadout, then: TileFunction) -> Array:
        """Apply `then` to a linear model's outputs, without writing any features to memory."""
        example = then(np.zeros((1, len(readout.coef))))
        fill = partial(_fill, readout if self.store is None else readout.for_codes, then)
        return map_rows(name, self.rows, fill, example.shape[1:], example.dtype)


def read_input(
    X: Data, y: Values, weights: Values, fitted: FeatureMap | None, *, needs_y: bool
) -> tuple[Dataset, StoreView | None]:
    """Pair the rows with their targets and weights, and return any store whose codes they are.

    If the caller `needs_y` and none is given, a table or a store brings its own.
    """
    store = None
    if fitted is not None and isinstance(X, HoldsMap):
        source = Source.of(X, fitted)
        store, labels = source.store, None
        if store is not None and needs_y and y is None:
            y, labels = store.rows("targets"), store.labels
        data = with_companions(Dataset(source.rows, labels=labels), y, weights)
    else:
        layout = fitted.layout if fitted else None
        data = take_data(X, y, weights, layout=layout, own_targets=needs_y)
    return data, store


def require_y(data: Dataset) -> None:
    if data.y is None:
        raise InputError("This estimator requires y to be passed, but the target y is None.")


def _fill(
    tiles: TileMaker, function: TileFunction, block: Matrix, first_row: int, out: np.ndarray
) -> None:
    for rows, tile in tiles(block, first_row):
        out[rows] = function(tile)
