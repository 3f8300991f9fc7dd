"""`plot`: one standard figure for each kind of result.

A figure is a list of panels, each a function that draws on one matplotlib Axes. matplotlib is
optional, so it is imported only inside functions.
"""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from sklearn.base import BaseEstimator, is_classifier

from qrff_dask.aliases import Description
from qrff_dask.columns.kinds.base import Column, ScaledColumn
from qrff_dask.columns.kinds.date import Date
from qrff_dask.display.text import LOSS_LABELS
from qrff_dask.encoders.learned import LearnedRFF
from qrff_dask.encoders.learning import importance_names
from qrff_dask.errors import InputError
from qrff_dask.estimators.tuning import Tuning
from qrff_dask.formatting import printable
from qrff_dask.maps.feature_map import FeatureMap, map_of
from qrff_dask.native.levels import CHANNELS
from qrff_dask.native.warps import Warps
from qrff_dask.stats.columns.features import CATEGORY, DATE
from qrff_dask.stats.columns.testing import ColumnResult
from qrff_dask.stats.diagnostics import Diagnosis
from qrff_dask.stats.result import MMDResult, column_results

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Panel = Callable[["Axes"], None]

_MAX_PANELS = 6
_PANELS_PER_ROW = 3
_PANEL_INCHES = 4.2, 3.3
_MAX_LABEL_LENGTH = 24
_MAX_POINTS = 20_000
_MAX_IMPORTANCE_BARS = 15
_MAX_CATEGORY_BARS = 10
_MAX_VALUE_BARS = 20  # A numeric column with more buckets than this gets a histogram.
_NULL_BINS = 40
_HISTOGRAM_BINS = 32
# A histogram ends this many interquartile ranges beyond the quartiles, so that neither a long tail
# nor a sentinel value takes all the room.
_MAX_HISTOGRAM_IQRS = 4


def plot(thing: object, *, ax: "Axes | None" = None) -> "Axes":
    """Draw a result, a model or a learned encoder. This needs matplotlib.

    Parameters
    ----------
    thing : object
        The result of `diagnose` gives the kernel error, and that of `tune` the score against
        stored bits. That of `mmd_test` gives the null distribution, or with `by_column` both
        samples in each of the most changed columns. A fitted SGD model gives its learning curve.
        A fitted `LearnedRFF` gives its columns' importances, and the warps of the first of them.
    ax : matplotlib Axes, optional
        Where to draw; by default in a new figure. Of several panels it takes only the first.

    Returns
    -------
    ax : matplotlib Axes
        The axes of the first panel. Any others are in ``ax.figure.axes``.

    Examples
    --------
    >>> import numpy as np
    >>> import qrff_dask as qd
    >>> a, b = np.random.default_rng(0).normal(size=(2, 200, 3))
    >>> qd.plot(qd.mmd_test(a, b)).figure.savefig("null.png")
    """
    panels = _panels_of(thing)[:_MAX_PANELS]
    try:
        from matplotlib.axes import Axes
    except ImportError:
        raise InputError("Plots need matplotlib. Install the extra qrff_dask[plots].") from None
    if not isinstance(ax, Axes | None):
        raise InputError(f"ax must be one matplotlib Axes or None, got {type(ax).__name__}.")
    all_axes = _new_axes(len(panels)) if ax is None else [ax]
    for draw, axes in zip(panels, all_axes, strict=False):
        earlier_legend = axes.get_legend()
        draw(axes)
        if axes.get_legend() is earlier_legend and axes.get_legend_handles_labels()[0]:
            axes.legend()  # The panel has labels, and made no legend of its own.
        for label in legend.get_texts() if (legend := axes.get_legend()) else ():
            label.set_parse_math(False)  # Dollar signs in a name are not TeX.
    return all_axes[0]


def _new_axes(count: int) -> list["Axes"]:
    from matplotlib import pyplot

    rows = -(-count // _PANELS_PER_ROW)
    columns = -(-count // rows)
    size = (columns * _PANEL_INCHES[0], rows * _PANEL_INCHES[1]) if count > 1 else None
    figure = pyplot.figure(figsize=size, layout="constrained")
    return [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def _panels_of(thing: object) -> list[Panel]:
    if isinstance(thing, Diagnosis):
        return [partial(_kernel_error, thing)]
    if isinstance(thing, Tuning):
        return [partial(_score_against_bits, thing)]
    if isinstance(thing, MMDResult):
        if not (columns := column_results(thing)):
            return [partial(_null_distribution, thing)]
        changed = [column for column in columns if column.pvalue <= thing.level]
        return [partial(_column_distributions, column) for column in changed or columns[:1]]
    if isinstance(thing, LearnedRFF):
        return _learned_kernel_panels(map_of(thing))
    if hasattr(thing, "history_") and hasattr(thing, "encoder_"):
        return [partial(_learning_curve, thing)]
    raise InputError(
        "plot takes the result of diagnose, tune or mmd_test, or a fitted KernelSGDClassifier, "
        f"KernelSGDRegressor or LearnedRFF, got {type(thing).__name__}. Only SGD has a learning "
        "curve, and only after fit."
    )


def _kernel_error(result: Diagnosis, ax: "Axes") -> None:
    pairs = np.triu_indices(len(result.exact), 1)
    shown = tuple(index[:: 1 + len(index) // _MAX_POINTS] for index in pairs)
    exact = result.exact[shown]
    errors, rms = result.estimate[shown] - exact, result.rms_error
    alpha = min(1.0, 30 / np.sqrt(len(exact)))
    ax.scatter(exact, errors, 6, alpha=alpha, linewidths=0, rasterized=True, label="pairs of rows")
    ax.axhline(0, color="grey", linewidth=0.8)
    ax.axhline(rms, color="C1", linestyle="--", label=f"± RMS error, {rms:.3g}")
    ax.axhline(-rms, color="C1", linestyle="--")
    ax.set(title="Kernel error", xlabel="exact kernel value", ylabel="estimate − exact")


def _score_against_bits(result: Tuning, ax: "Axes") -> None:
    """Draw each format's best trial, since the search varies γ and the penalty too."""
    formats: dict[str, list[Description]] = {}
    for trial in result.trials:
        formats.setdefault(f"{trial['quantizer']} × {trial['components']:,}", []).append(trial)
    for name, trials in formats.items():
        best = max(trials, key=lambda trial: trial["score"])
        ax.plot(_bits_per_component(best), best["score"], "o", label=name)
    chosen = next(trial for trial in result.trials if trial["chosen"])
    bits = _bits_per_component(chosen)
    ax.plot(bits, chosen["score"], "o", c="grey", ms=14, fillstyle="none", label="chosen")
    score = "accuracy" if is_classifier(result.model) else "R²"
    ax.set(title="Best trial of each format", xlabel="stored bits a component")
    ax.set_ylabel(f"held-out {score}")
    ax.set_xlim(0, 1.1 * max(map(_bits_per_component, result.trials)))
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5))  # No point may lie under it.


def _bits_per_component(trial: Description) -> float:
    return 8 * trial["bytes_per_row"] / trial["components"]


def _learning_curve(model: BaseEstimator, ax: "Axes") -> None:
    for key, name in LOSS_LABELS.items():
        if points := [(entry["epoch"], entry[key]) for entry in model.history_ if key in entry]:
            ax.plot(*zip(*points, strict=True), marker=".", label=name)
    ax.set(title="Learning curve", xlabel="epoch", ylabel="loss")


def _null_distribution(result: MMDResult, ax: "Axes") -> None:
    ax.hist(result.null_distribution, bins=_NULL_BINS, label="permuted samples")
    if np.isfinite(result.threshold):
        label = f"threshold at level {result.level:g}"
        ax.axvline(result.threshold, color="grey", linestyle="--", label=label)
    ax.axvline(result.statistic, color="C3", label=f"observed, p = {result.pvalue:.3g}")
    ax.set(title="MMD test", xlabel="MMD²", ylabel="permutations")


def _column_distributions(column: ColumnResult, ax: "Axes") -> None:
    """Draw both samples' distributions in one column."""
    if column.kind == CATEGORY or (column.kind != DATE and len(column.edges) < _MAX_VALUE_BARS):
        _share_bars(column, ax)
    else:
        _histograms(column, ax)
    name = f"column {column.name}" if isinstance(column.name, int) else _short_label(column.name)
    ax.set_title(f"{name}, size {column.size:.2f}, p = {column.pvalue:.3g}", parse_math=False)


def _share_bars(column: ColumnResult, ax: "Axes") -> None:
    """Draw a pair of bars for each value that occurs.

    Of many categories, it draws only those whose share has changed the most relative to its
    noise. They are sorted with the most frequent first.
    """
    categorical, shares = column.kind == CATEGORY, column.shares
    labels = [*(column.labels if categorical else _bucket_labels(column.edges)), "(missing)"]
    pooled = shares.mean(axis=0)
    shown, n_hidden = np.flatnonzero(pooled), 0
    if categorical:
        change = abs(shares[0] - shares[1])[shown] / np.sqrt(pooled[shown])
        n_hidden = max(0, len(shown) - _MAX_CATEGORY_BARS)
        shown = np.sort(shown[np.argsort(change)[n_hidden:]])
        shown = shown[np.argsort(-pooled[shown], kind="stable")]
    for offset, sample, widths in zip((-0.2, 0.2), "ab", shares[:, shown], strict=True):
        ax.barh(np.arange(len(shown)) + offset, widths, 0.4, label=sample)
    _label_bars(ax, [labels[index] for index in shown])
    hidden = f" ({n_hidden:,} steadier values left out)" if n_hidden else ""
    ax.set_xlabel(f"share of rows{hidden}")


def _bucket_labels(edges: np.ndarray) -> list[str]:
    """Return a label for each bucket. One that holds a single value ends at the next float."""
    labels = []
    for low, high in zip([-np.inf, *edges], [*edges, np.inf], strict=True):
        if low == -np.inf:
            labels.append(f"< {high:.6g}" if len(edges) else "a number")
        elif high == np.nextafter(low, np.inf):
            labels.append(f"{low:.6g}")
        else:
            before = np.nextafter(low, -np.inf)
            labels.append(f"> {before:.6g}" if before in edges else f"≥ {low:.6g}")
    return labels


def _histograms(column: ColumnResult, ax: "Axes") -> None:
    """Draw histograms with bins of equal width, interpolated from the quantile buckets."""
    edges = column.edges if len(column.edges) else np.zeros(1)
    first, third = np.quantile(edges, [0.25, 0.75])
    margin = _MAX_HISTOGRAM_IQRS * (third - first)
    low, high = max(edges[0], first - margin), min(edges[-1], third + margin)
    width = (high - low) / _HISTOGRAM_BINS if high > np.nextafter(low, np.inf) else 1.0
    # One more bin at each end takes all the rows beyond `low` and `high`.
    grid = low + width * np.arange(-1, _HISTOGRAM_BINS + 2)
    inner = np.r_[grid[1:-2], max(high, grid[-2])]
    x = _as_dates(grid) if column.kind == DATE else grid
    for sample, shares in zip("ab", column.shares, strict=True):
        below = np.cumsum(shares[:-1])
        heights = np.diff(np.r_[0, np.interp(inner, edges, below[: len(edges)]), below[-1]])
        label = f"{sample}, {shares[-1]:.1%} missing" if column.shares[:, -1].any() else sample
        steps = np.r_[heights, heights[-1]]
        (line,) = ax.step(x, steps, where="post", label=label)
        ax.fill_between(x, steps, step="post", color=line.get_color(), alpha=0.15, linewidth=0)
    ax.set(xlabel="value (the outer bins take all beyond)", ylabel="share of rows", ylim=(0, None))
    if column.kind == DATE:
        _format_date_axis(ax)


def _learned_kernel_panels(fitted: FeatureMap) -> list[Panel]:
    """Return a panel of the importances, and one for each curved warp of an important column."""
    names, importances = importance_names(fitted.layout), fitted.state["column_importances"]
    order = np.argsort(-importances, kind="stable")[:_MAX_IMPORTANCE_BARS]
    panels: list[Panel] = [partial(_importances, names, importances, order)]
    if not isinstance(warps := fitted.coder.columns, Warps):  # Learning kept fixed features.
        return panels
    # A typed map reads the columns in their own units, and any other reads X.
    columns = fitted.schema.columns if fitted.schema and not fitted.layout.typed else None
    starts = np.cumsum([0, *(column.width for column in columns)]) if columns else range(len(names))
    # A channel times the typical size of its frequencies is an angle, which can be compared.
    sizes = np.pad(np.sqrt(np.mean(fitted.state["frequencies"] ** 2, axis=1)), (0, CHANNELS))
    for index in order:
        for warp in np.flatnonzero(warps.used == starts[index])[:1]:  # The first member's will do.
            span = slice(*warps.starts[warp : warp + 2])
            if len(knots := warps.knots[span]) > 2:
                knots = _in_original_units(knots, columns[index]) if columns else knots
                knots = _as_dates(knots) if index in warps.times else knots
                angles = warps.values[span] * sizes[warps.channels[warp] :][:CHANNELS]
                panels.append(partial(_warp, names[index], knots, angles))
    return panels


def _in_original_units(knots: np.ndarray, column: Column) -> np.ndarray:
    if isinstance(column, ScaledColumn):
        knots = knots * column.scale + column.mean
    return _as_dates(knots) if isinstance(column, Date) else knots


def _importances(names: list[str], importances: np.ndarray, order: np.ndarray, ax: "Axes") -> None:
    ax.barh(range(len(order)), importances[order])
    _label_bars(ax, [names[index] for index in order])
    among = f", the first {len(order)} of {len(names):,}" if len(order) < len(names) else ""
    ax.set(title=f"Importances{among}", xlabel="share")


def _warp(name: str, knots: np.ndarray, angles: np.ndarray, ax: "Axes") -> None:
    """Draw a line for each channel that the column feeds. It is flat beyond the outer knots."""
    rising, *free = angles.T
    ax.plot(knots, rising, marker=".", linewidth=2, label="rising channel")
    for number, channel in enumerate(filter(np.any, free)):
        ax.plot(knots, channel, color="C1", linewidth=1, label=None if number else "free channels")
    ax.set_title(f"Warp of {_short_label(name)}", parse_math=False)
    ax.set(xlabel="value", ylabel="typical angle, in turns")
    if knots.dtype.kind == "M":
        _format_date_axis(ax)


def _short_label(text: str) -> str:
    text = printable(text).replace("\n", " ")
    return text if len(text) <= _MAX_LABEL_LENGTH else text[: _MAX_LABEL_LENGTH - 1] + "…"


def _label_bars(ax: "Axes", labels: list[str]) -> None:
    """Label horizontal bars from the top down."""
    ax.set_yticks(range(len(labels)), list(map(_short_label, labels)), parse_math=False)
    ax.invert_yaxis()


def _as_dates(seconds: np.ndarray) -> np.ndarray:
    return (1000 * seconds).astype("datetime64[ms]")


def _format_date_axis(ax: "Axes") -> None:
    """Give the x axis few and short labels, so that they do not overlap in a small panel."""
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    locator = AutoDateLocator(minticks=2, maxticks=6)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
