"""A coder as arrays and JSON values. A seed would not do: NumPy's streams may change."""

import dataclasses
import json
from typing import Any

import numpy as np
import xxhash

from qrff_dask import limits
from qrff_dask.coding.coder import Coder
from qrff_dask.coding.hadamard import Hadamard, padded_width
from qrff_dask.coding.packing import Codebook
from qrff_dask.coding.projections import Dense, Projection
from qrff_dask.coding.scheme import Scheme
from qrff_dask.coding.tiles import Columns
from qrff_dask.errors import real_number, whole_number

State = dict[str, Any]
"""Names of NumPy arrays of numbers, or of values that JSON can hold."""


def digest(*parts: Any) -> str:
    """16 hexadecimal digits that stand for these arrays and JSON values."""
    total = xxhash.xxh3_64()
    for part in parts:
        if isinstance(part, np.ndarray):
            total.update(f"{part.dtype.str}{part.shape}".encode())
            total.update(np.ascontiguousarray(part).reshape(-1).view(np.uint8).data)
        else:
            total.update(json.dumps(part, sort_keys=True, separators=(",", ":")).encode())
    return total.hexdigest()


def saved_array(state: State, name: str, dtype: Any, *shape: int) -> np.ndarray:
    """A saved array, checked, since the compiled loops do not check their indices."""
    array = state[name]
    if not isinstance(array, np.ndarray) or array.dtype != dtype or array.shape != shape:
        raise ValueError(f"{name} should be {np.dtype(dtype)} of shape {shape}")
    return array


def coder_state(coder: Coder) -> State:
    projection = coder.projection
    return {
        "n_components": coder.n_components,
        "gain": coder.gain,
        "seed": coder.seed,
        "center": coder.columns.center,
        "scale": coder.columns.scale,
        "field_bits": list(coder.scheme.codebook.widths),
        "table": coder.scheme.codebook.table,
        **{field.name: getattr(projection, field.name) for field in dataclasses.fields(projection)},
    }


def coder_from_state(state: State, scheme: Scheme) -> Coder:
    p = whole_number("n_components", state["n_components"], 1, limits.COMPONENTS)
    d, m = len(state["center"]), scheme.frequencies(p)
    if (
        tuple(state["field_bits"]) != scheme.codebook.widths
        or p % scheme.codebook.symbol_components
    ):
        raise ValueError("the bit fields do not match the quantizer")
    table = saved_array(state, "table", np.float64, *scheme.codebook.table.shape)
    phases = saved_array(state, "phases", np.float32, m)
    projection: Projection
    if "signs" in state:
        width = padded_width(d)
        signs = saved_array(state, "signs", np.float32, 1 + 2 * -(-m // width), width)
        projection = Hadamard(signs, saved_array(state, "radii", np.float32, m), phases)
    else:
        projection = Dense(saved_array(state, "frequencies", np.float32, d, m), phases)
    return Coder(
        Columns(*(saved_array(state, name, np.float64, d) for name in ("center", "scale"))),
        projection,
        dataclasses.replace(scheme, codebook=Codebook(scheme.codebook.widths, table)),
        p,
        real_number("gain", state["gain"], 0),
        whole_number("seed", state["seed"], 0),
    )
