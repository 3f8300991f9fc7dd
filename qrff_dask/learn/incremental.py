"""Any estimator with `partial_fit`, fed from the shuffled stream of decoded rows."""

import copy
import inspect
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.base import MetaEstimatorMixin, clone, is_classifier
from sklearn.utils import get_tags
from sklearn.utils.metaestimators import available_if

from qrff_dask.coding.coder import Decoder
from qrff_dask.coding.hashing import seed_of
from qrff_dask.encoders.base import Encoder
from qrff_dask.engine.events import Stage, job
from qrff_dask.engine.graph import Graph
from qrff_dask.engine.scheduler import share
from qrff_dask.errors import InputError, whole_number
from qrff_dask.labels import require_present
from qrff_dask.learn.base import Predictor
from qrff_dask.learn.goals import checked_weights
from qrff_dask.learn.sgd.descent import Lanes
from qrff_dask.learn.sgd.shuffling import Pool
from qrff_dask.store.activity import publishing


def _wrapped_has(method: str) -> Any:
    return available_if(lambda self: hasattr(getattr(self, "estimator_", self.estimator), method))


class Incremental(MetaEstimatorMixin, Predictor):
    """Train a copy of `estimator`, as `estimator_`, on shuffled batches of float64 features.

    `partial_fit` is sequential, so one worker trains at a time. An arbitrary estimator has no form
    free of pickle, so there is no `save`.

    Parameters
    ----------
    estimator : anything with `partial_fit`, supervised or not. If its `random_state` is None,
        the copy gets ours.
    epochs : the passes over the rows.
    batch_size : the rows of one call.
    encoder, buffer_rows, predict_from, random_state : as in `KernelSGDClassifier`.
    """

    def __init__(
        self,
        estimator: Any,
        *,
        encoder: Encoder | None = None,
        epochs: int = 5,
        batch_size: int = 1024,
        buffer_rows: int = 16384,
        predict_from: str = "exact",
        random_state: Any = 0,
    ) -> None:
        self.estimator = estimator
        self.encoder = encoder
        self.epochs = epochs
        self.batch_size = batch_size
        self.buffer_rows = buffer_rows
        self.predict_from = predict_from
        self.random_state = random_state

    @job()
    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit a store, a table, or rows X with any targets y."""
        if not hasattr(self.estimator, "partial_fit"):
            raise InputError(f"estimator must have partial_fit, and {self.estimator!r} has not.")
        epochs, seed = whole_number("epochs", self.epochs, 1), seed_of(self.random_state)
        height = whole_number("batch_size", self.batch_size, 1)
        buffer_rows = max(height, whole_number("buffer_rows", self.buffer_rows, 256))
        estimator, options = clone(self.estimator, safe=False), {}
        if getattr(estimator, "random_state", 0) is None:
            estimator.random_state = seed % 2**32
        takes = inspect.signature(estimator.partial_fit).parameters
        needs_y = "y" in takes and takes["y"].default is inspect.Parameter.empty
        data = self._training(X, y, sample_weight, supervised=needs_y)
        if "classes" in takes:
            balanced = getattr(estimator, "class_weight", None) == "balanced"
            goal, _ = data.classes("balanced" if balanced else None)
            options["classes"] = self.classes_ = goal.labels
            if goal.weights is not None:  # partial_fit refuses to balance, as it sees only a batch.
                estimator.class_weight = dict(zip(goal.labels.tolist(), goal.weights, strict=True))
        data.mean_weight()

        with publishing(data.source.location):
            lanes, decoder = Lanes(data, 1, buffer_rows), share(data.source.decoder)
            with Stage("train", epochs * len(data)) as stage:
                for step in range(epochs * lanes.turns):
                    epoch, turn = divmod(step, lanes.turns)
                    # One task a round, so that no buffer is loaded before its time.
                    graph, drawn = Graph(), (lanes.pools[0], turn, lanes.turns, seed + epoch)
                    task = graph.add(
                        _feed, share(estimator, 2**22), decoder, *drawn, height, options
                    )
                    ((estimator, rows),) = graph.compute([task], stage)
                    stage.advance(rows, epoch=(step + 1) / lanes.turns)
        self.estimator_, self.n_iter_ = estimator, epochs
        return self._finish(data.source.map)

    @_wrapped_has("predict")
    def predict(self, X: Any) -> Any:
        return self._delegate("predict", X)

    @_wrapped_has("predict_proba")
    def predict_proba(self, X: Any) -> Any:
        return self._delegate("predict_proba", X)

    @_wrapped_has("decision_function")
    def decision_function(self, X: Any) -> Any:
        return self._delegate("decision_function", X)

    @_wrapped_has("transform")
    def transform(self, X: Any) -> Any:
        return self._delegate("transform", X)

    def _delegate(self, method: str, X: Any) -> Any:
        return self._apply(X, partial(_in_float64, getattr(self._fitted().estimator_, method)))

    def __sklearn_tags__(self) -> Any:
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
    estimator: Any,
    decoder: Decoder,
    pool: Pool,
    turn: int,
    turns: int,
    seed: int,
    height: int,
    options: dict[str, Any],
) -> tuple[Any, int]:
    estimator, buffer = copy.deepcopy(estimator), pool.draw(0, 1, turn, turns, seed)
    order = np.random.default_rng([seed, turn]).permutation(len(buffer.rows))
    for chosen in np.array_split(order, -(-len(order) // height)) if len(order) else ():
        codes, y, weights, rows = buffer.take(chosen)
        # In float32, scikit-learn's L2 penalty rounds away after some tens of millions of rows.
        arguments = [decoder.decode(codes).astype(np.float64)]
        if y is not None:
            require_present(y, rows)
            arguments.append(y.astype(options["classes"].dtype).ravel() if options else y)
        extra = {} if weights is None else {"sample_weight": checked_weights(weights, rows)}
        estimator.partial_fit(*arguments, **options, **extra)
    return estimator, len(order)
