"""Rounding to the nearest level."""

from functools import partial

import numpy as np

from qrff_dask.maps.scheme import Scheme, top_level
from qrff_dask.maps.schemes.beta import pack_levels
from qrff_dask.native.packing import Codebook


def scheme(bits: int) -> Scheme:
    top = top_level(bits)
    levels = np.linspace(-1, 1, top + 1)
    edges = np.r_[-1, (levels[1:] + levels[:-1]) / 2, 1]
    values = levels / np.sqrt(2) if top == 1 else levels
    # Under the arcsine law, the integral of z over a cell is −Δ√(1 − z²)/π.
    gain = -2 * values @ np.diff(np.sqrt(1 - edges**2)) / np.pi
    pack = partial(pack_levels, top.bit_length(), 1, 0.0, 1.0)
    return Scheme(pack, Codebook.of_values(values), gain=float(gain))
