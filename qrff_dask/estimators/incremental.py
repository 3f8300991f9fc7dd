"""Any estimator with `partial_fit`, fed from the shuffled stream of decoded rows."""

import copy
import inspect
from collections.abc import Callable
from functools import partial
from typing import Any, Self, TypeAlias

import numpy as np
from sklearn.base import MetaEstimatorMixin, clone, is_classifier
from sklearn.utils import Tags, get_tags
from sklearn.utils.metaestimators import available_if

from qrff_dask.aliases import Array, Data, Seed, Values
from qrff_dask.data.dataset import Dataset
from qrff_dask.data.labels import require_present
from qrff_dask.data.targets import Classes, checked_weights, mean_weight
from qrff_dask.encoders.base import Encoder
from qrff_dask.engine.events import Stage
from qrff_dask.engine.graph import Graph, share_value
from qrff_dask.engine.jobs import job
from qrff_dask.errors import InputError, whole_number
from qrff_dask.estimators.base import Predictor
from qrff_dask.maps.coder import Decoder
from qrff_dask.native.hashing import seed_of
from qrff_dask.solvers.data import TrainingData
from qrff_dask.solvers.partitions import MIN_BUFFER_ROWS, Buffer, PartitionPlan, partitioned

Wrapped: TypeAlias = Any
"""An estimator of any library, so long as it has `partial_fit`."""

_INLINE_BYTES = 2**22


def _wrapped_has(method: str) -> Callable:
    return available_if(lambda self: hasattr(getattr(self, "estimator_", self.estimator), method))


class Incremental(MetaEstimatorMixin, Predictor):
    """Train a copy of `estimator`, as `estimator_`, on shuffled batches of float64 features.

    `partial_fit` is sequential, so one worker trains at a time. An arbitrary estimator has no form
    free of pickle, so there is no `save`.

    Parameters
    ----------
    estimator : estimator
        Anything with `partial_fit`, supervised or not. If its `random_state` is None, the copy
        gets ours.
    encoder : QuantizedRFF or LearnedRFF, optional
        For raw rows, by default `QuantizedRFF()`. A store brings its own.
    epochs : int
        The passes over the rows.
    batch_size : int
        The rows of one call.
    buffer_rows : int
        How many rows are shuffled together.
    predict_from : {"exact", "codes"}
        Whether raw rows are predicted from their unquantized features or their quantized ones.
    random_state : int, Generator or None

    Attributes
    ----------
    estimator_ : estimator
        The trained copy.
    encoder_ : QuantizedRFF or LearnedRFF
    classes_ : array
        If the estimator takes them.
    n_iter_ : int

    Examples
    --------
    >>> import numpy as np, qrff_dask as qd
    >>> from sklearn.linear_model import Perceptron
    >>> X = np.random.default_rng(0).normal(size=(400, 2))
    >>> model = qd.Incremental(Perceptron(), encoder=qd.QuantizedRFF(128)).fit(X, X[:, 0] > 0)
    >>> model.predict([[1, 0], [-1, 0]]).tolist()
    [True, False]
    """

    def __init__(
        self,
        estimator: Wrapped,
        *,
        encoder: Encoder | None = None,
        epochs: int = 5,
        batch_size: int = 1024,
        buffer_rows: int = 16384,
        predict_from: str = "exact",
        random_state: Seed = 0,
    ) -> None:
        self.estimator = estimator
        self.encoder = encoder
        self.epochs = epochs
        self.batch_size = batch_size
        self.buffer_rows = buffer_rows
        self.predict_from = predict_from
        self.random_state = random_state

    @job()
    def fit(self, X: Data, y: Values = None, sample_weight: Values = None) -> Self:
        """Fit a store, a table, or rows X with any targets y."""
        if not hasattr(self.estimator, "partial_fit"):
            raise InputError(f"estimator must have partial_fit, and {self.estimator!r} has not.")
        epochs, seed = whole_number("epochs", self.epochs, 1), seed_of(self.random_state)
        height = whole_number("batch_size", self.batch_size, 1)
        buffer_rows = max(height, whole_number("buffer_rows", self.buffer_rows, MIN_BUFFER_ROWS))
        estimator, options = clone(self.estimator, safe=False), {}
        if getattr(estimator, "random_state", 0) is None:
            estimator.random_state = seed % 2**32
        takes = inspect.signature(estimator.partial_fit).parameters

        def prepare_targets(data: Dataset) -> None:
            """Check the weights and find any classes. The estimator is given y as it came."""
            if "classes" not in takes:
                mean_weight(data)
                return
            balanced = getattr(estimator, "class_weight", None) == "balanced"
            classes = Classes.from_data(data, "balanced" if balanced else None)
            options["classes"] = self.classes_ = classes.labels
            if classes.class_weights is not None:  # partial_fit cannot balance a single batch.
                labels = classes.labels.tolist()
                estimator.class_weight = dict(zip(labels, classes.class_weights, strict=True))

        def fit_head(data: TrainingData) -> None:
            trained, decoder = estimator, share_value(data.source.decoder)
            plan = PartitionPlan.for_data(data, 1, buffer_rows)
            with partitioned(data, plan) as partitions, Stage("train", epochs * len(data)) as stage:
                for step in range(epochs * plan.draws):
                    epoch, draw = divmod(step, plan.draws)
                    graph = Graph()  # With a graph each, no buffer is loaded before its turn.
                    buffer, slot = partitions.buffer(graph, draw, seed + epoch)
                    arguments = decoder, buffer, [seed + epoch, draw], height, options
                    task = graph.add(
                        _feed, share_value(trained, _INLINE_BYTES), *arguments, slot=slot
                    )
                    ((trained, rows),) = graph.compute([task], stage)
                    stage.advance(rows, epoch=(step + 1) / plan.draws)
            self.estimator_, self.n_iter_ = trained, epochs

        needs_y = "y" in takes and takes["y"].default is inspect.Parameter.empty
        return self._fit(
            X,
            y,
            sample_weight,
            needs_y=needs_y,
            describe_targets=prepare_targets,
            fit_head=fit_head,
        )

    @_wrapped_has("predict")
    def predict(self, X: Data) -> Array:
        """Apply the estimator's `predict` to the features of X, lazily unless X is in memory."""
        return self._delegate("predict", X)

    @_wrapped_has("predict_proba")
    def predict_proba(self, X: Data) -> Array:
        """As `predict`, with the estimator's `predict_proba`."""
        return self._delegate("predict_proba", X)

    @_wrapped_has("decision_function")
    def decision_function(self, X: Data) -> Array:
        """As `predict`, with the estimator's `decision_function`."""
        return self._delegate("decision_function", X)

    @_wrapped_has("transform")
    def transform(self, X: Data) -> Array:
        """Apply the estimator's `transform` to the features of X, lazily unless X is in memory."""
        return self._delegate("transform", X)

    def _delegate(self, method: str, X: Data) -> Array:
        return self._apply(X, partial(_in_float64, getattr(self._fitted().estimator_, method)))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        if hasattr(self.estimator, "__sklearn_tags__"):
            wrapped = get_tags(self.estimator)
            if wrapped.estimator_type in ("classifier", "regressor"):
                tags.estimator_type = wrapped.estimator_type
            for name in ("target_tags", "classifier_tags", "regressor_tags"):
                setattr(tags, name, copy.deepcopy(getattr(wrapped, name)))
            if is_classifier(self.estimator):
                tags.classifier_tags.multi_label = False
        return tags


def _in_float64(method: Callable, features: np.ndarray) -> np.ndarray:
    return np.asarray(method(features.astype(np.float64)))


def _feed(
    estimator: Wrapped,
    decoder: Decoder,
    buffer: Buffer,
    seed: list[int],
    height: int,
    options: dict[str, np.ndarray],
) -> tuple[Wrapped, int]:
    estimator = copy.deepcopy(estimator)
    order = np.random.default_rng(seed).permutation(len(buffer.indices))
    for chosen in np.array_split(order, -(-len(order) // height)) if len(order) else ():
        _, y, weights, rows = buffer.rows.take(chosen)
        # In float32, scikit-learn's L2 penalty rounds away after some tens of millions of rows.
        arguments = [decoder.decode(buffer.codes[buffer.indices[chosen]]).astype(np.float64)]
        if y is not None:
            require_present(y, rows)
            arguments.append(y.astype(options["classes"].dtype).ravel() if options else y)
        extra = {} if weights is None else {"sample_weight": checked_weights(weights, rows)}
        estimator.partial_fit(*arguments, **options, **extra)
    return estimator, len(order)
