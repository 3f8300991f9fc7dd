"""Pictures of a learned kernel: what it owes to each column, and how it warps them."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from qrff_dask.columns.kinds.base import Scaled
from qrff_dask.columns.kinds.date import Date
from qrff_dask.columns.schema import Column
from qrff_dask.display.dates import mark_dates
from qrff_dask.display.wording import short
from qrff_dask.encoders.learning import importance_names
from qrff_dask.maps.feature_map import FeatureMap
from qrff_dask.native.warps import REACH, Warps

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_BARS = 15


def panels(fitted: FeatureMap) -> list[Callable[["Axes"], None]]:
    """The importances, and then the warps of the columns that matter most and are not straight."""
    names, importances = importance_names(fitted.layout), fitted.state["column_importances"]
    order = np.argsort(-importances, kind="stable")[:_MOST_BARS]
    found: list[Callable[[Axes], None]] = [partial(_importances, names, importances, order)]
    if not isinstance(warps := fitted.coder.columns, Warps):  # Fixed features were kept.
        return found
    columns = fitted.schema.columns if fitted.schema else None
    firsts = np.cumsum([0, *(column.width for column in columns)]) if columns else range(len(names))
    # Times the size of its frequencies, a channel is an angle, and so compares with the others.
    sizes = np.pad(np.sqrt(np.mean(fitted.state["frequencies"] ** 2, axis=1)), (0, REACH))
    for place in order:
        for warp in np.flatnonzero(warps.used == firsts[place]):
            span = slice(*warps.starts[warp : warp + 2])
            if len(knots := warps.knots[span]) > 2:
                knots = _in_own_units(knots, columns[place]) if columns else knots
                turns = warps.values[span] * sizes[warps.channels[warp] :][:REACH]
                found.append(partial(_warp, names[place], knots, turns))
    return found


def _in_own_units(knots: np.ndarray, column: Column) -> np.ndarray:
    if isinstance(column, Scaled):
        knots = knots * column.scale + column.mean
    return (1000 * knots).astype("datetime64[ms]") if isinstance(column, Date) else knots


def _importances(names: list[str], importances: np.ndarray, order: np.ndarray, ax: "Axes") -> None:
    ax.barh(range(len(order)), importances[order])
    ax.set_yticks(range(len(order)), [short(names[place]) for place in order], parse_math=False)
    ax.invert_yaxis()
    among = f", the first {len(order)} of {len(names):,}" if len(order) < len(names) else ""
    ax.set(title=f"Importances{among}", xlabel="share")


def _warp(name: str, knots: np.ndarray, values: np.ndarray, ax: "Axes") -> None:
    """A line for each channel that the column feeds. It is flat beyond the outer knots."""
    rising, *free = values.T
    ax.plot(knots, rising, marker=".", linewidth=2, label="rising channel")
    for number, channel in enumerate(filter(np.any, free)):
        ax.plot(knots, channel, color="C1", linewidth=1, label=None if number else "free channels")
    ax.set_title(f"Warp of {short(name)}", parse_math=False)
    ax.set(xlabel="value", ylabel="typical angle, in turns")
    if knots.dtype.kind == "M":
        mark_dates(ax)
