"""`plot`: the one natural picture of each kind of result."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from sklearn.base import BaseEstimator, is_classifier

from qrff_dask.aliases import Facts
from qrff_dask.display import drift_plots, kernel_plots
from qrff_dask.display.wording import LOSSES
from qrff_dask.encoders.learned import LearnedRFF
from qrff_dask.errors import InputError
from qrff_dask.estimators.tuning import Tuning
from qrff_dask.maps.feature_map import map_of
from qrff_dask.stats.diagnostics import Diagnosis
from qrff_dask.stats.result import MMDResult, findings_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Panel = Callable[["Axes"], None]

_MOST_PAIRS = 20_000
_MOST_PANELS, _PANELS_ABREAST = 6, 3
_PANEL_INCHES = 4.2, 3.3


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
        Those of the first panel. Any others are in ``ax.figure.axes``.

    Examples
    --------
    >>> import numpy as np
    >>> import qrff_dask as qd
    >>> a, b = np.random.default_rng(0).normal(size=(2, 200, 3))
    >>> qd.plot(qd.mmd_test(a, b)).figure.savefig("null.png")
    """
    panels = _panels_of(thing)[:_MOST_PANELS]
    try:
        from matplotlib.axes import Axes
    except ImportError:
        raise InputError("Plots need matplotlib. Install the extra qrff_dask[plots].") from None
    if not isinstance(ax, Axes | None):
        raise InputError(f"ax must be one matplotlib Axes or None, got {type(ax).__name__}.")
    places = _new_axes(len(panels)) if ax is None else [ax]
    for draw, place in zip(panels, places, strict=False):
        earlier = place.get_legend()
        draw(place)
        if place.get_legend() is earlier and place.get_legend_handles_labels()[0]:
            place.legend()
        for label in legend.get_texts() if (legend := place.get_legend()) else ():
            label.set_parse_math(False)
    return places[0]


def _new_axes(count: int) -> list["Axes"]:
    from matplotlib import pyplot

    rows = -(-count // _PANELS_ABREAST)
    columns = -(-count // rows)
    size = (columns * _PANEL_INCHES[0], rows * _PANEL_INCHES[1]) if count > 1 else None
    figure = pyplot.figure(figsize=size, layout="constrained")
    return [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def _panels_of(thing: object) -> list[Panel]:
    if isinstance(thing, Diagnosis):
        return [partial(_kernel_error, thing)]
    if isinstance(thing, Tuning):
        return [partial(_score_against_bits, thing)]
    if isinstance(thing, MMDResult):
        if not (columns := findings_of(thing)):
            return [partial(drift_plots.null_distribution, thing)]
        changed = [column for column in columns if column.pvalue <= thing.level]
        return [partial(drift_plots.distributions, column) for column in changed or columns[:1]]
    if isinstance(thing, LearnedRFF):
        return kernel_plots.panels(map_of(thing))
    if hasattr(thing, "history_") and hasattr(thing, "encoder_"):
        return [partial(_learning_curve, thing)]
    raise InputError(
        "plot takes the result of diagnose, tune or mmd_test, or a fitted KernelSGDClassifier, "
        f"KernelSGDRegressor or LearnedRFF, got {type(thing).__name__}. Only SGD has a learning "
        "curve, and only after fit."
    )


def _kernel_error(found: Diagnosis, ax: "Axes") -> None:
    pairs = np.triu_indices(len(found.exact), 1)
    shown = tuple(index[:: 1 + len(index) // _MOST_PAIRS] for index in pairs)
    exact = found.exact[shown]
    errors, rms = found.estimate[shown] - exact, found.rms_error
    alpha = min(1.0, 30 / np.sqrt(len(exact)))
    ax.scatter(exact, errors, 6, alpha=alpha, linewidths=0, rasterized=True, label="pairs of rows")
    ax.axhline(0, color="grey", linewidth=0.8)
    ax.axhline(rms, color="C1", linestyle="--", label=f"± RMS error, {rms:.3g}")
    ax.axhline(-rms, color="C1", linestyle="--")
    ax.set(title="Kernel error", xlabel="exact kernel value", ylabel="estimate − exact")


def _score_against_bits(found: Tuning, ax: "Axes") -> None:
    """The search varies γ and the penalty too, so a format is judged by its best trial."""
    formats: dict[str, list[Facts]] = {}
    for trial in found.trials:
        formats.setdefault(f"{trial['quantizer']} × {trial['components']:,}", []).append(trial)
    for name, trials in formats.items():
        best = max(trials, key=lambda trial: trial["score"])
        ax.plot(_bits(best), best["score"], "o", label=name)
    chosen = next(trial for trial in found.trials if trial["chosen"])
    ax.plot(_bits(chosen), chosen["score"], "o", c="grey", ms=14, fillstyle="none", label="chosen")
    score = "accuracy" if is_classifier(found.model) else "R²"
    ax.set(title="Best trial of each format", xlabel="stored bits a component")
    ax.set_ylabel(f"held-out {score}")
    ax.set_xlim(0, 1.1 * max(map(_bits, found.trials)))
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5))  # No point may lie under it.


def _bits(trial: Facts) -> float:
    return 8 * trial["bytes_per_row"] / trial["components"]


def _learning_curve(model: BaseEstimator, ax: "Axes") -> None:
    for key, name in LOSSES.items():
        if points := [(entry["epoch"], entry[key]) for entry in model.history_ if key in entry]:
            ax.plot(*zip(*points, strict=True), marker=".", label=name)
    ax.set(title="Learning curve", xlabel="epoch", ylabel="loss")
