"""The loss of a linear model of decoded rows, and its gradient.

One compiled loop decodes a few rows, scores them and adds their gradient while they are in cache.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qrff_dask.losses import Loss
from qrff_dask.maps.coder import Decoder
from qrff_dask.native import thin
from qrff_dask.native.arrays import Bytes2D, Doubles2D, Floats, Floats2D, Ints, Out
from qrff_dask.native.decoding import Lookup, decode_row, padded_codes
from qrff_dask.native.jit import LANES, ZERO, inline, loop
from qrff_dask.native.losses import (
    CompiledLoss,
    LossTotals,
    add_row_loss,
    row_gradient,
)
from qrff_dask.native.tiles import scratch
from qrff_dask.native.vectors import (
    as_read_only,
    load,
    multiply_add,
    prefetch,
    row_sums,
    store,
    zeros,
)

_CACHE_LINE = 64
_SPAN = 4 * LANES  # So many separate sums hide the latency of an addition.
_SUMMED_ROWS = 4096  # Gradients are summed in float32 over so many rows, and in float64 beyond.


class Examples(NamedTuple):
    """The rows `codes[indices]`, with their float32 scaled `targets` and their `weights`."""

    codes: np.ndarray
    indices: np.ndarray
    targets: np.ndarray
    weights: np.ndarray

    def take(self, chosen: np.ndarray | slice) -> "Examples":
        """Select some of the rows, without copying their codes."""
        return Examples(self.codes, *(part[chosen] for part in self[1:]))


@dataclass(frozen=True, eq=False)
class Objective:
    """The summed `loss` of linear scores of decoded rows, from which `origin` is subtracted.

    Its weights are (outputs, `width`): the coefficients, then the intercept, then zeros as padding.
    """

    decoder: Decoder
    origin: np.ndarray
    loss: Loss

    @property
    def width(self) -> int:
        return thin.padded(self.decoder.n_components + 1)

    @cached_property
    def _padded_origin(self) -> np.ndarray:
        return np.pad(self.origin.astype(np.float32), (0, self.width - len(self.origin)))

    def centred(self, plain: np.ndarray) -> np.ndarray:
        """Convert weights (outputs, p + 1) on the decoded rows themselves to this layout."""
        weights = np.pad(plain, ((0, 0), (0, self.width - plain.shape[1])))
        weights[:, len(self.origin)] += plain[:, :-1] @ self.origin
        return weights

    def plain(self, weights: np.ndarray) -> np.ndarray:
        """Undo `centred`."""
        coef = weights[:, : len(self.origin)]
        return np.column_stack([coef, weights[:, len(self.origin)] - coef @ self.origin])

    def accumulate(
        self,
        examples: Examples,
        weights: np.ndarray,
        gradient: np.ndarray,
        totals: LossTotals,
        limit: tuple[float, float] = (0.0, 0.0),
    ) -> None:
        """Add the examples to `totals`, and to the float32 `gradient` unless that is empty.

        With a `limit` (a, b), no row's weight in the gradient exceeds 1/(a·‖row − origin‖² + b).
        """
        outputs = len(weights)
        height = thin.GROUP_ROWS if outputs == 1 else thin.TALL_TILE_ROWS
        _accumulate(
            self.decoder.codebook.lookup,
            *(len(self.origin), self._padded_origin, self.loss.compiled(outputs)),
            *(self.loss.max_curvature, *limit),
            *(padded_codes(examples.codes), *examples[1:]),
            *(weights, scratch("step", height, self.width), scratch("scores", height, outputs)),
            *(scratch("lengths", height), gradient, totals.sums),
        )

    def loss_and_gradient(
        self, examples: Examples, weights: np.ndarray
    ) -> tuple[LossTotals, np.ndarray]:
        """Return the totals, and the float64 gradient of the summed loss."""
        totals, total = LossTotals.zeros(len(weights)), np.zeros(weights.shape)
        single, gradient = _as_float32(weights), scratch("gradient", *weights.shape)
        for start in range(0, len(examples.indices), _SUMMED_ROWS):
            gradient[:] = 0
            batch = examples.take(slice(start, start + _SUMMED_ROWS))
            self.accumulate(batch, single, gradient, totals)
            total += gradient
        return totals, total

    def evaluate(self, examples: Examples, weights: np.ndarray) -> LossTotals:
        """Return the totals alone."""
        totals, single = LossTotals.zeros(len(weights)), _as_float32(weights)
        self.accumulate(examples, single, single[:0], totals)
        return totals


def _as_float32(weights: np.ndarray) -> np.ndarray:
    single = scratch("weights", *weights.shape)
    single[:] = weights
    return single


@inline
def _centre(tile: np.ndarray, r: int, p: int, origin: np.ndarray) -> float:
    """Subtract the origin and put a one after the components, and return their squared length."""
    for column in range(p, tile.shape[1]):
        tile[r, np.uint64(column)] = 0
    sums = zeros(1, _SPAN)
    for column in range(0, tile.shape[1], _SPAN):
        at = r * tile.shape[1] + column
        values = load(tile, at, _SPAN) - load(origin, column, _SPAN)
        store(tile, at, values)
        sums = multiply_add(values, values, sums)
    tile[r, p] = 1
    return row_sums(sums)[0]


@loop
def _accumulate(
    lookup: Lookup,
    p: int,
    origin: Floats,
    loss: CompiledLoss,
    max_curvature: float,
    limit_factor: float,
    limit_term: float,
    codes: Bytes2D,
    indices: Ints,
    targets: Floats2D,
    row_weights: Floats,
    weights: Floats2D,
    tile: Out[Floats2D],
    scores: Out[Floats2D],
    lengths: Out[Floats],
    gradient: Out[Floats2D],
    sums: Out[Doubles2D],
) -> None:
    for first in range(0, len(indices), len(tile)):
        rows = min(len(tile), len(indices) - first)
        for r in range(rows):
            ahead = indices[min(first + r + thin.GROUP_ROWS, len(indices) - 1)] * codes.shape[1]
            for byte in range(0, codes.shape[1], _CACHE_LINE):
                prefetch(codes, ahead + byte)
            decode_row(lookup, codes, indices[first + r], p, tile, r)
            lengths[r] = _centre(tile, r, p, origin)
        thin.score_rows(as_read_only(tile), ZERO, rows, weights, scores)
        for r in range(rows):
            weight = row_weights[first + r]
            curvature = add_row_loss(loss, scores, r, targets, first + r, weight, sums)
            step = weight * (limit_factor * lengths[r] + limit_term)
            step *= max(1, curvature / max_curvature)  # An unbounded loss may curve more.
            share = np.float32(weight / max(1, step))
            for k in range(len(weights)):  # The row's gradient takes the place of its scores.
                scores[r, k] = share * row_gradient(loss, k)
        if len(gradient):
            thin.add_rows(as_read_only(tile), ZERO, rows, scores, gradient)
