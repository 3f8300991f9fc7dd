"""The compiled step of training: decode a few rows, score them and add their gradient in cache."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext

from qrff_dask.maps.coder import Decoder
from qrff_dask.native import thin
from qrff_dask.native.jit import ZERO, inline, loop, read_only, writable
from qrff_dask.native.lookup import LOOKUP_ARGUMENTS, decode_row, readable
from qrff_dask.native.processor import LANES
from qrff_dask.native.slopes import new_tally, to_slopes
from qrff_dask.native.tiles import scratch
from qrff_dask.native.vectors import (
    Arguments,
    Kind,
    Typed,
    load,
    multiply_add,
    operation,
    store,
    totals,
    unwritable,
    zeros,
)

_CACHE_LINE = 64
_SPAN = 4 * LANES  # Enough separate sums to hide the latency of an addition.
_SUMMED_ROWS = 4096  # Gradients are summed in float32 over so many rows, and in float64 beyond.


class Examples(NamedTuple):
    """The rows `places` of `codes`, with a row of float32 `targets` and a weight for each place."""

    codes: np.ndarray
    places: np.ndarray
    targets: np.ndarray
    weights: np.ndarray

    def take(self, chosen: np.ndarray | slice) -> "Examples":
        """The codes are not copied."""
        return Examples(self.codes, self.places[chosen], self.targets[chosen], self.weights[chosen])


@dataclass(frozen=True, eq=False)
class Objective:
    """A loss of linear scores of decoded rows less `origin`.

    Weights are (outputs, `width`): the coefficients, then the intercept, then zeros. `kind` and
    `bend` are those of `to_slopes`.
    """

    decoder: Decoder
    origin: np.ndarray
    kind: int
    bend: float

    @property
    def width(self) -> int:
        return thin.padded(self.decoder.n_components + 1)

    @cached_property
    def _origin(self) -> np.ndarray:
        return np.pad(self.origin.astype(np.float32), (0, self.width - len(self.origin)))

    def centred(self, plain: np.ndarray) -> np.ndarray:
        """From float64 (outputs, p + 1) on the decoded rows themselves, the intercept last."""
        weights = np.pad(plain, ((0, 0), (0, self.width - plain.shape[1])))
        weights[:, len(self.origin)] += plain[:, :-1] @ self.origin
        return weights

    def plain(self, weights: np.ndarray) -> np.ndarray:
        """The inverse of `centred`."""
        coef = weights[:, : len(self.origin)]
        return np.column_stack([coef, weights[:, len(self.origin)] - coef @ self.origin])

    def add_gradient(
        self,
        examples: Examples,
        weights: np.ndarray,
        gradient: np.ndarray,
        tally: np.ndarray,
        limit: tuple[float, float] = (0.0, 0.0),
    ) -> None:
        """Add to the tally and to the float32 `gradient`, unless that has no rows.

        With a `limit` (a, b), no row's weight in the gradient exceeds 1/(a·‖row − origin‖² + b).
        """
        outputs = len(weights)
        height = thin.ROWS if outputs == 1 else thin.TALL
        _step(
            *self.decoder.codebook.lookup,
            *(len(self.origin), self._origin, self.kind, self.bend, *limit),
            *(readable(examples.codes), *examples[1:]),
            *(weights, scratch("step", height, self.width), scratch("scores", height, outputs)),
            *(scratch("lengths", height), gradient, tally),
        )

    def evaluate(self, examples: Examples, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The tally, and the float64 gradient of the summed loss."""
        tally, total = new_tally(len(weights)), np.zeros(weights.shape)
        single, gradient = _single(weights), scratch("gradient", *weights.shape)
        for start in range(0, len(examples.places), _SUMMED_ROWS):
            gradient[:] = 0
            self.add_gradient(
                examples.take(slice(start, start + _SUMMED_ROWS)), single, gradient, tally
            )
            total += gradient
        return tally, total

    def judge(self, examples: Examples, weights: np.ndarray) -> np.ndarray:
        """The tally alone."""
        tally, single = new_tally(len(weights)), _single(weights)
        self.add_gradient(examples, single, single[:0], tally)
        return tally

    def judge_constant(self, examples: Examples, scores: np.ndarray) -> np.ndarray:
        """The tally if every row had these scores."""
        tally, both = new_tally(len(scores)), np.array([scores, scores], np.float32)
        _judge_constant(self.kind, self.bend, both, examples.targets, examples.weights, tally)
        return tally


def _single(weights: np.ndarray) -> np.ndarray:
    single = scratch("weights", *weights.shape)
    single[:] = weights
    return single


@operation
def _prefetch(_: object, source: Kind, start: Kind) -> Typed:
    """Start to bring a byte of a C-ordered array to the second-level cache."""

    def emit(context: BaseContext, builder: ir.IRBuilder, _: object, args: Arguments) -> None:
        address = builder.gep(context.make_array(source)(context, builder, args[0]).data, [args[1]])
        whole = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address.type, whole, whole, whole])
        prefetch = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(prefetch, [address, whole(0), whole(2), whole(1)])

    return types.void(source, types.intp), emit


@inline
def _centre(tile: np.ndarray, r: int, p: int, origin: np.ndarray) -> float:
    """Subtract the origin and put a one after the components. Returns their squared length."""
    for column in range(p, tile.shape[1]):
        tile[r, np.uint64(column)] = 0
    sums = zeros(1, _SPAN)
    for column in range(0, tile.shape[1], _SPAN):
        at = r * tile.shape[1] + column
        values = load(tile, at, _SPAN) - load(origin, column, _SPAN)
        store(tile, at, values)
        sums = multiply_add(values, values, sums)
    tile[r, p] = 1
    return totals(sums)[0]


@loop(
    *LOOKUP_ARGUMENTS,
    *("int64", read_only("float32"), "int64", "float64", "float64", "float64"),
    *(read_only("uint8", 2), read_only("int64"), read_only("float32", 2), read_only("float32")),
    *(read_only("float32", 2), writable("float32", 2), writable("float32", 2), writable("float32")),
    *(writable("float32", 2), writable("float64", 2)),
)
def _step(
    method: int,
    widths: np.ndarray,
    table: np.ndarray,
    shortcut: np.ndarray,
    pattern: np.ndarray,
    p: int,
    origin: np.ndarray,
    kind: int,
    bend: float,
    limit_factor: float,
    limit_term: float,
    codes: np.ndarray,
    places: np.ndarray,
    targets: np.ndarray,
    row_weights: np.ndarray,
    weights: np.ndarray,
    tile: np.ndarray,
    scores: np.ndarray,
    lengths: np.ndarray,
    gradient: np.ndarray,
    tally: np.ndarray,
) -> None:
    lookup = method, widths, table, shortcut, pattern
    for first in range(0, len(places), len(tile)):
        rows = min(len(tile), len(places) - first)
        for r in range(rows):
            ahead = places[min(first + r + thin.ROWS, len(places) - 1)] * codes.shape[1]
            for byte in range(0, codes.shape[1], _CACHE_LINE):
                _prefetch(codes, ahead + byte)
            decode_row(lookup, codes, places[first + r], p, tile, r)
            lengths[r] = _centre(tile, r, p, origin)
        thin.score_rows(unwritable(tile), ZERO, rows, weights, scores)
        for r in range(rows):
            weight = row_weights[first + r]
            to_slopes(kind, bend, scores, r, targets, first + r, weight, tally)
            share = np.float32(weight / max(1, weight * (limit_factor * lengths[r] + limit_term)))
            for k in range(len(weights)):
                scores[r, k] *= share
        if len(gradient):
            thin.add_rows(unwritable(tile), ZERO, rows, scores, gradient)


@loop(
    *("int64", "float64", writable("float32", 2)),
    *(read_only("float32", 2), read_only("float32"), writable("float64", 2)),
)
def _judge_constant(
    kind: int,
    bend: float,
    scores: np.ndarray,
    targets: np.ndarray,
    row_weights: np.ndarray,
    tally: np.ndarray,
) -> None:
    for row in range(len(targets)):
        for k in range(scores.shape[1]):
            scores[1, k] = scores[0, k]
        to_slopes(kind, bend, scores, len(scores) - 1, targets, row, row_weights[row], tally)
