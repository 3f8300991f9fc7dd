"""The kernel classifier and regressor trained by preconditioned SGD and L-BFGS."""

from collections.abc import Callable
from functools import partial
from typing import ClassVar, Self

import numpy as np
from sklearn.utils.metaestimators import available_if

from qrff_dask.aliases import Array, Data, PathLike, Seed, Values
from qrff_dask.data.dataset import Dataset
from qrff_dask.data.targets import Classes, ClassWeight, Quantities, Targets
from qrff_dask.data.validation import ValidationSet
from qrff_dask.encoders.base import Encoder
from qrff_dask.encoders.choice import recipe_of
from qrff_dask.engine.jobs import job
from qrff_dask.errors import InputError, real_number, whole_number
from qrff_dask.estimators.linear import (
    LinearClassifier,
    LinearModel,
    LinearRegressor,
    checked_alpha,
)
from qrff_dask.estimators.rounding import warn_if_fitted_to_rounding
from qrff_dask.losses import LogLoss, Loss, TargetScaler, make_loss
from qrff_dask.native.hashing import seed_of
from qrff_dask.solvers.checkpoint import Checkpoint
from qrff_dask.solvers.data import TrainingData
from qrff_dask.solvers.head import FittedHead, HeadFit, SGDSettings
from qrff_dask.solvers.partitions import MIN_BUFFER_ROWS
from qrff_dask.solvers.preconditioner import SampleStatistics
from qrff_dask.store.handle import CodeStore, view_of
from qrff_dask.store.location import locate

DescribeTargets = Callable[[Dataset], Targets]


class _SGDModel(LinearModel):
    """What the two estimators share: checking their parameters, and keeping a fit's results."""

    alpha: float | str
    max_epochs: int
    tol: float | None
    validation_fraction: float
    learning_rate: float
    buffer_rows: int
    n_jobs: int | None
    random_state: Seed
    alpha_: float
    history_: list[dict[str, float]]
    n_iter_: int
    _rows_seen: int
    _center: np.ndarray
    _scale: np.ndarray
    _statistics: SampleStatistics | None = None  # These are kept between calls of partial_fit.
    _also_saved: ClassVar = ("alpha_", "history_", "n_iter_", "_rows_seen", "_center", "_scale")

    def _loss(self) -> Loss:
        raise NotImplementedError

    def _checked_settings(self) -> SGDSettings:
        tol, n_jobs = self.tol, self.n_jobs
        if n_jobs is not None and not (isinstance(n_jobs, int | np.integer) and n_jobs < 0):
            n_jobs = whole_number("n_jobs, if not None or -1 for all threads,", n_jobs, 1)
        real_number("validation_fraction", self.validation_fraction, 0, 1, or_low=True)
        return SGDSettings(
            loss=self._loss(),
            alpha=checked_alpha(self.alpha),
            max_epochs=whole_number("max_epochs", self.max_epochs, 1),
            tol=None if tol is None else real_number("tol", tol, 0, 1, or_low=True),
            learning_rate=real_number("learning_rate", self.learning_rate, 0),
            buffer_rows=whole_number("buffer_rows", self.buffer_rows, MIN_BUFFER_ROWS),
            n_jobs=n_jobs and int(n_jobs),
            predicts_exactly=self.predict_from == "exact",
            seed=seed_of(self.random_state),
        )

    def _fit_to_the_end(
        self,
        X: Data,
        y: Values,
        sample_weight: Values,
        describe_targets: DescribeTargets,
        checkpoint_path: PathLike | None,
    ) -> Self:
        settings, checkpoint = self._checked_settings(), None
        if checkpoint_path is not None:
            options = view_of(X).location.options if isinstance(X, CodeStore) else None
            learns_map = recipe_of(self.encoder).learns and not isinstance(X, CodeStore)
            checkpoint = Checkpoint(locate(checkpoint_path, options), keeps_map=learns_map)
            if checkpoint.seed is not None:
                settings = settings._replace(seed=checkpoint.seed)

        def fit_head(data: TrainingData) -> None:
            head = HeadFit(settings, data).run(checkpoint, checkpoint and self._settings())
            if settings.predicts_exactly:
                warn_if_fitted_to_rounding(data, head.weights, settings.loss, head.score)
            self._set_head(data, head._replace(statistics=None), len(data) * head.epochs)

        return self._fit(
            X,
            y,
            sample_weight,
            describe_targets=describe_targets,
            loss=settings.loss,
            head_validation=ValidationSet(settings.seed, float(self.validation_fraction)),
            fit_head=fit_head,
            checkpoint=checkpoint,
        )

    def _fit_one_epoch(
        self, X: Data, y: Values, sample_weight: Values, describe_targets: DescribeTargets
    ) -> Self:
        settings = self._checked_settings()

        def fit_head(data: TrainingData) -> None:
            before = self._head_so_far(data) if self.__sklearn_is_fitted__() else None
            epochs, history = (before.epochs + 1, before.history) if before else (1, [])
            rows_seen = self._rows_seen if before else 0
            head = HeadFit(settings, data).run_one_epoch(before, rows_seen)
            history = [*history, head.history[-1] | {"epoch": float(epochs)}]
            self._set_head(
                data, head._replace(epochs=epochs, history=history), rows_seen + len(data)
            )

        return self._fit(
            X,
            y,
            sample_weight,
            describe_targets=describe_targets,
            loss=settings.loss,
            fit_head=fit_head,
            partial=True,
        )

    def _head_so_far(self, data: TrainingData) -> FittedHead:
        assert data.targets is not None
        if data.targets.outputs != (outputs := np.size(self.intercept_)):
            raise InputError(f"The model has {outputs} targets, y has {data.targets.outputs}.")
        return FittedHead(
            weights=np.column_stack([np.atleast_2d(self.coef_), np.atleast_1d(self.intercept_)]),
            scaler=TargetScaler(self._center, self._scale),
            alpha=self.alpha_,
            epochs=self.n_iter_,
            history=self.history_,
            score=None,
            statistics=self._statistics,
        )

    def _set_head(self, data: TrainingData, head: FittedHead, rows_seen: int) -> None:
        self.alpha_, self.n_iter_, self.history_ = head.alpha, head.epochs, head.history
        self._center, self._scale = head.scaler
        self._validation_score, self._statistics = head.score, head.statistics
        self._rows_seen = rows_seen
        if isinstance(data.targets, Classes):
            self.classes_ = data.targets.labels
        flat = isinstance(data.targets, Quantities) and not data.targets.shape
        self._set_weights(head.weights[:, :-1], head.weights[:, -1], flat)


class KernelSGDClassifier(LinearClassifier, _SGDModel):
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
        The share held out until the final passes, at most 20,000 rows. None are if that would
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
        classes = partial(Classes.from_data, class_weight=self.class_weight)
        return self._fit_to_the_end(X, y, sample_weight, classes, checkpoint)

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
        if isinstance(self.class_weight, str):
            raise InputError("One batch cannot balance the classes. Give class_weight as a dict.")
        if self.__sklearn_is_fitted__():
            if classes is not None and not np.array_equal(np.unique(classes), self.classes_):
                raise InputError(f"classes must stay {self.classes_.tolist()}, got {classes!r}.")
            classes = self.classes_
        elif classes is None:
            raise InputError("classes must be passed on the first call to partial_fit.")
        known = partial(Classes.from_data, class_weight=self.class_weight, known=classes)
        return self._fit_one_epoch(X, y, sample_weight, known)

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
        return self._outputs(X, LogLoss().inverse_link)

    def _loss(self) -> Loss:
        return make_loss("classify", vars(self))


class KernelSGDRegressor(LinearRegressor, _SGDModel):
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
        The share held out until the final passes, at most 20,000 rows. None are if that would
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
        return self._fit_to_the_end(X, y, sample_weight, Quantities.from_data, checkpoint)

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
        return self._fit_one_epoch(X, y, sample_weight, Quantities.from_data)

    def _loss(self) -> Loss:
        real_number("epsilon", self.epsilon, 0)
        return make_loss("regress", vars(self))
