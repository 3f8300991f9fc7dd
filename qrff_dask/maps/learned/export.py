"""Turning learned weights into the parts of a feature map, a head and the columns' importances."""

from dataclasses import dataclass

import numpy as np

from qrff_dask.losses import TargetScaler
from qrff_dask.maps.learned.network import (
    PART_ROWS,
    Layers,
    Network,
    Workspace,
    in_parts,
    predict_scores,
)
from qrff_dask.maps.learned.training import BestWeights, LearningConfig
from qrff_dask.maps.projections import DenseProjection
from qrff_dask.native.warps import Warps

_MAX_IMPORTANCE_ROWS = 1024
_IMPORTANCE_CELLS = 2**17


@dataclass(frozen=True, eq=False)
class LearnedParts:
    """The result of learning.

    `head` is float64 (outputs, n_components + 1), acts on decoded rows and gives the targets' own
    units. `importances` has an entry for each column of X. `predictions` are those for the
    validation rows, in the units of `scaler`.
    """

    warps: Warps
    projection: DenseProjection
    n_components: int
    head: np.ndarray
    importances: np.ndarray
    predictions: np.ndarray
    scaler: TargetScaler


def export(config: LearningConfig, best: BestWeights) -> LearnedParts:
    network, sample, p = config.network(best.n_components), config.sample, best.n_components
    weights = network.views(best.vector)
    layers = network.layers(weights)
    frequencies = layers.frequencies[:, : network.stored]
    # Decoded rows have a cosine and its sine side by side, and a factor of √(2/p).
    head = weights.head[..., : network.stored].transpose(0, 2, 1).reshape(-1, p) * np.sqrt(p / 2)
    return LearnedParts(
        warps=sample.variables.warps(layers.table),
        projection=DenseProjection(frequencies[:-1].copy(), frequencies[-1] % np.float32(1)),
        n_components=p,
        head=sample.scaler.unscale_weights(np.column_stack([head, weights.intercept])),
        importances=_importances(network, layers, config.seed),
        predictions=sample.loss.inverse_link(
            predict_scores(network, best.vector, sample.validation)
        ),
        scaler=sample.scaler,
    )


def _importances(network: Network, layers: Layers, seed: int) -> np.ndarray:
    """Return the mean squared change of the prediction when a variable is taken from another row.

    The one-hot columns of a category share its importance by their rows. The sum is 1.
    """
    sample, work = network.sample, Workspace(network)
    variables, predict = sample.variables, sample.loss.inverse_link
    totals, rng = np.zeros(len(variables.each)), np.random.default_rng(seed)
    count = np.clip(_IMPORTANCE_CELLS // len(totals), PART_ROWS, _MAX_IMPORTANCE_ROWS)
    for rows in in_parts(rng.choice(sample.training, count)):
        channels = work.look_up(layers.table, rows, None)
        turns, gaps = channels @ layers.frequencies, np.roll(channels, 1, axis=0) - channels
        before = predict(work.scores(layers, turns))
        for v, own in enumerate(map(slice, variables.channel_starts, variables.channel_starts[1:])):
            after = predict(
                work.scores(layers, turns + np.dot(gaps[:, own], layers.frequencies[own]))
            )
            totals[v] += sample.weights[rows] @ np.square(after - before).sum(axis=1)
    importances = np.zeros(variables.n_features)
    for variable, first, total in zip(variables.each, variables.row_starts, totals, strict=False):
        shares = sample.shares[first + 1 :][: len(variable.features)] + np.finfo(np.float32).tiny
        importances[variable.features] = total * (shares / shares.sum(dtype=np.float64))
    total = importances.sum()
    return importances / total if total else importances
