"""The covariance C of a sample of decoded rows, and the inverses (h·(C + εI) + αI)⁻¹ made from it.

C is held as a Nyström sketch of bounded rank, so memory and time are linear in p. Up to that rank
it is exact.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import scipy.linalg

from qrff_dask.native import thin
from qrff_dask.native.tiles import scratch

SAMPLE_ROWS = 4096
STEP_RANK = 384
"""Of a mini-batch's preconditioner, which so costs less than the batch."""

_MOST_RANK, _MOST_BASIS_FLOATS, _ROWS_PER_RANK = 2048, 2**23, 256
_LEAST_RANK, _REFINED_ROWS_PER_RANK = 96, 1024
_SKETCH_PRODUCTS, _MOST_SAMPLE_ROWS, _SAMPLED_PER_RANK = 2**33, 2**15, 6
_EXACT_IS_CHEAPER = 1.5  # Than a sketch, up to this ratio of the width to the rank.
_STEP_DAMPING, _PASS_DAMPING = 0.3, 0.003  # ε over the mean eigenvalue.
_ROUNDING = 1e-6  # Of float32 products, as a share of the largest eigenvalue.
_LEAST_CURVATURE = 1e-4
_POWER_STEPS = 6
_TRACED_ROWS = 128


@dataclass(frozen=True)
class Covariance:
    """About `mean`: the leading eigenvalues `values`, along the rows of `basis`.

    `basis` is float32, padded with zeros for `thin`, and `values` likewise.
    """

    mean: np.ndarray
    basis: np.ndarray
    values: np.ndarray
    trace: float

    def truncated(self) -> "Covariance":
        """All that steps need."""
        return replace(self, basis=self.basis[:STEP_RANK], values=self.values[:STEP_RANK])

    def for_steps(self, curvature: np.ndarray, alpha: float) -> "Preconditioner":
        """For each output's `curvature` h. A mini-batch's noise needs a large ε."""
        return _inverse(self.truncated(), curvature, alpha, _STEP_DAMPING)

    def for_passes(self, curvature: np.ndarray, alpha: float) -> "Preconditioner":
        return _inverse(self, curvature, alpha, _PASS_DAMPING)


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


def _inverse(
    covariance: Covariance, curvature: np.ndarray, alpha: float, damping: float
) -> Preconditioner:
    values, trace = covariance.values, covariance.trace
    p, curvature = len(covariance.mean), np.maximum(curvature, _LEAST_CURVATURE)
    # ε also stands for the eigenvalues that were left out, and must dwarf the rounding.
    left_out, rounding = trace - values.sum(), _ROUNDING * values[:1].sum()
    shifts = max(damping * trace / p, left_out / p, 10 * rounding) + alpha / curvature
    scales = np.zeros((len(curvature), covariance.basis.shape[1]), np.float32)
    scales[:, :p], scales[:, p] = (1 / (curvature * shifts))[:, None], 1 / curvature
    factors = -values[:, None] / (values[:, None] + shifts)
    return Preconditioner(covariance.basis, factors.astype(np.float32), scales)


def stiffness(covariance: Covariance, features: np.ndarray) -> tuple[float, float]:
    """The top eigenvalue and the trace of these rows' preconditioned second moment."""
    inverse, p = covariance.for_steps(np.ones(1), 0.0), features.shape[1]
    rows = np.zeros((len(features), inverse.basis.shape[1]), np.float32)
    np.subtract(features, covariance.mean, out=rows[:, :p])
    few = rows[:: -(-len(rows) // _TRACED_ROWS)]
    along = (few @ inverse.basis.T) ** 2 @ inverse.factors[:, 0]
    trace = float(np.mean(np.einsum("ij,ij->i", few, few) + along) * inverse.scales[0, 0])
    weights, top = np.random.default_rng(0).standard_normal((1, len(rows)), np.float32), 0.0
    for _ in range(_POWER_STEPS):
        weights /= np.linalg.norm(weights) or 1
        weights = inverse.apply(weights @ rows) @ rows.T / len(rows)
        top = float(np.linalg.norm(weights))
    # What is due to the sample's finite size is counted in the trace. 1 is the intercept's.
    return max(1.0, top - trace / len(rows)), trace + 1


class Probes(NamedTuple):
    """An origin, and orthonormal directions (rank, p) to sketch along, or None for all."""

    origin: np.ndarray
    directions: np.ndarray | None


class Sketch(NamedTuple):
    """Sums over `n` rows, about the probes' origin: the rows, their squares and their products."""

    n: int
    sums: np.ndarray
    squares: float
    products: np.ndarray


class Effort(NamedTuple):
    """The rank of a sketch, and the rows that go into it."""

    rank: int
    rows: int

    @classmethod
    def for_steps(cls) -> Self:
        return cls(STEP_RANK, SAMPLE_ROWS)

    @classmethod
    def for_passes(cls, n: int, p: int) -> Self:
        """The more a pass costs, the more is worth spending on fewer passes.

        Each far row that the sample misses costs passes too, so narrow rows are taken in numbers.
        """
        rank = max(STEP_RANK, min(n // _ROWS_PER_RANK, _MOST_RANK, _MOST_BASIS_FLOATS // p))
        affordable = min(_SKETCH_PRODUCTS // (p * min(p, 2 * rank)), _MOST_SAMPLE_ROWS)
        return cls(rank, max(SAMPLE_ROWS, affordable, _SAMPLED_PER_RANK * min(rank, p)))

    @classmethod
    def for_refining(cls, n: int, p: int) -> Self:
        """A start near the optimum takes so few passes that it repays little."""
        rank = max(_LEAST_RANK, min(n // _REFINED_ROWS_PER_RANK, cls.for_passes(n, p).rank))
        return cls(rank, rank * SAMPLE_ROWS // STEP_RANK)


def probes_from(features: np.ndarray, rank: int) -> Probes:
    """Rows lean towards the leading eigenvectors, so they serve better than random directions."""
    origin = features.mean(axis=0)
    if len(origin) <= _EXACT_IS_CHEAPER * rank:
        return Probes(origin, None)
    return Probes(origin, scipy.linalg.qr((features[:rank] - origin).T, mode="economic")[0].T)


def sketch(features: np.ndarray, probes: Probes) -> Sketch:
    rows = features - probes.origin
    squares = float(np.einsum("ij,ij->i", rows, rows).sum(dtype=np.float64))
    along = rows.T if probes.directions is None else probes.directions @ rows.T
    return Sketch(len(rows), rows.sum(axis=0), squares, along @ rows)


def add_sketches(a: Sketch, b: Sketch) -> Sketch:
    return Sketch(a.n + b.n, a.sums + b.sums, a.squares + b.squares, a.products + b.products)


def covariance_from(probes: Probes, sketch: Sketch) -> Covariance:
    (origin, directions), n, p = probes, sketch.n, len(probes.origin)
    shift = sketch.sums / np.float32(n)
    mean, products = origin + shift, sketch.products / np.float32(n)
    products -= np.outer(shift if directions is None else directions @ shift, shift)
    # A few rows say little about the spread, so their mean's length stands in for it.
    trace = max(sketch.squares / n - float(shift @ shift), float(mean @ mean) / n**2, 1e-12)
    if directions is None:
        values, vectors = _leading(products, trace)
    else:
        # C is about rootᵀ·root. The shift keeps rounding from making the core indefinite.
        core = (products @ directions.T).astype(np.float64)
        core = (core + core.T) / 2 + _ROUNDING * trace * np.eye(len(core))
        inverse = scipy.linalg.lapack.dtrtri(scipy.linalg.cholesky(core, lower=True), lower=True)[0]
        root = inverse.astype(np.float32) @ products
        values, vectors = _leading(root @ root.T, trace)
        vectors = vectors / np.sqrt(values)[:, None] @ root
    basis = np.zeros((-(-len(values) // thin.TALL) * thin.TALL, thin.padded(p + 1)), np.float32)
    basis[: len(values), :p] = vectors
    values = np.pad(values.astype(np.float64), (0, len(basis) - len(values)))
    return Covariance(mean=mean, basis=basis, values=values, trace=trace)


def _leading(matrix: np.ndarray, trace: float) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues that are more than rounding, descending, and their vectors as rows."""
    values, vectors = scipy.linalg.eigh(matrix, driver="evd")
    kept = np.flatnonzero(values > _ROUNDING * max(values[-1], trace / len(values)))[::-1]
    return values[kept], vectors.T[kept]
