"""What learning ends with: the parts of a coder, a linear head, and the columns' importances."""

from dataclasses import dataclass

import numpy as np

from qrff_dask.maps.learned.cycles import Best, Course
from qrff_dask.maps.learned.network import PART_ROWS, Layers, Network, Pass, parts_of, scores_of
from qrff_dask.maps.projections import Dense
from qrff_dask.native.warps import Warps

_IMPORTANCE_ROWS, _IMPORTANCE_CELLS = 1024, 2**17


@dataclass(frozen=True, eq=False)
class Outcome:
    """`head` is float64 (outputs, n_components + 1), on decoded rows and in the targets' units.

    `importances` has one entry for each input column. `expected` has the held-out rows' expected
    targets, as `Targets.means` gives them.
    """

    warps: Warps
    projection: Dense
    n_components: int
    head: np.ndarray
    importances: np.ndarray
    expected: np.ndarray


def outcome_of(course: Course, best: Best) -> Outcome:
    network, sample, p = course.network(best.n_components), course.sample, best.n_components
    weights, targets = network.views(best.vector), sample.targets
    layers = network.layers(weights)
    frequencies = layers.frequencies[:, : network.used]
    # Decoded rows have a cosine and its sine side by side, and a factor of √(2/p).
    head = weights.head[..., : network.used].transpose(0, 2, 1).reshape(-1, p) * np.sqrt(p / 2)
    head = np.column_stack([head, weights.intercept]) * np.reshape(targets.scale, (-1, 1))
    head[:, -1] += targets.center
    return Outcome(
        warps=sample.variables.warps(layers.table),
        projection=Dense(frequencies[:-1].copy(), frequencies[-1] % np.float32(1)),
        n_components=p,
        head=head,
        importances=_importances(network, layers, course.seed),
        expected=targets.means(scores_of(network, best.vector, sample.held)),
    )


def _importances(network: Network, layers: Layers, seed: int) -> np.ndarray:
    """The mean squared change of the expected targets when a variable is taken from another row.

    One-hot columns share their variable's by the rows that have them. The sum is 1.
    """
    sample, one = network.sample, Pass(network)
    variables, means = sample.variables, sample.targets.means
    totals, rng = np.zeros(len(variables.each)), np.random.default_rng(seed)
    count = np.clip(_IMPORTANCE_CELLS // len(totals), PART_ROWS, _IMPORTANCE_ROWS)
    for rows in parts_of(rng.choice(sample.trained, count)):
        channels = one.look_up(layers.table, rows, None)
        turns, gaps = channels @ layers.frequencies, np.roll(channels, 1, axis=0) - channels
        before = means(one.scores(layers, turns))
        for v, own in enumerate(map(slice, variables.channels, variables.channels[1:])):
            after = means(one.scores(layers, turns + np.dot(gaps[:, own], layers.frequencies[own])))
            totals[v] += sample.weights[rows] @ np.square(after - before).sum(axis=1)
    importances = np.zeros(variables.count)
    for variable, first, total in zip(variables.each, variables.firsts, totals, strict=False):
        shares = sample.shares[first + 1 :][: len(variable.columns)] + np.finfo(np.float32).tiny
        importances[variable.columns] = total * (shares / shares.sum(dtype=np.float64))
    total = importances.sum()
    return importances / total if total else importances
