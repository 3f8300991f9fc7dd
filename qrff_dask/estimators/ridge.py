"""Kernel ridge regression and classification, exact on the decoded features."""

from functools import partial
from typing import Literal, Self, overload

import numpy as np

from qrff_dask.aliases import Array, Data, Values
from qrff_dask.data.targets import Classes, ClassWeight, Quantities
from qrff_dask.data.validation import ValidationScore
from qrff_dask.encoders.base import Encoder
from qrff_dask.engine.events import Stage
from qrff_dask.engine.jobs import job
from qrff_dask.estimators.linear import (
    LinearClassifier,
    LinearModel,
    LinearRegressor,
    checked_alpha,
)
from qrff_dask.estimators.rounding import warn_if_fitted_to_rounding
from qrff_dask.losses import SquaredError
from qrff_dask.maps.scatter import Scatter
from qrff_dask.passes.gram import gram_pass, require_room_for
from qrff_dask.solvers import ridge
from qrff_dask.solvers.data import TrainingData


class _Ridge(LinearModel):
    alpha: float | str

    def _check_parameters(self, X: Data) -> None:
        checked_alpha(self.alpha)
        require_room_for(X, self.encoder)

    def _solve(self, data: TrainingData) -> tuple[Scatter, ridge.Solution, ValidationScore | None]:
        exact, alpha, score = self.predict_from == "exact", checked_alpha(self.alpha), None
        run_pass = partial(gram_pass, data.source, data.targets, data.y, data.weights)
        scatter = run_pass()
        held = run_pass(only=data.validation) if alpha is None and data.learned_map else None
        with Stage("solve", 1, "steps") as stage:
            if alpha is None:
                noise = data.quantization_noise if held and exact else 0.0
                choice = held and ridge.choose_by_validation(scatter, held, noise)
                alpha, *errors = choice or ridge.choose_by_gcv(scatter, len(data))
                score = ValidationScore("rmse", *np.sqrt(np.mean(errors, 1)).tolist())
            solution = ridge.solve(scatter, alpha)
            stage.advance(1)
        if exact:
            weights = np.c_[solution.coef, solution.intercept]
            warn_if_fitted_to_rounding(data, weights, SquaredError(), score)
        self.alpha_ = solution.alpha
        return scatter, solution, score


class KernelRidge(LinearRegressor, _Ridge):
    """Least squares with an L2 penalty and an intercept, from one pass over the rows.

    Parameters
    ----------
    alpha : float or "auto"
        The penalty, as in scikit-learn's `Ridge`. "auto" chooses it by generalized
        cross-validation from the same pass, or for a learned encoder on the rows that did not
        shape it.
    encoder : QuantizedRFF or LearnedRFF, optional
        For raw rows, by default `QuantizedRFF()`. A store brings its own.
    predict_from : {"exact", "codes"}
        Whether raw rows are predicted from their unquantized features or their quantized ones.

    Attributes
    ----------
    coef_ : array of shape (components,) or (targets, components)
    intercept_ : float or array of shape (targets,)
    alpha_ : float
    encoder_ : QuantizedRFF or LearnedRFF
        A fitted copy.

    Examples
    --------
    >>> import numpy as np, qrff_dask as qd
    >>> X = np.random.default_rng(0).normal(size=(400, 2))
    >>> model = qd.KernelRidge(encoder=qd.QuantizedRFF(128)).fit(X, np.sin(X[:, 0]))
    >>> model.score(X, np.sin(X[:, 0])) > 0.95
    True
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
    def fit(self, X: Data, y: Values = None, sample_weight: Values = None) -> Self:
        """Fit the targets, out of core.

        Parameters
        ----------
        X : array, frame, table or store
        y : array of shape (rows,) or (rows, targets), optional
            A store or a table brings its own.
        sample_weight : array of shape (rows,), optional

        Returns
        -------
        self : estimator
        """
        self._check_parameters(X)
        return self._fit(
            X, y, sample_weight, describe_targets=Quantities.from_data, fit_head=self._fit_head
        )

    def _fit_head(self, data: TrainingData) -> None:
        assert isinstance(data.targets, Quantities)
        scatter, solution, self._validation_score = self._solve(data)
        self._set_weights(solution.coef, solution.intercept, flat=not data.targets.shape)
        # Standard deviations are predicted for a row of average weight.
        unit, (inverse, noise) = (
            data.targets.mean_weight,
            ridge.posterior(scatter, solution, len(data)),
        )
        self._whitener = (inverse * np.sqrt(unit)).astype(np.float32, order="C")
        self._mean, self._noise, self._row_weight = scatter.mean, noise / unit, 1 / len(data)

    @overload
    def predict(self, X: Data, return_std: Literal[False] = False) -> Array: ...

    @overload
    def predict(self, X: Data, return_std: Literal[True]) -> "tuple[Array, Array]": ...

    def predict(self, X: Data, return_std: bool = False) -> "Array | tuple[Array, Array]":
        """Predict the targets of each row.

        Parameters
        ----------
        X : array, frame, table or store
        return_std : bool

        Returns
        -------
        y : float64 array of shape (rows,) or (rows, targets)
            Shaped like the y that was fitted. Lazy unless X is in memory.
        std : float64 array of the same shape
            With `return_std`: the standard deviation of a new observation, noise included, under
            the Gaussian process whose mean this is.
        """
        if not return_std:
            return super().predict(X)
        self._fitted()
        spread = self._mean, self._whitener, self._noise, self._row_weight
        both = self._apply(X, partial(_with_deviation, self.coef_, self.intercept_, *spread))
        return both[..., 0], both[..., 1]


class KernelRidgeClassifier(LinearClassifier, _Ridge):
    """Ridge on targets of ±1, one class against the rest.

    Parameters
    ----------
    alpha : float or "auto"
        The penalty, as in scikit-learn's `Ridge`. "auto" chooses it by generalized
        cross-validation from the same pass, or for a learned encoder on the rows that did not
        shape it.
    encoder : QuantizedRFF or LearnedRFF, optional
        For raw rows, by default `QuantizedRFF()`. A store brings its own.
    class_weight : dict or "balanced", optional
    predict_from : {"exact", "codes"}
        Whether raw rows are predicted from their unquantized features or their quantized ones.

    Attributes
    ----------
    classes_ : array of shape (classes,)
    coef_ : array of shape (classes, components), or (1, components) for two classes
    intercept_ : array of shape (classes,) or (1,)
    alpha_ : float
    encoder_ : QuantizedRFF or LearnedRFF
        A fitted copy.

    Examples
    --------
    >>> import numpy as np, qrff_dask as qd
    >>> X = np.random.default_rng(0).normal(size=(400, 2))
    >>> model = qd.KernelRidgeClassifier(encoder=qd.QuantizedRFF(128)).fit(X, X[:, 0] > 0)
    >>> model.predict([[1, 0], [-1, 0]]).tolist()
    [True, False]
    """

    _also_saved = ("alpha_",)

    def __init__(
        self,
        alpha: float | str = "auto",
        *,
        encoder: Encoder | None = None,
        class_weight: ClassWeight = None,
        predict_from: str = "exact",
    ) -> None:
        self.alpha = alpha
        self.encoder = encoder
        self.class_weight = class_weight
        self.predict_from = predict_from

    @job()
    def fit(self, X: Data, y: Values = None, sample_weight: Values = None) -> Self:
        """Fit the labels, out of core.

        Parameters
        ----------
        X : array, frame, table or store
        y : array of shape (rows,), optional
            A store or a table brings its own.
        sample_weight : array of shape (rows,), optional

        Returns
        -------
        self : estimator
        """
        self._check_parameters(X)
        classes = partial(Classes.from_data, class_weight=self.class_weight)
        return self._fit(X, y, sample_weight, describe_targets=classes, fit_head=self._fit_head)

    def _fit_head(self, data: TrainingData) -> None:
        assert isinstance(data.targets, Classes)
        _, solution, _ = self._solve(data)
        self._set_weights(solution.coef, solution.intercept)
        self.classes_ = data.targets.labels


def _with_deviation(
    coef: np.ndarray,
    intercept: np.ndarray,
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
