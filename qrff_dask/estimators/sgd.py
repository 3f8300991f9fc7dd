"""The kernel classifier and regressor trained by preconditioned SGD and L-BFGS."""

from typing import Self

import numpy as np
from sklearn.utils.metaestimators import available_if

from qrff_dask.aliases import Array, Data, PathLike, Seed, Values
from qrff_dask.encoders.base import Encoder
from qrff_dask.engine.events import job
from qrff_dask.errors import InputError, one_of, real_number
from qrff_dask.estimators.linear import LinearClassifier, LinearRegressor
from qrff_dask.estimators.sgd_model import SGDModel
from qrff_dask.solvers import losses
from qrff_dask.solvers.sgd.fitting import Fit
from qrff_dask.solvers.training import ClassWeight


class KernelSGDClassifier(LinearClassifier, SGDModel):
    """Multinomial logistic regression, or a kernel SVM, with no step size to tune.

    A few epochs of preconditioned SGD are followed by whole-data passes of L-BFGS.

    Parameters
    ----------
    loss : {"log_loss", "hinge", "squared_hinge"}
        The hinges set one class against the rest.
    encoder : QuantizedRFF or LearnedRFF, optional
        For raw rows, by default `QuantizedRFF()`. A store brings its own.
    alpha : float or "auto"
        The objective is the mean loss plus alpha·‖coef‖²/2. "auto" chooses it on held-out rows,
        or by cross-validation up to 4,096 rows. 0 is as in `KernelSGDRegressor`.
    class_weight : dict or "balanced", optional
    max_epochs : int
        The most passes over the rows.
    tol : float or None
        The relative gain on held-out rows that counts as progress. None runs every epoch.
    validation_fraction : float
        The share held out until the closing passes, at most 20,000 rows. None are if that would
        be under 100. A learned encoder holds out the rows that did not shape it instead.
    learning_rate : float
        A factor on SGD's step, which is derived from the data.
    buffer_rows : int
        How many rows a task shuffles together.
    n_jobs : int, optional
        How many tasks share a pass. None and -1 mean one for each of the scheduler's threads.
        It changes the time, and the score only as another seed would.
    predict_from : {"exact", "codes"}
        Whether raw rows are predicted from their unquantized features or their quantized ones.
    random_state : int, Generator or None
        A fit is repeatable for a seed and a number of tasks.

    Attributes
    ----------
    classes_ : array of shape (classes,)
    coef_ : array of shape (classes, components), or (1, components) for two classes
    intercept_ : array of shape (classes,) or (1,)
    encoder_ : QuantizedRFF or LearnedRFF
        A fitted copy.
    alpha_ : float
        The penalty that was given, or that "auto" found.
    n_iter_ : int
        The passes made.
    history_ : list of dict
        The `epoch`, `training_loss` and, while rows are held out, `held_out_loss`.

    Examples
    --------
    >>> import numpy as np, qrff_dask as qd
    >>> X = np.random.default_rng(0).normal(size=(400, 2))
    >>> y = np.where(np.hypot(*X.T) < 1, "in", "out")
    >>> model = qd.KernelSGDClassifier(encoder=qd.QuantizedRFF(128)).fit(X, y)
    >>> model.predict([[0, 0], [2, 0]]).tolist()
    ['in', 'out']
    """

    def __init__(
        self,
        loss: str = "log_loss",
        *,
        encoder: Encoder | None = None,
        alpha: float | str = "auto",
        class_weight: ClassWeight = None,
        max_epochs: int = 40,
        tol: float | None = 0.01,
        validation_fraction: float = 0.1,
        learning_rate: float = 1.0,
        buffer_rows: int = 16384,
        n_jobs: int | None = None,
        predict_from: str = "exact",
        random_state: Seed = 0,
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
        self,
        X: Data,
        y: Values = None,
        sample_weight: Values = None,
        *,
        checkpoint: PathLike | None = None,
    ) -> Self:
        """Fit the labels, out of core.

        Parameters
        ----------
        X : array, frame, table or store
        y : array of shape (rows,), optional
            A store or a table brings its own.
        sample_weight : array of shape (rows,), optional
        checkpoint : path, optional
            Progress is saved there, and the same call resumes from it.

        Returns
        -------
        self : estimator
        """
        settings = self._checked_settings()
        data = self._training(X, y, sample_weight)
        return self._fit(Fit(settings, data, *data.classes(self.class_weight)), checkpoint)

    @job()
    def partial_fit(
        self, X: Data, y: Values = None, classes: Values = None, sample_weight: Values = None
    ) -> Self:
        """Run one epoch of SGD over these rows. The first call fits the encoder.

        Parameters
        ----------
        X : array, frame, table or store
        y : array of shape (rows,), optional
            A store or a table brings its own.
        classes : array, optional
            All the labels that will occur. The first call needs them.
        sample_weight : array of shape (rows,), optional

        Returns
        -------
        self : estimator
        """
        settings = self._checked_settings()
        if isinstance(self.class_weight, str):
            raise InputError("One batch cannot balance the classes. Give class_weight as a dict.")
        if self.__sklearn_is_fitted__():
            if classes is not None and not np.array_equal(np.unique(classes), self.classes_):
                raise InputError(f"classes must stay {self.classes_.tolist()}, got {classes!r}.")
            classes = self.classes_
        elif classes is None:
            raise InputError("classes must be passed on the first call to partial_fit.")
        data = self._training(X, y, sample_weight, resume=True)
        return self._partial_fit(Fit(settings, data, *data.classes(self.class_weight, classes)))

    @available_if(lambda self: self.loss == "log_loss")
    def predict_proba(self, X: Data) -> Array:
        """Estimate each class's probability.

        Parameters
        ----------
        X : array, frame, table or store

        Returns
        -------
        probabilities : float64 array of shape (rows, classes)
            In the order of `classes_`. Lazy unless X is in memory.
        """
        return self._outputs(X, losses.probabilities)

    def _loss(self) -> losses.Loss:
        return losses.CLASSIFYING[one_of("loss", self.loss, losses.CLASSIFYING)]


class KernelSGDRegressor(LinearRegressor, SGDModel):
    """Regression on one or several targets of any scale, with no step size to tune.

    A few epochs of preconditioned SGD are followed by whole-data passes of L-BFGS.

    Parameters
    ----------
    loss : {"squared_error", "huber"}
    encoder : QuantizedRFF or LearnedRFF, optional
        For raw rows, by default `QuantizedRFF()`. A store brings its own.
    alpha : float or "auto"
        The objective is the mean loss on standardized targets plus alpha·‖coef‖²/2. "auto"
        chooses it on held-out rows, or by cross-validation up to 4,096 rows. 0 is approached from
        above, and the fit stops early on that path, where "auto" would. To reach the optimum
        with no penalty at all, pass `tol=None`.
    epsilon : float
        Huber's loss turns linear at so many robust standard deviations of the target.
    max_epochs : int
        The most passes over the rows.
    tol : float or None
        The relative gain on held-out rows that counts as progress. None runs every epoch.
    validation_fraction : float
        The share held out until the closing passes, at most 20,000 rows. None are if that would
        be under 100. A learned encoder holds out the rows that did not shape it instead.
    learning_rate : float
        A factor on SGD's step, which is derived from the data.
    buffer_rows : int
        How many rows a task shuffles together.
    n_jobs : int, optional
        How many tasks share a pass. None and -1 mean one for each of the scheduler's threads.
        It changes the time, and the score only as another seed would.
    predict_from : {"exact", "codes"}
        Whether raw rows are predicted from their unquantized features or their quantized ones.
    random_state : int, Generator or None
        A fit is repeatable for a seed and a number of tasks.

    Attributes
    ----------
    coef_ : array of shape (components,) or (targets, components)
    intercept_ : float or array of shape (targets,)
    encoder_ : QuantizedRFF or LearnedRFF
        A fitted copy.
    alpha_ : float
        The penalty that was given, or that "auto" found.
    n_iter_ : int
        The passes made.
    history_ : list of dict
        The `epoch`, `training_loss` and, while rows are held out, `held_out_loss`.

    Examples
    --------
    >>> import numpy as np, qrff_dask as qd
    >>> X = np.random.default_rng(0).normal(size=(400, 2))
    >>> model = qd.KernelSGDRegressor(encoder=qd.QuantizedRFF(128)).fit(X, np.sin(X[:, 0]))
    >>> model.score(X, np.sin(X[:, 0])) > 0.95
    True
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
        random_state: Seed = 0,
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
        self,
        X: Data,
        y: Values = None,
        sample_weight: Values = None,
        *,
        checkpoint: PathLike | None = None,
    ) -> Self:
        """Fit the targets, out of core.

        Parameters
        ----------
        X : array, frame, table or store
        y : array of shape (rows,) or (rows, targets), optional
            A store or a table brings its own.
        sample_weight : array of shape (rows,), optional
        checkpoint : path, optional
            Progress is saved there, and the same call resumes from it.

        Returns
        -------
        self : estimator
        """
        settings = self._checked_settings()
        data = self._training(X, y, sample_weight)
        return self._fit(Fit(settings, data, data.quantities(), data.mean_weight()), checkpoint)

    @job()
    def partial_fit(self, X: Data, y: Values = None, sample_weight: Values = None) -> Self:
        """Run one epoch of SGD over these rows. The first call fits the encoder.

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
        settings = self._checked_settings()
        data = self._training(X, y, sample_weight, resume=True)
        return self._partial_fit(Fit(settings, data, data.quantities(), data.mean_weight()))

    def _loss(self) -> losses.Loss:
        choices = losses.regressing(real_number("epsilon", self.epsilon, 0))
        return choices[one_of("loss", self.loss, choices)]
