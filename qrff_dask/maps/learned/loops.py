"""The compiled parts of one step of learning, in the order forward, backward and update.

A joined table of embeddings has `CHANNELS` columns, so that one vector holds a row of it, whatever
the variable's own width.
"""

from typing import Annotated

import numpy as np

from qrff_dask.native.arrays import Doubles2D, Floats, Floats2D, Int32s2D, Ints, Out
from qrff_dask.native.cosine import cosines_and_sines
from qrff_dask.native.hashing import uniform
from qrff_dask.native.jit import LANES, ZERO, inline, loop
from qrff_dask.native.levels import CHANNELS
from qrff_dask.native.losses import CompiledLoss, add_row_loss, row_gradient
from qrff_dask.native.vectors import (
    load,
    load_rows,
    maximum,
    minimum,
    multiply_add,
    prefer_wide,
    prefetch,
    row_sums,
    store,
    store_rows,
    zeros,
)
from qrff_dask.native.warps import POSITION_BITS

_ROW = CHANNELS  # This is the length of a row of the table.
GROUP = 16  # So many frequencies are taken at once on any processor, so that sums have one order.

# The result of a matrix product has a multiple of so many rows and columns.
PRODUCT_ROWS = 4
PRODUCT_COLUMNS = 64
_STRIP = PRODUCT_COLUMNS if LANES == 16 else 2 * LANES  # The registers hold so many sums.

WEIGHTS, AVERAGE = 0, 3  # These are rows of Adam's state, and the two moments lie between them.
_BETA_1 = 0.9
_BETA_2 = 0.99
_AVERAGING = 0.95  # This is the decay of the moving average of the weights.

_TURN = 2 * np.pi

Positions = Annotated[np.ndarray, "uint16", 2]


@inline
def _locate(position: np.uint16, first: int) -> tuple[np.int64, np.float32]:
    """Return where the table's row below a position starts, and how far it is to the next."""
    steps = np.int64(position) & (1 << POSITION_BITS) - 1
    share = np.float32(steps) * np.float32(0.5**POSITION_BITS)
    return (first + (np.int64(position) >> POSITION_BITS)) * _ROW, share


@loop
def drop_levels(chances: Floats, starts: Ints, key: np.uint32, levels: Out[Int32s2D]) -> None:
    """Replace each row of the levels' table, with its chance, by the shared row of its variable."""
    for r in range(len(levels)):
        for t in range(levels.shape[1]):
            is_dropped = uniform(key, r * levels.shape[1] + t) < chances[np.uint64(levels[r, t])]
            levels[r, t] = starts[t] if is_dropped else levels[r, t]


@loop
def look_up(
    numbers: Positions,
    levels: Int32s2D,
    row_starts: Ints,
    channel_starts: Ints,
    table: Floats2D,
    level_table: Floats2D,
    noise: Floats,
    noise_sizes: Floats,
    out: Out[Floats2D],
) -> None:
    """Write a 1 and then each row's channels plus noise. `out` needs `_ROW` spare columns.

    Each variable's vector overwrites the spare lanes of the one before it.
    """
    count = numbers.shape[1]
    for r in range(len(numbers)):
        for t in range(levels.shape[1]):
            prefetch(level_table, np.int64(levels[r, t]) * _ROW)
    for r in range(len(numbers)):
        out[r, 0] = 1
        for v in range(count):
            at, share = _locate(numbers[r, v], row_starts[v])
            below, to = load(table, at, _ROW), r * out.shape[1] + channel_starts[v]
            value = multiply_add(load(table, at + _ROW, _ROW) - below, share, below)
            store(out, to, multiply_add(load(noise, to, _ROW), noise_sizes[v], value))
        for t in range(levels.shape[1]):
            value = load(level_table, np.int64(levels[r, t]) * _ROW, _ROW)
            to = r * out.shape[1] + channel_starts[count + t]
            store(out, to, multiply_add(load(noise, to, _ROW), noise_sizes[count + t], value))


@loop
def look_up_backward(
    numbers: Positions, row_starts: Ints, channel_starts: Ints, grad: Floats2D, out: Out[Floats2D]
) -> None:
    """Add the channels' gradient to the numbers' table's. Lanes past a width get garbage."""
    for r in range(len(numbers)):
        for v in range(numbers.shape[1]):
            at, share = _locate(numbers[r, v], row_starts[v])
            g = load(grad, r * grad.shape[1] + channel_starts[v], _ROW)
            upper = g * share
            store(out, at, load(out, at, _ROW) + (g - upper))
            store(out, at + _ROW, load(out, at + _ROW, _ROW) + upper)


@loop
def update_levels(
    levels: Int32s2D,
    channel_starts: Ints,
    masks: Floats2D,
    grad: Floats2D,
    rates: Floats,
    schedule: np.float32,
    decay: np.float32,
    sizes: Out[Floats],
    table: Out[Floats2D],
) -> None:
    """Move the rows that were looked up, and no others, against the channels' gradient.

    The gradient is divided by its usual length in each variable, which `sizes` keeps track of.
    `masks` has ones in the lanes that a variable uses.
    """
    for t in range(levels.shape[1]):
        mask, squares = load(masks, t * _ROW, _ROW), zeros(1, _ROW)
        for r in range(len(levels)):
            g = load(grad, r * grad.shape[1] + channel_starts[t], _ROW) * mask
            squares = multiply_add(g, g, squares)
            prefetch(rates, np.int64(levels[r, t]))
        size = np.sqrt(row_sums(squares)[0] / np.float32(len(levels)))
        # A sudden rise counts at once, so that no step is far longer than usual.
        sizes[t] = max(size * np.float32(0.5), sizes[t] + (size - sizes[t]) * np.float32(0.02))
        gain = mask * (np.float32(1) / (sizes[t] + np.float32(1e-20)))
        for r in range(len(levels)):
            row = np.int64(levels[r, t])
            rate, old = rates[np.uint64(row)], load(table, row * _ROW, _ROW)
            g = load(grad, r * grad.shape[1] + channel_starts[t], _ROW) * gain
            store(table, row * _ROW, old - multiply_add(old, decay * rate, g) * (schedule * rate))


@loop
def normalize(
    embeddings: Floats2D, scales: Floats, shares: Floats, row_starts: Ints, out: Out[Floats2D]
) -> None:
    """Centre each variable's embeddings on the sample, and multiply them by exp(scale)."""
    for v in range(scales.size):
        mean, factor = zeros(1, _ROW), np.exp(scales[v])
        for e in range(row_starts[v], row_starts[v + 1]):
            mean = multiply_add(load(embeddings, e * _ROW, _ROW), shares[e], mean)
        for e in range(row_starts[v], row_starts[v + 1]):
            store(out, e * _ROW, (load(embeddings, e * _ROW, _ROW) - mean) * factor)


@loop
def normalize_backward(
    grad: Floats2D,
    table: Floats2D,
    scales: Floats,
    shares: Floats,
    row_starts: Ints,
    embeddings_grad: Out[Floats2D],
    scales_grad: Out[Floats],
) -> None:
    """Turn the gradient of `normalize`'s result into those of the embeddings and the scales."""
    for v in range(scales.size):
        total, along, factor = zeros(1, _ROW), zeros(1, _ROW), np.exp(scales[v])
        for e in range(row_starts[v], row_starts[v + 1]):
            g = load(grad, e * _ROW, _ROW)
            total += g
            along = multiply_add(g, load(table, e * _ROW, _ROW), along)
        scales_grad[v] = row_sums(along)[0]
        for e in range(row_starts[v], row_starts[v + 1]):
            store(
                embeddings_grad, e * _ROW, (load(grad, e * _ROW, _ROW) - total * shares[e]) * factor
            )


@loop
def smooth(
    links: Floats2D, pull: np.float32, max_move: np.float32, embeddings: Out[Floats2D]
) -> None:
    """Move linked neighbours together by `pull` times their gap. `max_move` lets jumps survive."""
    carried = zeros(1, _ROW)
    for e in range(len(embeddings) - 1):
        here = load(embeddings, e * _ROW, _ROW)
        gap = (load(embeddings, (e + 1) * _ROW, _ROW) - here) * load(links, e * _ROW, _ROW)
        flow = minimum(maximum(gap * pull, -max_move), max_move)
        store(embeddings, e * _ROW, here + flow - carried)
        carried = flow


@loop
def matmul(A: Floats2D, down: int, along: int, B: Floats2D, adds: bool, out: Out[Floats2D]) -> None:
    """Set out = A @ B, or add it. A[i, k] is at i·down + k·along, so A may be transposed.

    The sums stay in registers. BLAS would spend as long packing such thin matrices as multiplying.
    """
    m = B.shape[1]
    for f in range(0, m, _STRIP):
        for i in range(0, len(out), PRODUCT_ROWS):
            sums = zeros(PRODUCT_ROWS, _STRIP)
            if adds:
                sums = load_rows(out, i * m + f, m, PRODUCT_ROWS, _STRIP)
            for k in range(len(B)):
                column = load_rows(A, i * down + k * along, down, PRODUCT_ROWS, 1)
                sums = multiply_add(column, load(B, k * m + f, _STRIP), sums)
            store_rows(out, i * m + f, m, sums)


@loop
def matmul_transposed(A: Floats2D, B: Floats2D, out: Out[Floats2D]) -> None:
    """Set out[:, : len(B)] = A @ B.T."""
    m = B.shape[1]
    for j in range(0, len(B), PRODUCT_ROWS):
        for i in range(0, len(A), PRODUCT_ROWS):
            a = b = c = d = zeros(PRODUCT_ROWS, GROUP)
            for f in range(0, m, GROUP):
                right = load_rows(B, j * m + f, m, PRODUCT_ROWS, GROUP)
                a = multiply_add(right, load(A, i * m + f, GROUP), a)
                b = multiply_add(right, load(A, (i + 1) * m + f, GROUP), b)
                c = multiply_add(right, load(A, (i + 2) * m + f, GROUP), c)
                d = multiply_add(right, load(A, (i + 3) * m + f, GROUP), d)
            for r, sums in enumerate((row_sums(a), row_sums(b), row_sums(c), row_sums(d))):
                for k in range(PRODUCT_ROWS):
                    out[i + r, j + k] = sums[k]


@loop
def cos_sin(turns: Floats2D, out: Out[Floats2D]) -> None:
    """Write each row's cosines and then its sines, for angles in turns."""
    m = turns.shape[1]
    for r in range(len(turns)):
        for f in range(0, m, GROUP):
            cosine, sine = cosines_and_sines(load(turns, r * m + f, GROUP))
            store(out, 2 * r * m + f, cosine)
            store(out, 2 * r * m + m + f, sine)


@loop
def cos_sin_backward(features: Floats2D, grad: Floats2D, out: Out[Floats2D]) -> None:
    """Turn the gradient of `cos_sin`'s result into that of the angles."""
    m = out.shape[1]
    for r in range(len(out)):
        for f in range(0, m, GROUP):
            at = 2 * r * m + f
            forward = load(grad, at + m, GROUP) * load(features, at, GROUP)
            backward = load(grad, at, GROUP) * load(features, at + m, GROUP)
            store(out, r * m + f, (forward - backward) * _TURN)


@loop
def single_output_head(
    loss: CompiledLoss,
    head: Floats2D,
    intercept: np.float32,
    targets: Floats2D,
    weights: Floats,
    turns: Out[Floats2D],
    row: Out[Floats2D],
    score: Out[Floats2D],
    head_grad: Out[Floats2D],
    intercept_grad: Out[Floats],
    sums: Out[Doubles2D],
) -> None:
    """Go from the angles to the loss and back again, while each row is in cache.

    The angles are replaced by their gradient, and the head's is added to `head_grad` and
    `intercept_grad`. `row` and `score` are room for one row's values.
    """
    m = turns.shape[1]
    for r in range(len(turns)):
        total = zeros(1, GROUP)
        for f in range(0, m, GROUP):
            cosine, sine = cosines_and_sines(load(turns, r * m + f, GROUP))
            store(row, f, cosine)
            store(row, m + f, sine)
            total += multiply_add(cosine, load(head, f, GROUP), sine * load(head, m + f, GROUP))
        score[0, 0] = row_sums(total)[0] + intercept
        add_row_loss(loss, score, ZERO, targets, r, weights[r], sums)
        g = np.float32(row_gradient(loss, ZERO) * weights[r])
        intercept_grad[0] += g
        for f in range(0, m, GROUP):
            cosine, sine = load(row, f, GROUP) * g, load(row, m + f, GROUP) * g
            store(head_grad, f, load(head_grad, f, GROUP) + cosine)
            store(head_grad, m + f, load(head_grad, m + f, GROUP) + sine)
            along = load(head, m + f, GROUP) * cosine - load(head, f, GROUP) * sine
            store(turns, r * m + f, along * _TURN)


@loop
def adam(
    gradient: Floats,
    rates: Floats,
    decays: Floats,
    schedule: np.float32,
    step: int,
    state: Out[Floats2D],
) -> None:
    """Take one step of AdamW. `state` has the weights, two moments and the averaged weights."""
    prefer_wide()
    f = np.float32
    weights, mean, square, average = state[WEIGHTS], state[1], state[2], state[AVERAGE]
    gain = f(schedule * np.sqrt(1 - _BETA_2**step) / (1 - _BETA_1**step))
    for i in range(gradient.size):
        g = gradient[i] + f(1e-17)  # This keeps idle moments from becoming denormal.
        mean[i] += (g - mean[i]) * f(1 - _BETA_1)
        square[i] += (g * g - square[i]) * f(1 - _BETA_2)
        move = gain * rates[i] * mean[i] / (np.sqrt(square[i]) + f(1e-10))
        weights[i] -= move + schedule * decays[i] * weights[i]
        average[i] += (weights[i] - average[i]) * f(1 - _AVERAGING)
