"""Shift-invariant kernels, and drawing a projection whose features estimate one of them.

A named kernel is defined at γ = 1, and another γ multiplies the columns by γ^(1/power). A user's
kernel applies γ itself.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from qrff_dask import limits
from qrff_dask.errors import InputError, one_of, real_number
from qrff_dask.maps.projections import DenseProjection, HadamardProjection, Projection, padded_width

_KERNELS = ("rbf", "laplacian", "cauchy", "matern")
_PROJECTIONS = ("auto", "gaussian", "orthogonal", "hadamard")
_MIN_NU = 0.1
_MIN_HADAMARD_COLUMNS = 32  # From here on, the Hadamard projection is faster and as accurate.
_MAX_ORTHOGONAL_COLUMNS = 99  # With more, drawing takes longer than it is worth.

FrequencySampler = Callable[[np.random.Generator, tuple[int, int], float | np.ndarray], np.ndarray]
"""A user's kernel: a function from (generator, (columns, frequencies), γ) to Ω of that shape."""


@dataclass(frozen=True)
class Kernel:
    """A kernel's closed form, `exact`, and the distribution of its frequencies.

    γ multiplies a norm to the given `power`. A radial kernel has `draw_scales`, which gives the
    factors that turn standard normal vectors into its frequencies. Any other has `draw_matrix`.
    """

    power: int
    exact: Callable[[np.ndarray, np.ndarray], np.ndarray] | None
    draw_scales: Callable[[np.random.Generator, int], np.ndarray] | None = None
    draw_matrix: FrequencySampler | None = None


def checked_nu(nu: object) -> float:
    """Return the smoothness of a Matérn kernel as a float, if it is valid."""
    return real_number("nu", nu, _MIN_NU, or_low=True)


def named_kernel(name: object, nu: object) -> Kernel:
    match one_of("kernel", name, _KERNELS):
        case "rbf":
            return Kernel(
                power=2,
                exact=lambda a, b: np.exp(-cdist(a, b, "sqeuclidean")),
                draw_scales=lambda rng, m: np.full(m, np.sqrt(2)),
            )
        case "laplacian":
            return Kernel(
                power=1,
                exact=lambda a, b: np.exp(-cdist(a, b, "cityblock")),
                draw_matrix=lambda rng, shape, _: rng.standard_cauchy(shape),
            )
        case "cauchy":
            return Kernel(
                power=2,
                exact=lambda a, b: np.array([np.prod(1 / (1 + (x - b) ** 2), axis=1) for x in a]),
                draw_matrix=lambda rng, shape, _: rng.laplace(size=shape),
            )
        case _:
            from sklearn.gaussian_process.kernels import Matern

            dof = 2 * checked_nu(nu)  # The frequencies follow Student's t distribution.
            return Kernel(
                power=2,
                exact=Matern(np.sqrt(0.5), nu=dof / 2),
                draw_scales=lambda rng, m: np.sqrt(2 * dof / rng.chisquare(dof, m)),
            )


def choose_projection(name: object, kernel: Kernel, d: int, m: int, sparse: bool) -> str:
    """Resolve "auto" for d columns and m frequencies, and refuse what does not suit the kernel."""
    chosen = one_of("projection", name, _PROJECTIONS)
    if kernel.draw_scales is None:
        if chosen in ("orthogonal", "hadamard"):
            raise InputError(
                f"projection={chosen!r} needs a radial kernel ('rbf' or 'matern'). "
                "Use projection='gaussian' or 'auto' with this one."
            )
        return "gaussian"
    if chosen != "auto":
        return chosen
    # The transform costs as much for a few frequencies as for a whole padded width of them.
    if d >= _MIN_HADAMARD_COLUMNS and not sparse and m * d >= 100 * padded_width(d):
        return "hadamard"
    return "orthogonal" if d <= _MAX_ORTHOGONAL_COLUMNS else "gaussian"


def draw_projection(
    name: str, kernel: Kernel, gamma: float | np.ndarray, d: int, m: int, rng: np.random.Generator
) -> Projection:
    """Draw m frequencies and phases for d columns. A seed's codes rest on the draws' order."""
    phases = rng.random(m, np.float32)
    if name != "hadamard":
        limits.within(
            f"bytes for a dense projection of {d:,} columns to {m:,} frequencies",
            4 * d * m,
            limits.PROJECTION_BYTES,
            "Use fewer components or columns, or projection='hadamard'.",
        )
    if kernel.draw_matrix is not None:
        omega = np.asarray(kernel.draw_matrix(rng, (d, m), gamma), np.float64)
        if omega.shape != (d, m) or not np.isfinite(omega).all():
            raise InputError(
                f"kernel(rng, shape, gamma) must return finite numbers of shape {d, m}, got "
                f"shape {omega.shape} with {np.sum(~np.isfinite(omega))} values that are not."
            )
        return DenseProjection(np.ascontiguousarray(omega / (2 * np.pi), np.float32), phases)
    assert kernel.draw_scales is not None
    scales = kernel.draw_scales(rng, m) / (2 * np.pi)
    if name == "hadamard":
        width = padded_width(d)
        signs = rng.choice(np.array([-1, 1], np.float32), (1 + 2 * -(-m // width), width))
        # A radius has the length of a normal vector, and undoes the three transforms' √width each.
        radii = scales * np.sqrt(rng.chisquare(width, m)) / width**1.5
        return HadamardProjection(signs, radii.astype(np.float32), phases)
    normal = _orthogonal(d, m, rng) if name == "orthogonal" else rng.standard_normal((d, m), "f4")
    return DenseProjection(np.multiply(normal, scales, dtype=np.float32, order="C"), phases)


def _orthogonal(d: int, m: int, rng: np.random.Generator) -> np.ndarray:
    """Return m standard normal columns of length d, which are orthogonal within each run of d."""
    q, r = np.linalg.qr(rng.standard_normal((-(-m // d), d, min(d, m))))
    q *= np.sign(np.diagonal(r, axis1=1, axis2=2))[:, None, :]
    return q.transpose(1, 0, 2).reshape(d, -1)[:, :m] * np.sqrt(rng.chisquare(d, m))
