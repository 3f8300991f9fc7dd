"""Kernel ridge regression and classification, exact on the decoded features."""

from functools import partial
from typing import Any, Self

import numpy as np

from qrff_dask.coding.scatter import Scatter
from qrff_dask.encoders.base import Encoder
from qrff_dask.engine.events import Stage, job
from qrff_dask.learn import penalty
from qrff_dask.learn.goals import Goal, target_matrix
from qrff_dask.learn.linear import LinearClassifier, LinearModel, LinearRegressor, checked_alpha
from qrff_dask.learn.training import Training
from qrff_dask.passes.gram import gram_pass, require_room_for


class _Ridge(LinearModel):
    alpha: float | str

    def _checked(self, X: Any, y: Any, sample_weight: Any) -> Training:
        checked_alpha(self.alpha)
        require_room_for(X, self.encoder)
        return self._training(X, y, sample_weight)

    def _solve(self, data: Training, goal: Goal) -> tuple[Scatter, penalty.Solution]:
        scatter = gram_pass(data.source, partial(target_matrix, goal), data.y, data.weights)
        with Stage("solve", 1, "steps") as stage:
            alpha = penalty.best_alpha(scatter, len(data)) if self.alpha == "auto" else self.alpha
            solution = penalty.solve(scatter, float(alpha))
            stage.advance(1)
        self.alpha_ = solution.alpha
        return scatter, solution


class KernelRidge(LinearRegressor, _Ridge):
    """Least squares with an L2 penalty and an intercept, from one pass over the rows.

    Parameters
    ----------
    alpha : the penalty, as in scikit-learn's `Ridge`. "auto" chooses `alpha_` by generalized
        cross-validation from the same pass.
    encoder : for raw rows, by default `QuantizedRFF()`. A store brings its own.
    predict_from : "exact" predicts raw rows from their unquantized features, "codes" from their
        quantized ones.
    """

    _also_saved = ("alpha_", "_mean", "_whitener", "_noise", "_row_weight")

    def __init__(
        self,
        alpha: float | str = "auto",
        *,
        encoder: Encoder | None = None,
        predict_from: str = "exact",
    ) -> None:
        self.alpha = alpha
        self.encoder = encoder
        self.predict_from = predict_from

    @job()
    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit a store, a table, or rows X with targets y of shape (rows,) or (rows, targets)."""
        data = self._checked(X, y, sample_weight)
        unit = data.mean_weight()
        scatter, solution = self._solve(data, data.quantities())
        self._set_weights(solution.coef, solution.intercept, flat=not data.target_shape)
        inverse, noise = penalty.posterior(scatter, solution, len(data))
        # In the units of a row of average weight.
        self._whitener = (inverse * np.sqrt(unit)).astype(np.float32, order="C")
        self._mean, self._noise, self._row_weight = scatter.mean, noise / unit, 1 / len(data)
        return self._finish(data.source.map)

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Predictions shaped like y, in float64. Lazy unless X is in memory.

        `return_std` adds the standard deviation of a new observation, noise included, under the
        Gaussian process whose mean this is.
        """
        if not return_std:
            return super().predict(X)
        self._fitted()
        spread = self._mean, self._whitener, self._noise, self._row_weight
        both = self._apply(X, partial(_with_deviation, self.coef_, self.intercept_, *spread))
        return both[..., 0], both[..., 1]


class KernelRidgeClassifier(LinearClassifier, _Ridge):
    """Ridge on targets of ±1, one class against the rest.

    The parameters are `KernelRidge`'s, and `class_weight`: None, "balanced" or a dict.
    """

    _also_saved = ("alpha_",)

    def __init__(
        self,
        alpha: float | str = "auto",
        *,
        encoder: Encoder | None = None,
        class_weight: Any = None,
        predict_from: str = "exact",
    ) -> None:
        self.alpha = alpha
        self.encoder = encoder
        self.class_weight = class_weight
        self.predict_from = predict_from

    @job()
    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit a store, a table, or rows X with labels y."""
        data = self._checked(X, y, sample_weight)
        goal, _ = data.classes(self.class_weight)
        _, solution = self._solve(data, goal)
        self._set_weights(solution.coef, solution.intercept)
        self.classes_ = goal.labels
        return self._finish(data.source.map)


def _with_deviation(
    coef: np.ndarray,
    intercept: Any,
    mean: np.ndarray,
    whitener: np.ndarray,
    noise: np.ndarray,
    row_weight: float,
    features: np.ndarray,
) -> np.ndarray:
    predicted = features @ coef.T + intercept
    whitened = (features - mean).astype(np.float32) @ whitener.T
    variance = np.outer(1 + row_weight + np.einsum("ij,ij->i", whitened, whitened), noise)
    return np.stack([predicted, np.sqrt(variance).reshape(predicted.shape)], axis=-1)
