"""Second moments of decoded rows, and of targets beside them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from qrff_dask.coding.coder import Decoder

TILE_ROWS = 4096  # Products are in float32 within a tile, and summed in float64 across tiles.

TileTargets = Callable[[slice], tuple[np.ndarray, np.ndarray | None]]
"""For some rows of a block: their targets, float64 (rows, k), and any weights."""


@dataclass(frozen=True)
class Scatter:
    """Weighted sums about the means, in float64.

    `features` is (p, p), `cross` is (p, k), and `squares` (k,) is the targets' own.
    """

    weight: float
    mean: np.ndarray
    target_mean: np.ndarray
    features: np.ndarray
    cross: np.ndarray
    squares: np.ndarray


def block_scatter(decoder: Decoder, codes: np.ndarray, targets: TileTargets | None) -> Scatter:
    total: Scatter | None = None
    for rows, tile in decoder.tiles(codes, TILE_ROWS):
        Y, weights = targets(rows) if targets else (np.empty((len(tile), 0)), None)
        total = _tile_scatter(tile, Y, weights, total)
    assert total is not None
    return total


def _tile_scatter(
    tile: np.ndarray, Y: np.ndarray, weights: np.ndarray | None, total: Scatter | None
) -> Scatter:
    weight = float(len(tile) if weights is None else weights.sum())
    shares = (np.ones(len(tile)) if weights is None else weights) / (weight or 1)
    # Centred first, since a wide kernel's features are mostly their mean.
    mean, target_mean = shares.astype(np.float32) @ tile, Y[0] + shares @ (Y - Y[0])
    tile -= mean
    Y = Y - target_mean
    unit = 1.0
    if weights is not None:
        unit = weights.max() or 1.0
        roots = np.sqrt(weights / unit)[:, None]
        tile *= roots.astype(np.float32)
        Y *= roots
    sizes = np.abs(Y).max(axis=0) + np.finfo(float).tiny
    features = (tile.T @ tile).astype(np.float64)
    if unit != 1:
        features *= unit
    cross = (tile.T @ (Y / sizes).astype(np.float32)) * (sizes * unit)
    squares = np.einsum("ij,ij->j", Y, Y) * unit
    own = Scatter(weight, mean.astype(np.float64), target_mean, features, cross, squares)
    return own if total is None else merge_scatter(total, own, out=features)


def merge_scatter(a: Scatter, b: Scatter, out: Any = None) -> Scatter:
    weight = a.weight + b.weight
    share = b.weight / (weight or 1)
    gap, target_gap, pull = b.mean - a.mean, b.target_mean - a.target_mean, a.weight * share
    features = np.add(a.features, b.features, out=out)
    add_outer(features, pull * gap, gap)
    return Scatter(
        weight,
        a.mean + share * gap,
        a.target_mean + share * target_gap,
        features,
        a.cross + b.cross + np.outer(pull * gap, target_gap),
        a.squares + b.squares + pull * target_gap**2,
    )


def add_outer(matrix: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
    """In place, a few rows at a time, so that no second matrix is made."""
    for start in range(0, len(left), 16):
        matrix[start : start + 16] += left[start : start + 16, None] * right


def scatter_bytes(p: int) -> int:
    """The most that one task of a Gram pass holds: two totals, a tile and its product twice."""
    return 28 * p * p + 4 * TILE_ROWS * p
