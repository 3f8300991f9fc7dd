"""Shift-invariant kernels: their closed forms and the laws of their frequencies.

Each is defined at γ = 1. Another γ rescales the columns by γ^(1/power).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qrff_dask.errors import InputError, one_of, real_number

NAMES = ("rbf", "laplacian", "cauchy", "matern")
_LEAST_SMOOTHNESS = 0.1

Sampler = Callable[[np.random.Generator, tuple[int, int], float | np.ndarray], np.ndarray]
"""A user's kernel: (generator, (columns, frequencies), γ) to the matrix Ω of that shape."""


@dataclass(frozen=True)
class Kernel:
    """`power` is that of the norm that γ multiplies.

    A radial kernel has `stretch`, the factors that turn standard normal vectors into its
    frequencies. Any other has `draw`, which gives a matrix of them.
    """

    power: int
    exact: Callable[[np.ndarray, np.ndarray], np.ndarray] | None
    stretch: Callable[[np.random.Generator, int], np.ndarray] | None = None
    draw: Callable[[np.random.Generator, tuple[int, int]], np.ndarray] | None = None


def named_kernel(name: object, nu: object) -> Kernel:
    # Imported here, since a map that is loaded has no use for the closed forms.
    from scipy.spatial.distance import cdist

    match one_of("kernel", name, NAMES):
        case "rbf":
            return Kernel(
                power=2,
                exact=lambda a, b: np.exp(-cdist(a, b, "sqeuclidean")),
                stretch=lambda rng, count: np.full(count, np.sqrt(2)),
            )
        case "laplacian":
            return Kernel(
                power=1,
                exact=lambda a, b: np.exp(-cdist(a, b, "cityblock")),
                draw=lambda rng, shape: rng.standard_cauchy(shape),
            )
        case "cauchy":
            return Kernel(
                power=2,
                exact=lambda a, b: np.array(
                    [np.prod(1 / (1 + (row - b) ** 2), axis=1) for row in a]
                ),
                draw=lambda rng, shape: rng.laplace(size=shape),
            )
        case _:
            from sklearn.gaussian_process.kernels import Matern

            smoothness = real_number("nu", nu, _LEAST_SMOOTHNESS, or_low=True)
            return Kernel(
                power=2,
                exact=Matern(np.sqrt(0.5), nu=smoothness),
                stretch=lambda rng, count: np.sqrt(
                    4 * smoothness / rng.chisquare(2 * smoothness, count)
                ),
            )


def sampled_kernel(sampler: Sampler, gamma: float | np.ndarray) -> Kernel:
    """The kernel of a user's sampler, which applies γ itself."""

    def draw(rng: np.random.Generator, shape: tuple[int, int]) -> np.ndarray:
        omega = np.asarray(sampler(rng, shape, gamma), np.float64)
        if omega.shape != shape or not np.isfinite(omega).all():
            raise InputError(
                f"kernel(rng, shape, gamma) must return finite numbers of shape {shape}, got "
                f"shape {omega.shape} with {np.sum(~np.isfinite(omega))} values that are not."
            )
        return omega

    return Kernel(power=2, exact=None, draw=draw)
