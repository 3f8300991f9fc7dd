"""The kernel classifier and regressor trained by preconditioned mini-batch SGD."""

from typing import Any, Self

import numpy as np
from sklearn.utils.metaestimators import available_if

from qrff_dask.encoders.base import Encoder
from qrff_dask.engine.events import job
from qrff_dask.errors import InputError, one_of, real_number
from qrff_dask.learn import losses
from qrff_dask.learn.goals import Quantities
from qrff_dask.learn.linear import LinearClassifier, LinearRegressor
from qrff_dask.learn.sgd.model import SGDModel


class KernelSGDClassifier(LinearClassifier, SGDModel):
    """Multinomial logistic regression, or a kernel SVM, with no step size to tune.

    Parameters
    ----------
    loss : "log_loss", or "hinge" or "squared_hinge" for one class against the rest.
    encoder : for raw rows, by default `QuantizedRFF()`. A store brings its own.
    alpha : the objective is the mean loss plus alpha·‖coef‖²/2. "auto" starts at 0 and raises
        `alpha_` as far as the held-out rows show overfitting.
    class_weight : None, "balanced" or a dict.
    max_epochs : the most passes over the rows.
    tol : the relative gain on held-out rows that counts as progress. None runs every epoch.
    validation_fraction : the share held out until the closing epochs, at most 20,000 rows. None
        are if that would be under 100.
    learning_rate : a factor on the step that is derived from the data.
    buffer_rows : how many rows each task shuffles together between averagings.
    n_jobs : how many tasks train at once; by default one for each of the scheduler's threads.
        A fit is repeatable for a `random_state` and this number.
    predict_from : "exact" predicts raw rows from their unquantized features, "codes" from their
        quantized ones.
    """

    def __init__(
        self,
        loss: str = "log_loss",
        *,
        encoder: Encoder | None = None,
        alpha: float | str = "auto",
        class_weight: Any = None,
        max_epochs: int = 40,
        tol: float | None = 0.01,
        validation_fraction: float = 0.1,
        learning_rate: float = 1.0,
        buffer_rows: int = 16384,
        n_jobs: int | None = None,
        predict_from: str = "exact",
        random_state: Any = 0,
    ) -> None:
        self.loss = loss
        self.encoder = encoder
        self.alpha = alpha
        self.class_weight = class_weight
        self.max_epochs = max_epochs
        self.tol = tol
        self.validation_fraction = validation_fraction
        self.learning_rate = learning_rate
        self.buffer_rows = buffer_rows
        self.n_jobs = n_jobs
        self.predict_from = predict_from
        self.random_state = random_state

    @job()
    def fit(
        self, X: Any, y: Any = None, sample_weight: Any = None, *, checkpoint: Any = None
    ) -> Self:
        """Fit a store, a table, or rows X with labels y.

        Progress is saved at the path `checkpoint`, from which the same call resumes.
        """
        self._check_settings()
        data = self._training(X, y, sample_weight)
        return self._fit(data, *data.classes(self.class_weight), checkpoint)

    @job()
    def partial_fit(
        self, X: Any, y: Any = None, classes: Any = None, sample_weight: Any = None
    ) -> Self:
        """One epoch over these rows. The first call fits the encoder and needs all `classes`."""
        self._check_settings()
        if isinstance(self.class_weight, str):
            raise InputError("One batch cannot balance the classes. Give class_weight as a dict.")
        if self.__sklearn_is_fitted__():
            if classes is not None and not np.array_equal(np.unique(classes), self.classes_):
                raise InputError(f"classes must stay {self.classes_.tolist()}, got {classes!r}.")
            classes = self.classes_
        elif classes is None:
            raise InputError("classes must be passed on the first call to partial_fit.")
        data = self._training(X, y, sample_weight, resume=True)
        return self._partial_fit(data, *data.classes(self.class_weight, classes))

    @available_if(lambda self: self.loss == "log_loss")
    def predict_proba(self, X: Any) -> Any:
        """float64 (rows, classes), in the order of `classes_`. Lazy unless X is in memory."""
        return self._outputs(X, losses.probabilities)

    def _loss(self) -> losses.Loss:
        return losses.CLASSIFYING[one_of("loss", self.loss, losses.CLASSIFYING)]


class KernelSGDRegressor(LinearRegressor, SGDModel):
    """Regression on one or several targets of any scale, with no step size to tune.

    `loss` is "squared_error" or "huber", which turns linear at `epsilon` times a robust estimate of
    the target's standard deviation. The other parameters are `KernelSGDClassifier`'s. `alpha` is 0
    by default, as quantization noise already acts as a penalty on least squares.
    """

    def __init__(
        self,
        loss: str = "squared_error",
        *,
        encoder: Encoder | None = None,
        alpha: float | str = 0.0,
        epsilon: float = 0.5,
        max_epochs: int = 40,
        tol: float | None = 0.01,
        validation_fraction: float = 0.1,
        learning_rate: float = 1.0,
        buffer_rows: int = 16384,
        n_jobs: int | None = None,
        predict_from: str = "exact",
        random_state: Any = 0,
    ) -> None:
        self.loss = loss
        self.encoder = encoder
        self.alpha = alpha
        self.epsilon = epsilon
        self.max_epochs = max_epochs
        self.tol = tol
        self.validation_fraction = validation_fraction
        self.learning_rate = learning_rate
        self.buffer_rows = buffer_rows
        self.n_jobs = n_jobs
        self.predict_from = predict_from
        self.random_state = random_state

    @job()
    def fit(
        self, X: Any, y: Any = None, sample_weight: Any = None, *, checkpoint: Any = None
    ) -> Self:
        """Fit a store, a table, or rows X with targets y of shape (rows,) or (rows, targets).

        Progress is saved at the path `checkpoint`, from which the same call resumes.
        """
        self._check_settings()
        data = self._training(X, y, sample_weight)
        return self._fit(data, data.quantities(), data.mean_weight(), checkpoint)

    @job()
    def partial_fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """One epoch over these rows. The first call fits the encoder."""
        self._check_settings()
        data = self._training(X, y, sample_weight, resume=True)
        return self._partial_fit(data, data.quantities(), data.mean_weight())

    def _loss(self) -> losses.Loss:
        choices = losses.regressing(real_number("epsilon", self.epsilon, 0))
        return choices[one_of("loss", self.loss, choices)]

    def _scaled_goal(self, goal: Quantities, y: np.ndarray) -> Quantities:
        center, scale = y.mean(axis=0), y.std(axis=0)
        if self.loss == "huber":
            low, center, high = np.quantile(y, [0.16, 0.5, 0.84], axis=0)
            scale = np.where(high > low, (high - low) / 2, scale)
        return Quantities(
            goal.width, center, np.where(scale > 0, scale, np.abs(center) + (center == 0))
        )
