"""Joining the members into the parts of one feature map, a head and the columns' importances.

The members' channels and frequencies stand side by side, and the head is the mean of theirs.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from qrff_dask.maps.learned.network import PART_ROWS, Network, Snapshot, Workspace, predict_scores
from qrff_dask.maps.learned.sample import CompactRows
from qrff_dask.maps.learned.variables import Variables
from qrff_dask.maps.projections import DenseProjection
from qrff_dask.native.warps import Warps

_MAX_IMPORTANCE_ROWS = 1024
_IMPORTANCE_CELLS = 2**17


@dataclass(frozen=True, eq=False)
class LearnedParts:
    """The result of learning.

    `head` is float64 (outputs, n_components + 1), acts on decoded rows and gives the targets' own
    units. `importances` has an entry for each column of the input. `predictions` are those for the
    validation rows, in scaled units.
    """

    warps: Warps
    projection: DenseProjection
    n_components: int
    head: np.ndarray
    importances: np.ndarray
    predictions: np.ndarray


def export(
    network: Network,
    shrinkage: float,
    probe: CompactRows,
    validation: CompactRows,
    *members: Snapshot,
) -> LearnedParts:
    """Join the members, whose mean score is shrunk towards the constant by `shrinkage`."""
    variables, goal, p = network.variables, network.goal, network.n_components * len(members)
    weights = [network.views(member.vector) for member in members]
    layers = [network.layers(own) for own in weights]
    blocks = [own.frequencies[: variables.channel_starts[-1], : network.stored] for own in layers]
    # Decoded rows have a cosine and its sine side by side, and a factor of √(2/p).
    heads = np.concatenate([own.head[..., : network.stored] for own in weights], axis=2)
    head = heads.transpose(0, 2, 1).reshape(-1, p) * (shrinkage * np.sqrt(p / 2) / len(members))
    intercept = goal.shrunk(np.mean([own.intercept for own in weights], axis=0), shrinkage)

    importances = np.zeros(variables.warps.count)
    totals = sum(variable_importances(network, member, probe) for member in members)
    for columns, total in zip(variables.columns, np.asarray(totals), strict=True):
        np.add.at(importances, columns, total / len(columns))
    scores = np.mean([predict_scores(network, member, validation) for member in members], axis=0)
    return LearnedParts(
        warps=_joined_warps(variables, [own.table for own in layers], [m.levels for m in members]),
        projection=DenseProjection(
            np.ascontiguousarray(scipy.linalg.block_diag(*(block[1:] for block in blocks))),
            np.concatenate([block[0] for block in blocks]) % np.float32(1),
        ),
        n_components=p,
        head=goal.scaler.unscale_weights(np.column_stack([head, intercept])),
        importances=importances / (importances.sum() or 1),
        predictions=goal.loss.inverse_link(goal.shrunk(scores, shrinkage)),
    )


def _joined_warps(
    variables: Variables, tables: Sequence[np.ndarray], level_tables: Sequence[np.ndarray]
) -> Warps:
    """Give each number a warp for each member, in a row so that they share their search."""
    warps, members, numbers = variables.warps, len(tables), variables.n_numbers
    width = int(variables.widths.sum())
    channels = variables.channel_starts[:-1, None] - 1 + width * np.arange(members)
    knots = [own for own in np.split(warps.knots, warps.starts[1:])[:-1] for _ in tables]
    spans = list(itertools.pairwise(variables.row_starts))
    values = [table[first : end - 2] for first, end in spans for table in tables]
    gaps = np.stack([table[variables.row_starts[1:] - 2] for table in tables], axis=1)
    gaps[~variables.has_gaps] = 0
    if levels := warps.levels:
        pairs = levels.pairs.copy()
        sources = pairs[:, ::2]
        sources += np.minimum(sources, numbers) * (members - 1)
        values_of_levels = np.stack(level_tables, axis=1)
        levels = replace(levels, pairs=pairs, values=values_of_levels, channels=channels[numbers:])
    return replace(
        warps,
        width=width * members,
        used=warps.used.repeat(members),
        channels=channels[:numbers].ravel(),
        starts=np.cumsum([0, *map(len, knots)]),
        knots=np.concatenate([warps.knots[:0], *knots]),
        values=np.concatenate([warps.values[:0], *values]),
        gaps=gaps.reshape(-1, gaps.shape[2]) if variables.has_gaps.any() else None,
        levels=levels,
    )


def variable_importances(network: Network, member: Snapshot, rows: CompactRows) -> np.ndarray:
    """Return the squared change of the predictions when a variable is taken from another row."""
    layers, work = network.layers(network.views(member.vector)), Workspace(network, member.levels)
    starts, predict = network.variables.channel_starts, network.goal.loss.inverse_link
    totals = np.zeros(len(starts) - 1)
    count = np.clip(_IMPORTANCE_CELLS // len(totals), PART_ROWS, _MAX_IMPORTANCE_ROWS)
    for part in rows.between(0, count).split(PART_ROWS):
        channels = work.look_up(layers.table, part)
        turns, changes = channels @ layers.frequencies, np.roll(channels, 1, axis=0) - channels
        before = predict(work.scores(layers, turns))
        for v, own in enumerate(map(slice, starts, starts[1:])):
            after = turns + np.dot(changes[:, own], layers.frequencies[own])
            squares = np.square(predict(work.scores(layers, after)) - before)
            totals[v] += part.weights @ squares.sum(axis=1)
    return totals
