"""How closely an encoder's codes reproduce its exact kernel, on a sample."""

from dataclasses import dataclass, field

import numpy as np
import scipy.linalg

from qrff_dask.aliases import Data, Description, Seed
from qrff_dask.data.dataset import take_data
from qrff_dask.data.sampler import Sampler
from qrff_dask.encoders.base import Encoder
from qrff_dask.encoders.choice import recipe_of
from qrff_dask.engine.jobs import job
from qrff_dask.errors import InputError, real_number, whole_number
from qrff_dask.formatting import Described
from qrff_dask.maps.coder import Tiles
from qrff_dask.maps.feature_map import LEARNED, FeatureMap
from qrff_dask.maps.quantizers.public import SigmaDelta
from qrff_dask.maps.random.kernels import named_kernel
from qrff_dask.native.hashing import Matrix, seed_of
from qrff_dask.stats.binning import UNFITTED_REMEDY

_MAX_ROWS = 10_000  # Several float64 matrices of rows by rows are held in memory.


@dataclass(frozen=True, eq=False)
class Diagnosis(Described):
    """The outcome of `diagnose`.

    Attributes
    ----------
    rms_error, max_error, bias : float
        The estimate's root-mean-square, largest and mean error, over pairs of different rows.
    delta_1, delta_2 : float
        The smallest numbers with (1 − Δ₁)(K + ηI) ≼ K̂ + ηI ≼ (1 + Δ₂)(K + ηI).
    delta_bound : float or None
        For first-order Sigma-Delta, the paper's δ = (8 + 26/3p)/(λ(2ᵇ − 1)²). Its guarantee covers
        Δ₂ from δ/η upward.
    eta : float
        The ridge penalty η.
    exact, estimate : array of shape (rows, rows)
        The sample's kernel matrices, K and K̂.
    """

    rms_error: float
    max_error: float
    bias: float
    delta_1: float
    delta_2: float
    delta_bound: float | None
    eta: float
    exact: np.ndarray = field(repr=False)
    estimate: np.ndarray = field(repr=False)

    def _description(self) -> Description:
        numbers = {k: v for k, v in vars(self).items() if not isinstance(v, np.ndarray)}
        return {"rows": len(self.exact), **numbers}


@job()
def diagnose(
    X: Data,
    *,
    encoder: Encoder | None = None,
    sample_rows: int = 500,
    eta: float = 1.0,
    random_state: Seed = 0,
) -> Diagnosis:
    """Compare the kernel that an encoder's codes give with the exact one, on a sample of rows.

    Parameters
    ----------
    X : array, frame or table
        Raw rows.
    encoder : QuantizedRFF or LearnedRFF, optional
        By default `QuantizedRFF()`. An unfitted one is copied and fitted to X, which for a
        `LearnedRFF` must be a table with targets. A learned kernel is defined by its frequencies,
        so its exact values are those of the unquantized features.
    sample_rows : int, default=500
        The number of rows to compare, at most 10,000.
    eta : float, default=1.0
        The ridge penalty η of the spectral comparison.
    random_state : int, Generator, RandomState or None, default=0
        The seed of the sample.

    Returns
    -------
    Diagnosis
        With `rms_error`, `max_error`, `bias`, `delta_1`, `delta_2`, `delta_bound`, and the two
        matrices, `exact` and `estimate`.

    Examples
    --------
    >>> import numpy as np
    >>> import qrff_dask as qd
    >>> X = np.random.default_rng(0).normal(size=(100, 3))
    >>> qd.diagnose(X, encoder=qd.QuantizedRFF(1024)).rms_error < 0.05
    True
    """
    eta, count = real_number("eta", eta, 0), whole_number("sample_rows", sample_rows, 2, _MAX_ROWS)
    recipe = recipe_of(encoder)
    if recipe.settings.get("kernel") == "custom":
        raise InputError("A sampler's kernel has no known closed form. Diagnose a named kernel.")
    data = take_data(X, layout=recipe.layout, own_targets=recipe.supervised)
    if recipe.learns and data.y is None:
        raise InputError(f"A LearnedRFF learns from targets, and has none here. {UNFITTED_REMEDY}")
    if len(data.X) < 2:
        raise InputError("A kernel error needs at least 2 rows, got 1.")
    fitted = recipe.map_for(data)
    (sample,) = Sampler(seed_of(random_state)).draw([fitted.rows(data)], count)
    features = _stack_tiles(fitted.coder.quantized_tiles(sample, 0))
    exact, estimate = _exact_kernel(fitted, sample), features @ features.T

    errors, ridge = (estimate - exact)[np.triu_indices(len(exact), 1)], eta * np.eye(len(exact))
    # The extreme generalized eigenvalues are the tightest factors between the two matrices.
    eigenvalues = scipy.linalg.eigvalsh(estimate + ridge, exact + ridge)
    quantizer, bound = fitted.quantizer, None
    if isinstance(quantizer, SigmaDelta) and quantizer.order == 1:
        steps = 2**quantizer.bits - 1
        bound = (8 + 26 / (3 * features.shape[1])) / (quantizer.block * steps**2)
    return Diagnosis(
        rms_error=float(np.sqrt(np.mean(errors**2))),
        max_error=float(np.abs(errors).max()),
        bias=float(errors.mean()),
        delta_1=float(max(0, 1 - eigenvalues[0])),
        delta_2=float(max(0, eigenvalues[-1] - 1)),
        delta_bound=bound,
        eta=eta,
        exact=exact,
        estimate=estimate,
    )


def _stack_tiles(tiles: Tiles) -> np.ndarray:
    return np.vstack([tile.astype(np.float64) for _, tile in tiles])


def _exact_kernel(fitted: FeatureMap, rows: Matrix) -> np.ndarray:
    """Return the kernel matrix from its closed form, or for a learned map from exact features."""
    if fitted.kind == LEARNED:
        features = _stack_tiles(fitted.coder.exact_tiles(rows, 0, 1.0))
        return features @ features.T
    dense = rows if isinstance(rows, np.ndarray) else rows.toarray()
    scaled = (dense.astype(np.float64) - fitted.state["center"]) * fitted.state["scale"]
    closed_form = named_kernel(fitted.settings["kernel"], fitted.settings["nu"]).exact
    assert closed_form is not None
    return closed_form(scaled, scaled)
