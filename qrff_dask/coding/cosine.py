"""The cosine of an angle in turns, as a polynomial that vectorizes where libm's does not."""

from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from qrff_dask.coding.jit import inline, loop, read_only, writable

Terms = tuple[float, float, float, float, float, float]

# cos(2πt) as a polynomial of degree 5 in t², for |t| ≤ 1/2. The error is below 2e-6.
_TERMS: tuple[Any, ...] = tuple(
    Chebyshev.interpolate(lambda square: np.cos(2 * np.pi * np.sqrt(square)), 5, domain=[0, 0.25])
    .convert(kind=Polynomial)
    .coef
)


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


@loop(read_only("float64"), read_only("float32", 2), "int64", writable("float32", 2))
def condense(weights: np.ndarray, turns: np.ndarray, first: int, out: np.ndarray) -> None:
    """Sum the weighted cosines of each block of frequencies into a row of `out`.

    `turns` is (frequencies, rows) and starts at frequency `first`; `out` is (components, rows).
    """
    for f in range(turns.shape[0]):
        component, place = divmod(first + f, weights.size)
        terms = cosine_terms(weights[place], 0.0)
        if place == 0:
            for r in range(turns.shape[1]):
                out[component, r] = cosine(turns[f, r], terms)
        else:
            for r in range(turns.shape[1]):
                out[component, r] += cosine(turns[f, r], terms)
