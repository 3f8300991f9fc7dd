"""One name, colour and marker for each method, and the files' format."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

# Okabe and Ito's palette, which stays distinct under colour blindness.
BLUE, SKY, GREEN = "#0072B2", "#56B4E9", "#009E73"
RED, ORANGE, PINK = "#D55E00", "#E69F00", "#CC79A7"
GREY = "#777777"

# Noise shaping is solid, the paper's baselines are dashed, and what it leaves out is dotted.
METHODS = {
    "exact": ("exact kernel", "black", "", "-"),
    "float": ("float32", "black", "o", "--"),
    "semi": ("semi-quantized", GREY, "<", "--"),
    "semi-test": ("semi, test rows quantized", GREY, "<", "--"),
    "semi-train": ("semi, training rows quantized", GREY, ">", "-."),
    "stochastic": ("stochastic", ORANGE, "s", "--"),
    "universal": ("universal", "black", "x", ":"),
    "sigma-delta-1": ("ΣΔ, r = 1", BLUE, "^", "-"),
    "sigma-delta-2": ("ΣΔ, r = 2", SKY, "v", "-"),
    "beta": ("beta", RED, "D", "-"),
    "beta-unscaled": ("beta, scale 1", RED, "+", "-."),
    "beta-golden": ("beta, golden ratio", RED, "d", "-"),
    "lloyd-max": ("Lloyd-Max", GREEN, "P", ":"),
    "phase": ("phase", PINK, "*", ":"),
}


def name_of(method: str) -> str:
    return METHODS[method][0]


def line_of(method: str) -> dict[str, Any]:
    return dict(zip(("label", "color", "marker", "linestyle"), METHODS[method], strict=True))


def grid(rows: int, columns: int, height: float, **sharing: Any) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(10, height), dpi=100, layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **sharing)
    for ax in axes.flat:
        ax.grid(color="#e8e8e8")
        ax.set_axisbelow(True)
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def log_ticks(ax: Axes, values: Any) -> None:
    """A logarithmic x axis, marked at the values that were run."""
    ax.set_xscale("log")
    ax.set_xticks(ticks := sorted(set(values)), map(str, ticks))
    ax.set_xticks([], minor=True)


def legend(figure: Figure, ax: Axes, columns: int) -> None:
    entries = ax.get_legend_handles_labels()
    figure.legend(*entries, loc="outside lower center", ncols=columns, frameon=False)


def save(figure: Figure, path: Path) -> None:
    """As a PNG with a palette, which takes a third of the bytes."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    image.quantize(256, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)
