"""The figures, each from one experiment's records."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullLocator

from workflows.paper.experiments import power, ridge
from workflows.paper.methods import BITS
from workflows.paper.report import style
from workflows.paper.report.style import BLUE, GREEN, METHODS, ORANGE, RED, grid, legend, name_of


def at_depth(records: pd.DataFrame, bits: int) -> dict[str, pd.DataFrame]:
    """The records of each method at this bit depth, and of the float features."""
    chosen = records[(records.bits == bits) | (records.method == "float")]
    return {name: chosen[chosen.method == name] for name in METHODS if name in set(chosen.method)}


def curves(records: pd.DataFrame, measure: str, best: float | None = None) -> Figure:
    """Means and standard errors: a row for each bit depth, against m and against stored bits.

    With the `best` possible value, the distance from it is drawn on a logarithmic axis, which
    keeps the good methods apart.
    """
    if best is not None:
        records = records.assign(
            value=(records.value - best) * np.sign(records.value.mean() - best)
        )
    figure, axes = grid(len(BITS), 2, 11, sharex="col", sharey="row")
    for bits, (left, right) in zip(BITS, axes, strict=True):
        for method, rows in at_depth(records, bits).items():
            for ax, x in ((left, "m"), (right, "stored")):
                values = rows.groupby(x).value.agg(["mean", "sem"]).fillna(0)
                ax.errorbar(values.index, values["mean"], values["sem"], **style.line_of(method))
        left.set(ylabel=f"{measure}, b = {bits}", yscale="linear" if best is None else "log")
        if best is not None:
            left.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            left.yaxis.set_major_formatter("{x:g}")
            left.yaxis.set_minor_locator(NullLocator())
        style.log_ticks(left, records.m[records.m > 0])
        right.set_xscale("log")
        for ax in (left, right):
            ax.tick_params(labelbottom=True)
    axes[-1, 0].set_xlabel("m, cosines a row")
    axes[-1, 1].set_xlabel("bits stored a row")
    legend(figure, axes[0, 0], 4)
    return figure


def scatter(records: pd.DataFrame) -> Figure:
    figure, axes = grid(2, 4, 5, sharex=True, sharey=True)
    for ax, (method, rows) in zip(axes.flat, at_depth(records, 3).items(), strict=True):
        ax.plot(rows.distance, rows.value, ".", color=BLUE, markersize=2, label="estimate, b = 3")
        ax.plot(rows.distance, rows.exact, color=ORANGE, label="exact kernel")
        ax.set_title(name_of(method))
    for ax in axes[-1]:
        ax.set_xlabel("‖x − y‖")
    for ax in axes[:, 0]:
        ax.set_ylabel("k(x, y)")
    legend(figure, axes[0, 0], 2)
    return figure


def hypotheses(records: pd.DataFrame) -> Figure:
    """The two curves, and MMD² under both hypotheses with the exact kernel."""
    figure, ((left, right),) = grid(1, 2, 3.6)
    t, drawn = np.linspace(0, 0.25, 200), power.samples(np.random.default_rng(0))
    for name, ripple, rows, color in zip("PQ", (0, power.RIPPLE), drawn, (BLUE, RED), strict=True):
        left.plot(*power.arc(t, ripple).T, color=color, linewidth=0.8, label=name)
        left.plot(*rows.T, ".", color=color)
    left.set(aspect="equal", title=f"{power.ROWS} rows from each")
    left.legend(frameon=False)
    _histograms(right, records[records.method == "exact"])
    right.set(title=name_of("exact"), xlabel="MMD²", ylabel="trials")
    right.legend(frameon=False)
    return figure


def distributions(records: pd.DataFrame) -> Figure:
    """MMD² under both hypotheses at one bit: a row for each method, a column for each m."""
    methods, widths = at_depth(records, 1), sorted(set(records.m[records.m > 0]))
    figure, axes = grid(len(methods), len(widths), 11)
    for row, (method, rows) in zip(axes, methods.items(), strict=True):
        for ax, m in zip(row, widths, strict=True):
            _histograms(ax, rows[rows.m == m])
            ax.set_yticks([])
        row[0].set_ylabel(name_of(method), rotation=0, ha="right", va="center")
    for top, bottom, m in zip(axes[0], axes[-1], widths, strict=True):
        top.set_title(f"m = {m}")
        bottom.set_xlabel("MMD²")
    legend(figure, axes[0, 0], 2)
    return figure


def _histograms(ax: Axes, rows: pd.DataFrame) -> None:
    edges = np.histogram_bin_edges(rows[["null", "statistic"]], 30)
    ax.hist(rows["null"], edges, color=BLUE, alpha=0.7, label="null hypothesis")
    ax.hist(rows["statistic"], edges, color=ORANGE, alpha=0.7, label="alternative")


def decay(records: pd.DataFrame) -> Figure:
    """Axes on which a power of λ (top) and an exponential (bottom) are straight lines."""
    figure, axes = grid(2, len(BITS), 6.5, sharey="row")
    families = {"sigma-delta": "ΣΔ, r = {:g}", "beta": "beta, β = {:g}"}
    for row, (family, name) in zip(axes, families.items(), strict=True):
        for ax, bits in zip(row, BITS, strict=True):
            chosen = records[(records.family == family) & (records.bits == bits)]
            looks = zip(chosen.groupby("setting"), (BLUE, RED, GREEN), "os^", strict=True)
            for (setting, rows), color, marker in looks:
                means = rows.groupby("block")[["value", "total"]].mean()
                ax.plot(means.value, color=color, marker=marker, label=name.format(setting))
                ax.plot(means.total, color=color, linestyle=":")
            ax.set(yscale="log", xlabel="block λ", title=f"b = {bits}", xticks=means.index)
            if family == "sigma-delta":
                style.log_ticks(ax, means.index)
        row[0].set_ylabel("RMS kernel error")
        row[0].legend(frameon=False, loc="lower left")
    figure.suptitle("Solid: from quantization alone. Dotted: against the exact kernel.", size=11)
    return figure


def spectral(records: pd.DataFrame) -> Figure:
    figure, (axes,) = grid(1, len(BITS), 3.8, sharey=True)
    floats = records[records.bits == 32]
    for ax, bits in zip(axes, BITS, strict=True):
        means = records[records.bits == bits].groupby("block").mean()
        ax.plot(means.bound, color=GREEN, linestyle="-.", label="the paper's δ/η")
        for column, name, color, marker in (
            ("delta_1", "Δ₁", BLUE, "o"),
            ("delta_2", "Δ₂", RED, "s"),
        ):
            ax.plot(means[column], color=color, marker=marker, label=name)
            ax.axhline(floats[column].mean(), color=color, linestyle=":", label=f"{name}, float32")
        ax.set(yscale="log", xlabel="block λ", title=f"b = {bits}")
        style.log_ticks(ax, means.index)
    legend(figure, axes[0], 5)
    return figure


FIGURES: dict[str, dict[str, Callable[[pd.DataFrame], Figure]]] = {
    "scatter": {"scatter": scatter},
    "ridge": {"ridge": partial(curves, measure=f"test MSE − {ridge.NOISE}", best=ridge.NOISE)},
    "svm": {"svm": partial(curves, measure="1 − accuracy", best=1)},
    "power": {
        "power": partial(curves, measure="power"),
        "hypotheses": hypotheses,
        "distributions": distributions,
    },
    "decay": {"decay": decay},
    "spectral": {"spectral": spectral},
}
