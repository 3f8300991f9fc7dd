"""The compiled parts of a step of learning. Its matrix products are in `products`."""

import numpy as np

from qrff_dask.native.cosine import cosines_and_sines
from qrff_dask.native.jit import inline, loop, read_only, writable
from qrff_dask.native.vectors import (
    load,
    maximum,
    minimum,
    multiply_add,
    prefer_wide,
    store,
    totals,
    zeros,
)
from qrff_dask.native.warps import REACH

GROUP = 16  # Frequencies taken at once on any processor, so that sums have one order.
_TURN = 2 * np.pi
_VECTOR, _MATRIX = read_only("float32"), read_only("float32", 2)
_INDICES, _OUT = read_only("int64"), writable("float32", 2)
_PLACES = read_only("uint16", 2), _VECTOR, _INDICES, _INDICES


@inline
def _entry(place: np.uint16, unit: np.float32, first: int) -> tuple[np.int64, np.float32]:
    """Where the table's row below a place starts, and the share of the way to the next."""
    position = np.float32(place) * unit
    whole = np.int64(position)
    return (first + whole) * REACH, position - np.float32(whole)


@loop(*_PLACES, _MATRIX, _VECTOR, _OUT)
def look_up(
    places: np.ndarray,
    units: np.ndarray,
    firsts: np.ndarray,
    channels: np.ndarray,
    table: np.ndarray,
    noise: np.ndarray,
    out: np.ndarray,
) -> None:
    """Each row's channels plus noise, and then a 1. `out` has REACH columns more than channels."""
    for r in range(len(places)):
        for v in range(units.size):
            at, share = _entry(places[r, v], units[v], firsts[v])
            below, to = load(table, at, REACH), r * out.shape[1] + channels[v]
            value = multiply_add(load(table, at + REACH, REACH) - below, share, below)
            store(out, to, value + load(noise, to, REACH))  # The next overwrites the spare lanes.
        out[r, channels[units.size]] = 1


@loop(*_PLACES, _MATRIX, _OUT)
def spread(
    places: np.ndarray,
    units: np.ndarray,
    firsts: np.ndarray,
    channels: np.ndarray,
    slopes: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add the channels' gradient to the table's. Lanes past a variable's width get rubbish."""
    for r in range(len(places)):
        for v in range(units.size):
            at, share = _entry(places[r, v], units[v], firsts[v])
            slope = load(slopes, r * slopes.shape[1] + channels[v], REACH)
            upper = slope * share
            store(out, at, load(out, at, REACH) + (slope - upper))
            store(out, at + REACH, load(out, at + REACH, REACH) + upper)


@loop(_MATRIX, _VECTOR, _VECTOR, _INDICES, _OUT)
def tabulate(
    shapes: np.ndarray, scales: np.ndarray, shares: np.ndarray, firsts: np.ndarray, out: np.ndarray
) -> None:
    """Each variable's shapes, centred by the rows' `shares` and times exp(scale)."""
    for v in range(scales.size):
        mean, factor = zeros(1, REACH), np.exp(scales[v])
        for e in range(firsts[v], firsts[v + 1]):
            mean = multiply_add(load(shapes, e * REACH, REACH), shares[e], mean)
        for e in range(firsts[v], firsts[v + 1]):
            store(out, e * REACH, (load(shapes, e * REACH, REACH) - mean) * factor)


@loop(_MATRIX, _MATRIX, _VECTOR, _VECTOR, _INDICES, _OUT, writable("float32"))
def untabulate(
    slopes: np.ndarray,
    table: np.ndarray,
    scales: np.ndarray,
    shares: np.ndarray,
    firsts: np.ndarray,
    of_shapes: np.ndarray,
    of_scales: np.ndarray,
) -> None:
    """From the table's gradient to those of what `tabulate` made it from."""
    for v in range(scales.size):
        total, along, factor = zeros(1, REACH), zeros(1, REACH), np.exp(scales[v])
        for e in range(firsts[v], firsts[v + 1]):
            slope = load(slopes, e * REACH, REACH)
            total += slope
            along = multiply_add(slope, load(table, e * REACH, REACH), along)
        of_scales[v] = totals(along)[0]
        for e in range(firsts[v], firsts[v + 1]):
            store(
                of_shapes, e * REACH, (load(slopes, e * REACH, REACH) - total * shares[e]) * factor
            )


@loop(_MATRIX, "float32", "float32", _OUT)
def smooth(links: np.ndarray, pull: float, most: float, shapes: np.ndarray) -> None:
    """Draw linked neighbours together by `pull` times their gap, up to `most`, so jumps survive."""
    carried = zeros(1, REACH)
    for e in range(len(shapes) - 1):
        here = load(shapes, e * REACH, REACH)
        gap = (load(shapes, (e + 1) * REACH, REACH) - here) * load(links, e * REACH, REACH)
        flow = minimum(maximum(gap * pull, -most), most)
        store(shapes, e * REACH, here + flow - carried)
        carried = flow


@loop(_MATRIX, _OUT)
def waves(turns: np.ndarray, out: np.ndarray) -> None:
    """Each row's cosines and then its sines."""
    m = turns.shape[1]
    for r in range(len(turns)):
        for f in range(0, m, GROUP):
            cosine, sine = cosines_and_sines(load(turns, r * m + f, GROUP))
            store(out, 2 * r * m + f, cosine)
            store(out, 2 * r * m + m + f, sine)


@loop(_MATRIX, _MATRIX, _OUT)
def wave_slopes(features: np.ndarray, slopes: np.ndarray, out: np.ndarray) -> None:
    """From the gradient of `waves` to that of the angles."""
    m = out.shape[1]
    for r in range(len(out)):
        for f in range(0, m, GROUP):
            at = 2 * r * m + f
            forward = load(slopes, at + m, GROUP) * load(features, at, GROUP)
            backward = load(slopes, at, GROUP) * load(features, at + m, GROUP)
            store(out, r * m + f, (forward - backward) * _TURN)


@loop(_MATRIX, "float32", _MATRIX, _VECTOR, "boolean", _OUT, _OUT, _OUT, writable("float32"), _OUT)
def single_output(
    head: np.ndarray,
    intercept: float,
    targets: np.ndarray,
    weights: np.ndarray,
    logistic: bool,
    turns: np.ndarray,
    row: np.ndarray,
    of_head: np.ndarray,
    of_intercept: np.ndarray,
    scores: np.ndarray,
) -> None:
    """`waves`, the score, the loss's slope and `wave_slopes`, while one row is in cache.

    The angles give way to their gradient, and the head's and the intercept's are filled in.
    """
    m, of_intercept[0] = turns.shape[1], 0
    for f in range(2 * m):
        of_head[0, f] = 0
    for r in range(len(turns)):
        total = zeros(1, GROUP)
        for f in range(0, m, GROUP):
            cosine, sine = cosines_and_sines(load(turns, r * m + f, GROUP))
            store(row, f, cosine)
            store(row, m + f, sine)
            total += multiply_add(cosine, load(head, f, GROUP), sine * load(head, m + f, GROUP))
        scores[r, 0] = score = totals(total)[0] + intercept
        if logistic:  # The clip keeps denormal numbers, which are very slow, out of the products.
            score = 1 / (1 + np.exp(-min(max(score, -30), 30)))
        slope = np.float32((score - targets[r, 0]) * weights[r])
        of_intercept[0] += slope
        for f in range(0, m, GROUP):
            cosine, sine = load(row, f, GROUP) * slope, load(row, m + f, GROUP) * slope
            store(of_head, f, load(of_head, f, GROUP) + cosine)
            store(of_head, m + f, load(of_head, m + f, GROUP) + sine)
            along = load(head, m + f, GROUP) * cosine - load(head, f, GROUP) * sine
            store(turns, r * m + f, along * _TURN)


MOMENTUM, MEMORY, AVERAGING = 0.9, 0.99, 0.95


@loop(_VECTOR, _VECTOR, _VECTOR, "float32", "int64", _OUT)
def adam(
    gradient: np.ndarray,
    rates: np.ndarray,
    decays: np.ndarray,
    pace: float,
    step: int,
    state: np.ndarray,
) -> None:
    """One step with decoupled decay. `state` has the weights, two moments and a moving average."""
    prefer_wide()
    f = np.float32
    weights, mean, square, average = state[0], state[1], state[2], state[3]
    gain = f(pace * np.sqrt(1 - MEMORY**step) / (1 - MOMENTUM**step))
    for i in range(gradient.size):
        slope = gradient[i] + f(1e-17)  # So that idle moments never become denormal.
        mean[i] += (slope - mean[i]) * f(1 - MOMENTUM)
        square[i] += (slope * slope - square[i]) * f(1 - MEMORY)
        move = gain * rates[i] * mean[i] / (np.sqrt(square[i]) + f(1e-10))
        weights[i] -= move + pace * decays[i] * weights[i]
        average[i] += (weights[i] - average[i]) * f(1 - AVERAGING)
