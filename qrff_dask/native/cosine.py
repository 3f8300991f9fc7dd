"""The cosine of an angle in turns, as a polynomial that vectorizes where libm's does not."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from qrff_dask.native.jit import inline, loop, read_only, writable
from qrff_dask.native.registers import Vectors
from qrff_dask.native.vectors import multiply_add, nearest, prefer_wide

Terms = tuple[float, float, float, float, float, float]


def _fitted_terms(function: Callable[[np.ndarray], np.ndarray]) -> tuple[float, ...]:
    """An even function of |t| ≤ 1/2 as a polynomial of degree 5 in t²."""
    series = Chebyshev.interpolate(lambda square: function(np.sqrt(square)), 5, domain=[0, 0.25])
    return tuple(series.convert(kind=Polynomial).coef)


# cos(2πt) and sin(2πt)/t. The errors of the cosine and the sine are below 2e-6.
_TERMS = _fitted_terms(lambda t: np.cos(2 * np.pi * t))
_SINE_TERMS = _fitted_terms(lambda t: np.sin(2 * np.pi * t) / t)


@inline
def cosine_terms(factor: float, offset: float) -> Terms:
    """The terms with which `cosine` gives factor·cos + offset at no extra cost."""
    return (  # type: ignore[return-value]
        np.float32(_TERMS[0] * factor + offset),
        np.float32(_TERMS[1] * factor),
        np.float32(_TERMS[2] * factor),
        np.float32(_TERMS[3] * factor),
        np.float32(_TERMS[4] * factor),
        np.float32(_TERMS[5] * factor),
    )


@inline
def cosine(turns: float, c: Terms) -> float:
    """The cosine of 2π·turns, scaled and shifted as the terms say."""
    t = turns - np.rint(turns)
    s = t * t
    return ((((c[5] * s + c[4]) * s + c[3]) * s + c[2]) * s + c[1]) * s + c[0]


@inline
def _polynomial(s: Vectors, c: Terms) -> Vectors:
    high = multiply_add(multiply_add(multiply_add(c[5], s, c[4]), s, c[3]), s, c[2])
    return multiply_add(multiply_add(high, s, c[1]), s, c[0])


@inline
def cosines(turns: Vectors) -> Vectors:
    """The cosines of 2π·turns, in registers."""
    t = turns - nearest(turns)
    return _polynomial(t * t, _TERMS)


@inline
def cosines_and_sines(turns: Vectors) -> tuple[Vectors, Vectors]:
    """Both for less than twice the cost."""
    t = turns - nearest(turns)
    s = t * t
    return _polynomial(s, _TERMS), t * _polynomial(s, _SINE_TERMS)


@loop(read_only("float64"), read_only("float32", 2), "int64", writable("float32", 2))
def condense(weights: np.ndarray, turns: np.ndarray, first: int, out: np.ndarray) -> None:
    """Sum the weighted cosines of each block of frequencies into a row of `out`.

    `turns` is (frequencies, rows) and starts at frequency `first`; `out` is (components, rows).
    """
    prefer_wide()
    for f in range(turns.shape[0]):
        component, place = divmod(first + f, weights.size)
        terms = cosine_terms(weights[place], 0.0)
        if place == 0:
            for r in range(turns.shape[1]):
                out[component, r] = cosine(turns[f, r], terms)
        else:
            for r in range(turns.shape[1]):
                out[component, r] += cosine(turns[f, r], terms)


@loop("float64", read_only("float32", 2), "int64", writable("float32", 2))
def pair_up(factor: float, turns: np.ndarray, first: int, out: np.ndarray) -> None:
    """Like `condense`, but each frequency makes two rows of `out`: its cosines and its sines."""
    prefer_wide()
    terms = cosine_terms(factor, 0.0)
    for f in range(turns.shape[0]):
        pair = np.uint64(2 * (first + f))
        for r in range(turns.shape[1]):
            out[pair, r] = cosine(turns[f, r], terms)
        for r in range(turns.shape[1]):
            angle = turns[f, r] - np.rint(turns[f, r])
            out[pair + np.uint64(1), r] = cosine(angle - np.float32(0.25), terms)
