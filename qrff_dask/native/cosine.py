"""The cosine as a polynomial, which the compiler vectorizes where it cannot vectorize libm's.

Angles are measured in turns, of 2π radians each. Subtracting the nearest whole number then brings
any angle into [−1/2, 1/2] without error, and six terms are enough on that range.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from qrff_dask.native.arrays import Doubles, Floats2D, Out
from qrff_dask.native.jit import inline, loop
from qrff_dask.native.vectors import Vectors, multiply_add, prefer_wide, rint

Coefficients = tuple[float, float, float, float, float, float]


def _fit_even_polynomial(function: Callable[[np.ndarray], np.ndarray]) -> tuple[float, ...]:
    """Return the coefficients that give an even function of |t| ≤ 1/2 as a polynomial in t²."""
    series = Chebyshev.interpolate(lambda square: function(np.sqrt(square)), 5, domain=[0, 0.25])
    return tuple(series.convert(kind=Polynomial).coef)


# The errors of the cosine and of the sine are below 2e-6.
_COSINE = _fit_even_polynomial(lambda t: np.cos(2 * np.pi * t))
_SINE_OVER_T = _fit_even_polynomial(lambda t: np.sin(2 * np.pi * t) / t)


@inline
def cosine_coefficients(factor: float, offset: float) -> Coefficients:
    """Return the coefficients with which `cosine` gives factor·cos + offset at no extra cost."""
    return (  # type: ignore[return-value]
        np.float32(_COSINE[0] * factor + offset),
        np.float32(_COSINE[1] * factor),
        np.float32(_COSINE[2] * factor),
        np.float32(_COSINE[3] * factor),
        np.float32(_COSINE[4] * factor),
        np.float32(_COSINE[5] * factor),
    )


@inline
def cosine(turns: float, c: Coefficients) -> float:
    """Return cos(2π·turns), scaled and shifted as the coefficients `c` say."""
    t = turns - np.rint(turns)
    s = t * t
    return ((((c[5] * s + c[4]) * s + c[3]) * s + c[2]) * s + c[1]) * s + c[0]


@inline
def _polynomial(s: Vectors, c: Coefficients) -> Vectors:
    high = multiply_add(multiply_add(multiply_add(c[5], s, c[4]), s, c[3]), s, c[2])
    return multiply_add(multiply_add(high, s, c[1]), s, c[0])


@inline
def cosines(turns: Vectors) -> Vectors:
    """Return cos(2π·turns) for angles in registers."""
    t = turns - rint(turns)
    return _polynomial(t * t, _COSINE)


@inline
def cosines_and_sines(turns: Vectors) -> tuple[Vectors, Vectors]:
    """Return cos(2π·turns) and sin(2π·turns), for less than twice the cost of one."""
    t = turns - rint(turns)
    s = t * t
    return _polynomial(s, _COSINE), t * _polynomial(s, _SINE_OVER_T)


@loop
def sum_cosines(weights: Doubles, turns: Floats2D, first: int, out: Out[Floats2D]) -> None:
    """Sum the weighted cosines of each `len(weights)` frequencies into one component.

    `turns` is (frequencies, rows) and starts at frequency `first`. `out` is (components, rows).
    """
    prefer_wide()
    for f in range(turns.shape[0]):
        component, position = divmod(first + f, weights.size)
        coefficients = cosine_coefficients(weights[position], 0.0)
        if position == 0:
            for r in range(turns.shape[1]):
                out[component, r] = cosine(turns[f, r], coefficients)
        else:
            for r in range(turns.shape[1]):
                out[component, r] += cosine(turns[f, r], coefficients)


@loop
def write_cosine_sine_pairs(factor: float, turns: Floats2D, first: int, out: Out[Floats2D]) -> None:
    """Write each frequency's cosine and sine, times `factor`. Arrays are as in `sum_cosines`."""
    prefer_wide()
    coefficients = cosine_coefficients(factor, 0.0)
    for f in range(turns.shape[0]):
        pair = np.uint64(2 * (first + f))
        for r in range(turns.shape[1]):
            out[pair, r] = cosine(turns[f, r], coefficients)
        for r in range(turns.shape[1]):
            angle = turns[f, r] - np.rint(turns[f, r])
            out[pair + np.uint64(1), r] = cosine(angle - np.float32(0.25), coefficients)
