"""What every solver is given, and the allowance that solvers make for quantization noise."""

from dataclasses import dataclass

import numpy as np

from qrff_dask.data.targets import Targets
from qrff_dask.data.validation import ValidationSet
from qrff_dask.engine.rows import Rows
from qrff_dask.passes.features import Source

# Only this share of the estimated noise is believed. The rest is uncertain, and a penalty that is
# too weak is the costlier mistake.
_TRUSTED_NOISE = 0.5
_MAX_DISCOUNT = 0.9


@dataclass(frozen=True, kw_only=True)
class TrainingData:
    """Encoded rows with their targets, ready for a head to be fitted.

    Attributes
    ----------
    source
        The codes, which are read from a store or are encoded by the tasks that need them.
    y_in_store
        Whether y is the store's own, which tasks can then read together with the codes.
    targets
        What y holds, or None if the estimator needs no description of it.
    learned_map
        Whether `validation` is that of a learned map, which all the other rows have shaped.
    """

    source: Source
    y: Rows | None
    weights: Rows | None
    y_in_store: bool
    targets: Targets | None
    validation: ValidationSet
    learned_map: bool

    def __len__(self) -> int:
        return len(self.source.rows)

    @property
    def quantization_noise(self) -> float:
        """The variance that quantizing adds to each decoded component."""
        coder = self.source.map.coder
        return self.source.map.quantizer.noise * coder.gain**2 / coder.n_components


def without_noise(error: np.ndarray | float, due_to_noise: np.ndarray | float) -> np.ndarray:
    """Estimate the error of predictions from exact features, given the error from codes.

    Validation rows are only at hand as codes. Their noise grows with the weights, so large weights
    look worse there than they will predict.
    """
    return error - np.minimum(_TRUSTED_NOISE * due_to_noise, _MAX_DISCOUNT * error)
