"""The preconditioner, which lets SGD and L-BFGS move as fast in weak directions as in strong.

With C the covariance of the decoded rows, the Hessian of the objective is about h·C + αI, where h
is the loss's curvature and α the penalty. Both solvers multiply their gradients by the inverse of
h·(C + εI) + αI. C is estimated once, as a Nyström sketch of a sample. Its rank is bounded, so
memory and time are linear in the width p, and up to that rank it is exact.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import scipy.linalg

from qrff_dask.engine.events import Stage
from qrff_dask.engine.graph import Graph, share_value
from qrff_dask.engine.scheduler import resources
from qrff_dask.maps.coder import Decoder
from qrff_dask.native import thin
from qrff_dask.native.tiles import scratch
from qrff_dask.solvers.partitions import CodedRows, Partitions

SAMPLE_ROWS = 4096
_SGD_RANK = 384  # At this rank, preconditioning a mini-batch costs less than its gradient.

# The damping ε, as a multiple of the mean eigenvalue. A mini-batch's noise needs far more of it.
_SGD_DAMPING = 0.3
_LBFGS_DAMPING = 0.003

_ROUNDING = 1e-6  # The error of float32 products, as a share of the largest eigenvalue.
_MIN_CURVATURE = 1e-4
_MAX_EXACT_RATIO = 1.5  # Up to this ratio of width to rank, all of C is cheaper than a sketch.
_POWER_ITERATIONS = 6
_TRACE_ROWS = 128

# The sample is sketched in parts, of which each must fit a few times a task's budget when decoded.
_MAX_PART_ROWS = 1024
_MIN_PART_ROWS = 64
_MAX_DECODED_BLOCKS = 4
_SKETCHING_TASKS = 4


@dataclass(frozen=True)
class Covariance:
    """A covariance about `mean`, as its leading eigenvalues `values` and its `trace`.

    The eigenvectors are the rows of `basis`. Both arrays are padded with zeros for `thin`.
    """

    mean: np.ndarray
    basis: np.ndarray
    values: np.ndarray
    trace: float

    def truncated(self) -> "Covariance":
        """Return the part that SGD uses, which is all that tasks need to be sent."""
        return replace(self, basis=self.basis[:_SGD_RANK], values=self.values[:_SGD_RANK])

    def for_sgd(self, curvature: np.ndarray, alpha: float) -> "Preconditioner":
        return _inverse(self.truncated(), curvature, alpha, _SGD_DAMPING)

    def for_lbfgs(self, curvature: np.ndarray, alpha: float) -> "Preconditioner":
        return _inverse(self, curvature, alpha, _LBFGS_DAMPING)


class Preconditioner(NamedTuple):
    """The inverse for each output: `scales` times (I + basisᵀ·diag(`factors`)·basis)."""

    basis: np.ndarray
    factors: np.ndarray
    scales: np.ndarray

    def apply(self, rows: np.ndarray) -> np.ndarray:
        """Precondition a gradient. The float32 result is valid until this thread's next call."""
        given, out = scratch("preconditioned", 2, *rows.shape)
        given[:] = out[:] = rows
        spare = scratch("projections", thin.TALL_TILE_ROWS, len(rows))
        thin.add_projections(self.basis, self.factors, given, spare, out)
        return np.multiply(out, self.scales, out=out)


def _inverse(
    covariance: Covariance, curvature: np.ndarray, alpha: float, damping: float
) -> Preconditioner:
    values, trace = covariance.values, covariance.trace
    p, curvature = len(covariance.mean), np.maximum(curvature, _MIN_CURVATURE)
    # ε also stands for the eigenvalues that were left out, and must dwarf the rounding.
    left_out, rounding = trace - values.sum(), _ROUNDING * values[:1].sum()
    shifts = max(damping * trace / p, left_out / p, 10 * rounding) + alpha / curvature
    scales = np.zeros((len(curvature), covariance.basis.shape[1]), np.float32)
    scales[:, :p], scales[:, p] = (1 / (curvature * shifts))[:, None], 1 / curvature
    factors = -values[:, None] / (values[:, None] + shifts)
    return Preconditioner(covariance.basis, factors.astype(np.float32), scales)


class SketchSize(NamedTuple):
    """The rank of a sketch, and the number of rows that go into it."""

    rank: int
    rows: int

    @classmethod
    def for_sgd(cls) -> Self:
        return cls(_SGD_RANK, SAMPLE_ROWS)

    @classmethod
    def for_lbfgs(cls, n: int, p: int) -> Self:
        """Spend more on the sketch the more a pass over n rows costs, since it saves passes.

        The rank is one for every 256 rows, up to 2,048 and to a basis of 2²³ numbers. Each unusual
        row that the sample misses costs passes too, so it has as many as 2³³ products can pay for.
        """
        rank = max(_SGD_RANK, min(n // 256, 2048, 2**23 // p))
        affordable = min(2**33 // (p * min(p, 2 * rank)), 2**15)
        return cls(rank, max(SAMPLE_ROWS, affordable, 6 * min(rank, p)))

    @classmethod
    def for_refining(cls, n: int, p: int) -> Self:
        """Spend little, because a start near the optimum takes few passes anyway."""
        rank = max(96, min(n // 1024, cls.for_lbfgs(n, p).rank))
        return cls(rank, rank * SAMPLE_ROWS // _SGD_RANK)


class SampleStatistics(NamedTuple):
    """What a sample of the rows shows before training starts.

    `max_eigenvalue` and `trace` are those of the rows' second moment after preconditioning, and
    set SGD's step size. `y` and `weights` are the sample's own.
    """

    covariance: Covariance
    max_eigenvalue: float
    trace: float
    y: np.ndarray
    weights: np.ndarray


def sample_statistics(
    partitions: Partitions,
    decoder: Decoder,
    seed: int,
    size: SketchSize,
    known: Covariance | None = None,
) -> SampleStatistics:
    """Sketch the covariance on the workers, unless it is `known`, and try it on further rows."""
    graph, shared = Graph(), share_value(decoder)
    room = _MAX_DECODED_BLOCKS * resources().block_bytes // (4 * decoder.n_components)
    height = max(_MIN_PART_ROWS, min(room, _MAX_PART_ROWS))
    rows = size.rows * height // _MAX_PART_ROWS
    sample, covariance = partitions.sample(graph, seed, rows + height), share_value(known)
    if known is None:
        probes = graph.add(_probes, shared, sample, min(size.rank, max(room, height)))
        starts = range(0, min(rows, partitions.rows), height)
        calls = [(0, (shared, sample, slice(start, start + height), probes)) for start in starts]
        sketch = graph.fold(_sketch, calls, _add_sketches, _SKETCHING_TASKS)
        covariance = graph.add(_covariance, probes, sketch)
    result = graph.add(_statistics, shared, sample, height, covariance, count=1)
    with Stage("precondition", 1, "steps") as stage:
        return graph.compute([result], stage)[0]


def _decode(decoder: Decoder, sample: CodedRows, part: slice) -> np.ndarray:
    assert sample.codes is not None
    return decoder.decode(sample.codes[part])


def _statistics(
    decoder: Decoder, sample: CodedRows, height: int, covariance: Covariance
) -> SampleStatistics:
    spectrum = _preconditioned_spectrum(covariance, _decode(decoder, sample, slice(-height, None)))
    _, y, weights, _ = sample.take(slice(SAMPLE_ROWS))
    assert y is not None
    if weights is None or not weights.any():
        weights = np.ones(len(y))
    return SampleStatistics(covariance, *spectrum, y, weights)


def _preconditioned_spectrum(covariance: Covariance, features: np.ndarray) -> tuple[float, float]:
    """Return the largest eigenvalue and the trace of these rows' preconditioned second moment."""
    inverse, p = covariance.for_sgd(np.ones(1), 0.0), features.shape[1]
    rows = np.zeros((len(features), inverse.basis.shape[1]), np.float32)
    np.subtract(features, covariance.mean, out=rows[:, :p])
    few = rows[:: -(-len(rows) // _TRACE_ROWS)]
    along = (few @ inverse.basis.T) ** 2 @ inverse.factors[:, 0]
    trace = float(np.mean(np.einsum("ij,ij->i", few, few) + along) * inverse.scales[0, 0])
    vector, largest = np.random.default_rng(0).standard_normal((1, len(rows)), np.float32), 0.0
    for _ in range(_POWER_ITERATIONS):
        vector /= np.linalg.norm(vector) or 1
        vector = inverse.apply(vector @ rows) @ rows.T / len(rows)
        largest = float(np.linalg.norm(vector))
    # A finite sample inflates the eigenvalue by trace/rows. The intercept has an eigenvalue of 1.
    return max(1.0, largest - trace / len(rows)), trace + 1


class _Probes(NamedTuple):
    """An origin, and orthonormal directions (rank, p) to sketch along, or None for all."""

    origin: np.ndarray
    directions: np.ndarray | None


class _Sketch(NamedTuple):
    """Sums over `n` rows, about the probes' origin: the rows, their squares and their products."""

    n: int
    sums: np.ndarray
    squares: float
    products: np.ndarray


def _probes(decoder: Decoder, sample: CodedRows, rank: int) -> _Probes:
    """Probe along some rows, which lean towards the leading eigenvectors as random ones do not."""
    features = _decode(decoder, sample, slice(rank))
    origin = features.mean(axis=0)
    if len(origin) <= _MAX_EXACT_RATIO * rank:
        return _Probes(origin, None)
    return _Probes(origin, scipy.linalg.qr((features - origin).T, mode="economic")[0].T)


def _sketch(decoder: Decoder, sample: CodedRows, part: slice, probes: _Probes) -> _Sketch:
    rows = _decode(decoder, sample, part) - probes.origin
    squares = float(np.einsum("ij,ij->i", rows, rows).sum(dtype=np.float64))
    along = rows.T if probes.directions is None else probes.directions @ rows.T
    return _Sketch(len(rows), rows.sum(axis=0), squares, along @ rows)


def _add_sketches(a: _Sketch, b: _Sketch) -> _Sketch:
    return _Sketch(a.n + b.n, a.sums + b.sums, a.squares + b.squares, a.products + b.products)


def _covariance(probes: _Probes, sketch: _Sketch) -> Covariance:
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
    basis = np.zeros(
        (-(-len(values) // thin.TALL_TILE_ROWS) * thin.TALL_TILE_ROWS, thin.padded(p + 1)),
        np.float32,
    )
    basis[: len(values), :p] = vectors
    values = np.pad(values.astype(np.float64), (0, len(basis) - len(values)))
    return Covariance(mean=mean, basis=basis, values=values, trace=trace)


def _leading(matrix: np.ndarray, trace: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the eigenvalues that are more than rounding, descending, and their vectors as rows."""
    values, vectors = scipy.linalg.eigh(matrix, driver="evd")
    kept = np.flatnonzero(values > _ROUNDING * max(values[-1], trace / len(values)))[::-1]
    return values[kept], vectors.T[kept]
