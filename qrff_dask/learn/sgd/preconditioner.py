"""(C + εI)⁻¹ for the covariance C of a few thousand decoded rows.

C is held as a Nyström sketch of bounded rank, so memory and time are linear in p. Up to that rank
it is exact.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

SAMPLE_ROWS = 4096
RANK = 384
_DAMPING = 0.3  # ε over the mean eigenvalue, unless what the sketch misses is more.


@dataclass(frozen=True)
class Preconditioner:
    """The inverse is (I − basisᵀ·basis)/damping, about `mean`. `basis` is float32 (rank, p)."""

    mean: np.ndarray
    basis: np.ndarray
    damping: float

    def apply(self, rows: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """To each row of (k, p)."""
        out = np.matmul((self.basis @ rows.T).T, self.basis, out=out)
        np.subtract(rows, out, out=out)
        return np.divide(out, np.float32(self.damping), out=out)

    def curvature(self, features: np.ndarray) -> tuple[float, float]:
        """The top eigenvalue and the trace of these rows' preconditioned second moment."""
        rows = features - self.mean
        few = rows[:: -(-len(rows) // 128)]
        trace = float(np.vdot(few, self.apply(few))) / len(few)
        weights, top = np.random.default_rng(0).standard_normal((1, len(rows)), np.float32), 0.0
        for _ in range(6):
            weights /= np.linalg.norm(weights) or 1
            weights = self.apply(weights @ rows) @ rows.T / len(rows)
            top = float(np.linalg.norm(weights))
        # What is due to the sample's finite size is counted in the trace. 1 is the intercept's.
        return max(1.0, top - trace / len(rows)), trace + 1


@dataclass(frozen=True)
class Sketch:
    """Sums over `n` rows, taken about `origin`: the rows, their squares and their products."""

    n: int
    sums: np.ndarray
    squares: float
    products: np.ndarray


def probes(features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An origin, and directions (rank, p) to sketch along: rows lean towards the leading ones."""
    origin, p = features.mean(axis=0), features.shape[1]
    return origin, np.eye(p, dtype=np.float32) if p <= RANK else features[:RANK] - origin


def sketch(features: np.ndarray, probe: tuple[np.ndarray, np.ndarray]) -> Sketch:
    origin, directions = probe
    rows = features - origin
    squares = float(np.einsum("ij,ij->i", rows, rows).sum(dtype=np.float64))
    return Sketch(len(rows), rows.sum(axis=0), squares, (directions @ rows.T) @ rows)


def build(probe: tuple[np.ndarray, np.ndarray], *sketches: Sketch) -> Preconditioner:
    origin, directions = probe
    n, p = sum(s.n for s in sketches), len(origin)
    shift = np.sum([s.sums for s in sketches], axis=0) / np.float32(n)
    mean = origin + shift
    products = np.sum([s.products for s in sketches], axis=0) / np.float32(n)
    products -= np.outer(directions @ shift, shift)
    spread = sum(s.squares for s in sketches) / n - float(shift @ shift)
    # A few rows say little about the spread, so their mean's length stands in for it.
    trace = max(spread, float(mean @ mean) / n**2, 1e-12)

    values, vectors = scipy.linalg.eigh((products @ directions.T).astype(np.float64), driver="evd")
    kept = values > 1e-6 * max(values[-1], 1e-30)
    root = (vectors[:, kept] / np.sqrt(values[kept])).T.astype(np.float32) @ products
    inner = (root @ root.T).astype(np.float64)  # C is about rootᵀ·root.
    damping = max(_DAMPING * trace, trace - float(np.trace(inner))) / p
    factor = scipy.linalg.cholesky(inner + damping * np.eye(len(inner)), lower=True)
    basis = np.linalg.inv(factor).astype(np.float32) @ root
    return Preconditioner(mean, basis, damping)
