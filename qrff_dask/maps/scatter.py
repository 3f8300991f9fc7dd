"""Scatter matrices: the centred sums of products of decoded rows, and of their targets."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qrff_dask.maps.coder import Decoder

TILE_ROWS = 4096  # Products are in float32 within a tile, and summed in float64 across tiles.
_PANEL = 512

TileTargets = Callable[[slice], tuple[np.ndarray, np.ndarray | None]]
"""Takes some rows of a block, and returns their targets, float64 (rows, k), and any weights."""


@dataclass(frozen=True)
class Scatter:
    """Weighted sums about the means, in float64.

    `features` is (p, p), `cross` is (p, k), and `squares` (k,) has each target's sum of squares.
    """

    weight: float
    mean: np.ndarray
    target_mean: np.ndarray
    features: np.ndarray
    cross: np.ndarray
    squares: np.ndarray

    @classmethod
    def zeros(cls, p: int, k: int) -> "Scatter":
        return cls(0.0, np.zeros(p), np.zeros(k), np.zeros((p, p)), np.zeros((p, k)), np.zeros(k))


def block_scatter(decoder: Decoder, codes: np.ndarray, targets: TileTargets | None) -> Scatter:
    p = decoder.n_components
    features, total, gaps = np.zeros((p, p)), None, []
    for rows, tile in decoder.tiles(codes, TILE_ROWS):
        Y, weights = targets(rows) if targets else (np.empty((len(tile), 0)), None)
        own = _tile_scatter(tile, Y, weights, features)
        total, gap = (own, np.zeros(p)) if total is None else _pooled(total, own, features)
        gaps.append(gap)
    assert total is not None
    _add_upper(features, np.array(gaps), 1.0)
    for start in range(0, p, _PANEL):
        features[start : start + _PANEL, :start] = features[:start, start : start + _PANEL].T
    return total


def _tile_scatter(
    tile: np.ndarray, Y: np.ndarray, weights: np.ndarray | None, features: np.ndarray
) -> Scatter:
    """Return the tile's sums, whose products are added to the upper triangle of `features`."""
    weight = float(len(tile) if weights is None else weights.sum())
    shares = (np.ones(len(tile)) if weights is None else weights) / (weight or 1)
    # The rows are centred first, since a wide kernel's features are mostly their mean.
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
    _add_upper(features, tile, unit)
    cross = (tile.T @ (Y / sizes).astype(np.float32)) * (sizes * unit)
    squares = np.einsum("ij,ij->j", Y, Y) * unit
    return Scatter(
        weight=weight,
        mean=mean.astype(np.float64),
        target_mean=target_mean,
        features=features,
        cross=cross,
        squares=squares,
    )


def _add_upper(matrix: np.ndarray, rows: np.ndarray, factor: float) -> None:
    """Add factor·rowsᵀrows in panels on and above the diagonal, so no second matrix is made."""
    buffer = np.empty((len(matrix), _PANEL), rows.dtype)
    for start in range(0, len(matrix), _PANEL):
        panel = rows[:, start : start + _PANEL]
        stop = start + panel.shape[1]
        products = buffer[:stop, : stop - start]
        np.matmul(rows[:, :start].T, panel, out=products[:start])
        np.matmul(panel.T, panel, out=products[start:])
        matrix[:stop, start:stop] += products if factor == 1 else products * np.float64(factor)


def _pooled(a: Scatter, b: Scatter, features: np.ndarray) -> tuple[Scatter, np.ndarray]:
    """Pool two scatters, and return the vector whose outer square must be added to `features`."""
    weight = a.weight + b.weight
    share = b.weight / (weight or 1)
    gap, target_gap, gap_weight = b.mean - a.mean, b.target_mean - a.target_mean, a.weight * share
    pooled = Scatter(
        weight=weight,
        mean=a.mean + share * gap,
        target_mean=a.target_mean + share * target_gap,
        features=features,
        cross=a.cross + b.cross + np.outer(gap_weight * gap, target_gap),
        squares=a.squares + b.squares + gap_weight * target_gap**2,
    )
    return pooled, np.sqrt(gap_weight) * gap


def merge_scatter(a: Scatter, b: Scatter) -> Scatter:
    total, gap = _pooled(a, b, a.features + b.features)
    add_square(total.features, gap)
    return total


def add_square(matrix: np.ndarray, vector: np.ndarray) -> None:
    """Add the vector's outer square in place, a row at a time."""
    for row, value in zip(matrix, vector, strict=True):
        row += value * vector


def scatter_bytes(p: int) -> int:
    """Return the peak memory of a Gram task: three totals, a tile and some panels."""
    return 24 * p * p + (4 * TILE_ROWS + 12 * _PANEL) * p
