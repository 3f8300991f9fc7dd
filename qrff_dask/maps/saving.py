"""Converting a `Coder` to the arrays and JSON values that are saved, and back.

The projection itself is saved, and not its seed, because NumPy's random streams may change.
"""

import dataclasses
from typing import Any

import numpy as np

from qrff_dask import limits
from qrff_dask.errors import real_number, whole_number
from qrff_dask.maps.coder import Coder
from qrff_dask.maps.projections import DenseProjection, HadamardProjection, Projection, padded_width
from qrff_dask.maps.quantizers.scheme import Scheme
from qrff_dask.native.decoding import Codebook
from qrff_dask.native.levels import CHANNELS, Levels
from qrff_dask.native.tiles import ColumnScaler
from qrff_dask.native.warps import Warps

State = dict[str, Any]
"""A mapping from names to numeric NumPy arrays, or to values that JSON can hold."""


def saved_array(state: State, name: str, dtype: type, *shape: int) -> np.ndarray:
    """Return a saved array after checking its type and shape, which the compiled loops trust."""
    array = state[name]
    if not isinstance(array, np.ndarray) or array.dtype != dtype or array.shape != shape:
        raise ValueError(f"{name} should be {np.dtype(dtype)} of shape {shape}")
    return array


def coder_state(coder: Coder) -> State:
    """Return all that `coder_from_state` needs besides the scheme."""
    projection = coder.projection
    return {
        "n_components": coder.n_components,
        "gain": coder.gain,
        "seed": coder.seed,
        **_columns_state(coder.columns),
        "field_bits": list(coder.scheme.codebook.widths),
        "table": coder.scheme.codebook.table,
        **{field.name: getattr(projection, field.name) for field in dataclasses.fields(projection)},
    }


def coder_from_state(state: State, scheme: Scheme) -> Coder:
    """Rebuild a coder, and raise ValueError if the parts of its state do not fit together."""
    p = whole_number("n_components", state["n_components"], 1, limits.COMPONENTS)
    columns, m = _columns_from_state(state), scheme.frequencies(p)
    d = columns.width if isinstance(columns, Warps) else columns.count
    codebook = scheme.codebook
    if tuple(state["field_bits"]) != codebook.widths or p % codebook.symbol_components:
        raise ValueError("the bit fields do not match the quantizer")
    table = saved_array(state, "table", np.float64, *codebook.table.shape)
    phases = saved_array(state, "phases", np.float32, m)
    projection: Projection
    if "signs" in state and isinstance(columns, ColumnScaler):
        width = padded_width(d)
        signs = saved_array(state, "signs", np.float32, 1 + 2 * -(-m // width), width)
        projection = HadamardProjection(signs, saved_array(state, "radii", np.float32, m), phases)
    else:
        projection = DenseProjection(saved_array(state, "frequencies", np.float32, d, m), phases)
    scheme = dataclasses.replace(scheme, codebook=Codebook(codebook.widths, table))
    gain, seed = real_number("gain", state["gain"], 0), whole_number("seed", state["seed"], 0)
    return Coder(columns, projection, scheme, p, gain, seed)


def _columns_state(columns: ColumnScaler | Warps) -> State:
    if isinstance(columns, ColumnScaler):
        return {"center": columns.center, "scale": columns.scale}
    state = {
        "columns": columns.count,
        "warp_columns": columns.used,
        "warp_channels": columns.channels,
        "warp_starts": columns.starts,
        "knots": columns.knots,
        "knot_values": columns.values,
    }
    if columns.gaps is not None:
        state["gap_values"] = columns.gaps
    if len(columns.times):
        state["times"] = columns.times
    if columns.levels:
        for field in dataclasses.fields(columns.levels):
            state[f"level_{field.name}"] = getattr(columns.levels, field.name)
    return state


def _columns_from_state(state: State) -> ColumnScaler | Warps:
    if "knots" not in state:
        d = len(state["center"])
        center, scale = (saved_array(state, name, np.float64, d) for name in ("center", "scale"))
        return ColumnScaler(center, scale)
    count, knots = len(state["warp_columns"]), len(state["knots"])
    warps = Warps(
        count=whole_number("columns", state["columns"], 1, limits.COLUMNS),
        width=len(state["frequencies"]),
        used=saved_array(state, "warp_columns", np.int64, count),
        channels=saved_array(state, "warp_channels", np.int64, count),
        starts=saved_array(state, "warp_starts", np.int64, count + 1),
        knots=saved_array(state, "knots", np.float64, knots),
        values=saved_array(state, "knot_values", np.float32, knots, CHANNELS),
    )
    if "gap_values" in state:
        gaps = saved_array(state, "gap_values", np.float32, count, CHANNELS)
        warps = dataclasses.replace(warps, gaps=gaps)
    if "times" in state:
        times = saved_array(state, "times", np.int64, len(state["times"]))
        warps = dataclasses.replace(warps, times=times)
    if "level_keys" in state:
        warps = dataclasses.replace(warps, levels=_levels_from_state(state))
    warps.check()
    return warps


def _levels_from_state(state: State) -> Levels:
    (tables, members), rows = np.shape(state["level_channels"]), len(state["level_keys"])
    categories = len(state["level_columns"])
    return Levels(
        columns=saved_array(state, "level_columns", np.int64, categories),
        pairs=saved_array(state, "level_pairs", np.int64, tables - categories, 4),
        starts=saved_array(state, "level_starts", np.int64, tables + 1),
        keys=saved_array(state, "level_keys", np.float64, rows),
        values=saved_array(state, "level_values", np.float32, rows, members, CHANNELS),
        channels=saved_array(state, "level_channels", np.int64, tables, members),
    )
