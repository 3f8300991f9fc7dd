"""How closely an encoder's codes reproduce its exact kernel, on a sample."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from qrff_dask.coding.hashing import seed_of
from qrff_dask.coding.kernels import named_kernel
from qrff_dask.coding.quantizers.sigma_delta import SigmaDelta
from qrff_dask.encoders.base import Encoder
from qrff_dask.encoders.choice import encoder_for, recipe_of
from qrff_dask.engine.events import job
from qrff_dask.engine.sampling import sample_of
from qrff_dask.errors import InputError, real_number, whole_number
from qrff_dask.facts import Described
from qrff_dask.intake import take_data


@dataclass(frozen=True, eq=False)
class Diagnosis(Described):
    """`exact` and `estimate` are the sample's kernel matrices, K and K̂.

    The errors are over pairs of different rows. `delta_1` and `delta_2` are the least numbers with
    (1 − Δ₁)(K + ηI) ≼ K̂ + ηI ≼ (1 + Δ₂)(K + ηI). For first-order Sigma-Delta, `delta_bound` is the
    paper's δ = (8 + 26/3p)/(λ(2ᵇ − 1)²): its guarantee covers Δ₂ from δ/η upward.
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

    def _facts(self) -> dict[str, Any]:
        numbers = {k: v for k, v in vars(self).items() if not isinstance(v, np.ndarray)}
        return {"rows": len(self.exact), **numbers}


@job()
def diagnose(
    X: Any,
    *,
    encoder: Encoder | None = None,
    sample_rows: int = 500,
    eta: float = 1.0,
    random_state: Any = 0,
) -> Diagnosis:
    """Compare the estimate with the exact kernel on `sample_rows` random raw rows of X.

    `eta` is the ridge penalty η of the spectral comparison. An unfitted encoder is copied and
    fitted to X.
    """
    eta, count = real_number("eta", eta, 0), whole_number("sample_rows", sample_rows, 2, 10_000)
    recipe = recipe_of(encoder)
    data = take_data(X, layout=recipe.layout)
    fitted = recipe.map_for(data)
    encoder, settings = encoder_for(fitted), fitted.settings
    if settings["kernel"] == "custom":
        raise InputError("A sampler's kernel has no known closed form. Diagnose a named kernel.")
    rows = data.X
    if len(rows) < 2:
        raise InputError("A kernel error needs at least 2 rows, got 1.")
    (sample,) = sample_of([rows], count, seed_of(random_state))
    features = np.asarray(encoder.transform(sample), np.float64)
    columns = fitted.coder.columns
    dense = sample.toarray() if scipy.sparse.issparse(sample) else sample
    scaled = (dense.astype(np.float64) - columns.center) * columns.scale
    closed_form = named_kernel(settings["kernel"], settings["nu"]).exact
    assert closed_form is not None
    exact, estimate = closed_form(scaled, scaled), features @ features.T

    errors, ridge = (estimate - exact)[np.triu_indices(len(exact), 1)], eta * np.eye(len(exact))
    ratios = scipy.linalg.eigvalsh(estimate + ridge, exact + ridge)
    quantizer, bound = encoder.quantizer_, None
    if isinstance(quantizer, SigmaDelta) and quantizer.order == 1:
        bound = (8 + 26 / (3 * features.shape[1])) / (
            quantizer.block * (2**quantizer.bits - 1) ** 2
        )
    return Diagnosis(
        float(np.sqrt(np.mean(errors**2))),
        float(np.abs(errors).max()),
        float(errors.mean()),
        float(max(0, 1 - ratios[0])),
        float(max(0, ratios[-1] - 1)),
        bound,
        eta,
        exact,
        estimate,
    )
