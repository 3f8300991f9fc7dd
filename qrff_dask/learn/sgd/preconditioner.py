"""The covariance C of a sample of decoded rows, and the inverses (h·(C + εI) + αI)⁻¹ made from it.

C is held as a Nyström sketch of bounded rank, so memory and time are linear in p. Up to that rank
it is exact.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg

from qrff_dask.coding import thin
from qrff_dask.coding.tiles import scratch

RANK = 384

STEP_DAMPING, PASS_DAMPING = 0.3, 0.03
"""ε over the mean eigenvalue. A mini-batch's noise needs more of it than a whole pass does."""

_ROUNDING = 1e-6  # Of float32 products, as a share of the largest eigenvalue.
_LEAST_CURVATURE = 1e-4
_POWER_STEPS = 6
_TRACED_ROWS = 128


@dataclass(frozen=True)
class Covariance:
    """About `mean`: the eigenvalues `values` along the rows of `basis`, and `rest` across them.

    `basis` is float32, padded with zeros for `thin`, and `values` likewise.
    """

    mean: np.ndarray
    basis: np.ndarray
    values: np.ndarray
    rest: float
    trace: float

    def inverse(self, curvature: np.ndarray, alpha: float, damping: float) -> "Preconditioner":
        """For each output's `curvature` h. ε is `damping` times the mean eigenvalue, or `rest`."""
        p, curvature = len(self.mean), np.maximum(curvature, _LEAST_CURVATURE)
        shifts = max(damping * self.trace / p, self.rest) + alpha / curvature
        scales = np.zeros((len(curvature), self.basis.shape[1]), np.float32)
        scales[:, :p], scales[:, p] = (1 / (curvature * shifts))[:, None], 1 / curvature
        factors = -self.values[:, None] / (self.values[:, None] + shifts)
        return Preconditioner(self.basis, factors.astype(np.float32), scales)


class Preconditioner(NamedTuple):
    """An inverse for each output, which takes weights laid out as `Objective`'s."""

    basis: np.ndarray
    factors: np.ndarray
    scales: np.ndarray

    def apply(self, rows: np.ndarray) -> np.ndarray:
        """The float32 result is valid until this thread's next."""
        given, out = scratch("preconditioned", 2, *rows.shape)
        given[:] = out[:] = rows
        spare = scratch("projections", thin.TALL, len(rows))
        thin.add_projections(self.basis, self.factors, given, spare, out)
        return np.multiply(out, self.scales, out=out)


def stiffness(covariance: Covariance, features: np.ndarray) -> tuple[float, float]:
    """The top eigenvalue and the trace of these rows' preconditioned second moment."""
    inverse, p = covariance.inverse(np.ones(1), 0.0, STEP_DAMPING), features.shape[1]
    rows = np.zeros((len(features), covariance.basis.shape[1]), np.float32)
    np.subtract(features, covariance.mean, out=rows[:, :p])
    few = rows[:: -(-len(rows) // _TRACED_ROWS)]
    along = (few @ covariance.basis.T) ** 2 @ inverse.factors[:, 0]
    trace = float(np.mean(np.einsum("ij,ij->i", few, few) + along) * inverse.scales[0, 0])
    weights, top = np.random.default_rng(0).standard_normal((1, len(rows)), np.float32), 0.0
    for _ in range(_POWER_STEPS):
        weights /= np.linalg.norm(weights) or 1
        weights = inverse.apply(weights @ rows) @ rows.T / len(rows)
        top = float(np.linalg.norm(weights))
    # What is due to the sample's finite size is counted in the trace. 1 is the intercept's.
    return max(1.0, top - trace / len(rows)), trace + 1


class Probes(NamedTuple):
    """An origin, and directions (rank, p) to sketch along."""

    origin: np.ndarray
    directions: np.ndarray


class Sketch(NamedTuple):
    """Sums over `n` rows, about the probes' origin: the rows, their squares and their products."""

    n: int
    sums: np.ndarray
    squares: float
    products: np.ndarray


def probes_from(features: np.ndarray) -> Probes:
    """Rows lean towards the leading eigenvectors, so they serve better than random directions."""
    origin, p = features.mean(axis=0), features.shape[1]
    return Probes(origin, np.eye(p, dtype=np.float32) if p <= RANK else features[:RANK] - origin)


def sketch(features: np.ndarray, probes: Probes) -> Sketch:
    rows = features - probes.origin
    squares = float(np.einsum("ij,ij->i", rows, rows).sum(dtype=np.float64))
    return Sketch(len(rows), rows.sum(axis=0), squares, (probes.directions @ rows.T) @ rows)


def covariance_from(probes: Probes, *sketches: Sketch) -> Covariance:
    origin, directions = probes
    n, p = sum(s.n for s in sketches), len(origin)
    shift = sum(s.sums for s in sketches) / np.float32(n)
    mean = origin + shift
    products = sum(s.products for s in sketches) / np.float32(n)
    products -= np.outer(directions @ shift, shift)
    spread = sum(s.squares for s in sketches) / n - float(shift @ shift)
    # A few rows say little about the spread, so their mean's length stands in for it.
    trace = max(spread, float(mean @ mean) / n**2, 1e-12)

    root = _whitening(products @ directions.T, _ROUNDING)[1] @ products  # C is about rootᵀ·root.
    values, whitening = _whitening(root @ root.T, _ROUNDING)
    basis = np.zeros((-(-len(values) // thin.TALL) * thin.TALL, thin.padded(p + 1)), np.float32)
    basis[: len(values), :p] = whitening @ root
    return Covariance(
        mean=mean,
        basis=basis,
        values=np.pad(values, (0, len(basis) - len(values))),
        rest=max(trace - values.sum(), _ROUNDING * trace) / p,
        trace=trace,
    )


def _whitening(matrix: np.ndarray, least: float) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues above a share of the largest, and rows W with W·matrix·Wᵀ = I."""
    if not len(matrix):
        return np.zeros(0), matrix
    values, vectors = scipy.linalg.eigh(matrix.astype(np.float64), driver="evd")
    kept = values > least * max(values[-1], 1e-30)
    return values[kept], (vectors[:, kept] / np.sqrt(values[kept])).T.astype(np.float32)
