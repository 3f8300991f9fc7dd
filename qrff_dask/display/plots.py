"""`plot`: the one natural picture of each kind of result."""

from collections.abc import Callable
from typing import Any

import numpy as np

from qrff_dask.display.wording import LOSSES
from qrff_dask.errors import InputError
from qrff_dask.stats.diagnostics import Diagnosis
from qrff_dask.stats.two_sample import MMDResult
from qrff_dask.tuning.search import Tuning

_MOST_PAIRS = 20_000


def plot(thing: Any, *, ax: Any = None) -> Any:
    """Draw `thing` on the matplotlib axes `ax`, by default those of a new figure, and return them.

    The result of `diagnose` gives the kernel error, that of `tune` the score against stored bits,
    that of `mmd_test` the null distribution, and a fitted SGD model its learning curve.
    """
    draw = _drawing_of(thing)
    try:
        from matplotlib.axes import Axes
    except ImportError:
        raise InputError("Plots need matplotlib. Install the extra qrff_dask[plots].") from None
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    elif not isinstance(ax, Axes):
        raise InputError(f"ax must be one matplotlib Axes or None, got {type(ax).__name__}.")
    draw(thing, ax)
    # In the tuning plot every point counts, so none may lie under the legend.
    place = {"loc": "center left", "bbox_to_anchor": (1, 0.5)} if isinstance(thing, Tuning) else {}
    for label in ax.legend(**place).get_texts():
        label.set_parse_math(False)
    return ax


def _drawing_of(thing: Any) -> Callable[[Any, Any], None]:
    drawings: dict[type, Callable[[Any, Any], None]] = {
        Diagnosis: _kernel_error,
        Tuning: _score_against_bits,
        MMDResult: _null,
    }
    if type(thing) in drawings:
        return drawings[type(thing)]
    if hasattr(thing, "history_") and hasattr(thing, "encoder_"):
        return _learning_curve
    raise InputError(
        "plot takes the result of diagnose, tune or mmd_test, or a fitted KernelSGDClassifier or "
        f"KernelSGDRegressor, got {type(thing).__name__}. Only SGD has a learning curve, and only "
        "after fit."
    )


def _kernel_error(found: Diagnosis, ax: Any) -> None:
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


def _score_against_bits(found: Tuning, ax: Any) -> None:
    """The search varies γ and the penalty too, so a format is judged by its best trial."""
    formats: dict[str, list[dict[str, Any]]] = {}
    for trial in found.trials:
        formats.setdefault(f"{trial['quantizer']} × {trial['components']:,}", []).append(trial)
    for name, trials in formats.items():
        best = max(trials, key=lambda trial: trial["score"])
        ax.plot(_bits(best), best["score"], "o", label=name)
    chosen = next(trial for trial in found.trials if trial["chosen"])
    ax.plot(_bits(chosen), chosen["score"], "o", c="grey", ms=14, fillstyle="none", label="chosen")
    score = "accuracy" if found.model.__sklearn_tags__().classifier_tags else "R²"
    ax.set(title="Best trial of each format", xlabel="stored bits a component")
    ax.set_ylabel(f"held-out {score}")
    ax.set_xlim(0, 1.1 * max(map(_bits, found.trials)))


def _bits(trial: dict[str, Any]) -> float:
    return 8 * trial["bytes_per_row"] / trial["components"]


def _learning_curve(model: Any, ax: Any) -> None:
    for key, name in LOSSES.items():
        if points := [(entry["epoch"], entry[key]) for entry in model.history_ if key in entry]:
            ax.plot(*zip(*points, strict=True), marker=".", label=name)
    ax.set(title="Learning curve", xlabel="epoch", ylabel="loss")


def _null(result: MMDResult, ax: Any) -> None:
    ax.hist(result.null_distribution, bins=40, label="permuted samples")
    if np.isfinite(result.threshold):
        label = f"threshold at level {result.level:g}"
        ax.axvline(result.threshold, color="grey", linestyle="--", label=label)
    ax.axvline(result.statistic, color="C3", label=f"observed, p = {result.pvalue:.3g}")
    ax.set(title="MMD test", xlabel="MMD²", ylabel="permutations")
