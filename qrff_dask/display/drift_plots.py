"""Pictures of a two-sample test: its null distribution, or both samples in one column."""

from typing import TYPE_CHECKING

import numpy as np

from qrff_dask.display.dates import mark_dates
from qrff_dask.display.wording import short
from qrff_dask.stats.columns.features import CATEGORY, DATE
from qrff_dask.stats.columns.findings import Finding
from qrff_dask.stats.result import MMDResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SIDES = "a", "b"
_MOST_BARS = 10
_HISTOGRAM_BINS = 32
_REACH = 4  # Interquartile ranges, so that neither a tail nor a sentinel takes all the room.
_NULL_BINS = 40


def null_distribution(result: MMDResult, ax: "Axes") -> None:
    ax.hist(result.null_distribution, bins=_NULL_BINS, label="permuted samples")
    if np.isfinite(result.threshold):
        label = f"threshold at level {result.level:g}"
        ax.axvline(result.threshold, color="grey", linestyle="--", label=label)
    ax.axvline(result.statistic, color="C3", label=f"observed, p = {result.pvalue:.3g}")
    ax.set(title="MMD test", xlabel="MMD²", ylabel="permutations")


def distributions(column: Finding, ax: "Axes") -> None:
    if column.kind == CATEGORY:
        _bars(column.labels, column.shares, ax, commonest_first=True)
    elif column.kind != DATE and len(values := _value_labels(column.edges)) <= 2 * _MOST_BARS:
        _bars(values, column.shares, ax, commonest_first=False)
    else:
        _histograms(column, ax)
    name = f"column {column.name}" if isinstance(column.name, int) else short(column.name)
    ax.set_title(f"{name}, p = {column.pvalue:.3g}", parse_math=False)


def _value_labels(edges: np.ndarray) -> list[str]:
    labels = []
    for low, high in zip([-np.inf, *edges], [*edges, np.inf], strict=True):
        if low == -np.inf:
            labels.append(f"< {high:.6g}" if len(edges) else "a number")
        elif high == np.nextafter(low, np.inf):
            labels.append(f"{low:.6g}")
        else:  # The edge after a bucket of one value is the next float.
            before = np.nextafter(low, -np.inf)
            labels.append(f"> {before:.6g}" if before in edges else f"≥ {low:.6g}")
    return labels


def _bars(labels: list[str], shares: np.ndarray, ax: "Axes", *, commonest_first: bool) -> None:
    """Of the values that occur, those whose share has changed the most against its noise."""
    labels, pooled = [*labels, "(missing)"], shares.mean(axis=0)
    shown = np.flatnonzero(pooled)
    change = abs(shares[0] - shares[1])[shown] / np.sqrt(pooled[shown])
    others = max(0, len(shown) - _MOST_BARS) if commonest_first else 0
    shown = np.sort(shown[np.argsort(change)[others:]])
    if commonest_first:
        shown = shown[np.argsort(-pooled[shown], kind="stable")]
    places = np.arange(len(shown))
    for offset, side, own in zip((-0.2, 0.2), _SIDES, shares, strict=True):
        ax.barh(places + offset, own[shown], 0.4, label=side)
    ax.set_yticks(places, [short(labels[place]) for place in shown], parse_math=False)
    ax.invert_yaxis()
    ax.set_xlabel(
        f"share of rows ({others:,} steadier values left out)" if others else "share of rows"
    )


def _histograms(column: Finding, ax: "Axes") -> None:
    """Bins of one width, between the outer quantiles. A bin at each end takes the rows beyond."""
    edges = column.edges if len(column.edges) else np.zeros(1)
    first, third = np.quantile(edges, [0.25, 0.75])
    reach = _REACH * (third - first)
    low, high = max(edges[0], first - reach), min(edges[-1], third + reach)
    width = (high - low) / _HISTOGRAM_BINS if high > np.nextafter(low, np.inf) else 1.0
    grid = low + width * np.arange(-1, _HISTOGRAM_BINS + 2)
    inner = np.r_[grid[1:-2], max(high, grid[-2])]
    shown = (1000 * grid).astype("datetime64[ms]") if column.kind == DATE else grid
    for side, shares in zip(_SIDES, column.shares, strict=True):
        below = np.cumsum(shares[:-1])
        heights = np.diff(np.r_[0, np.interp(inner, edges, below[: len(edges)]), below[-1]])
        label = f"{side}, {shares[-1]:.1%} missing" if column.shares[:, -1].any() else side
        steps = np.r_[heights, heights[-1]]
        (line,) = ax.step(shown, steps, where="post", label=label)
        ax.fill_between(shown, steps, step="post", color=line.get_color(), alpha=0.15, linewidth=0)
    ax.set(xlabel="value (the outer bins take all beyond)", ylabel="share of rows", ylim=(0, None))
    if column.kind == DATE:
        mark_dates(ax)
