"""What all estimators share: an encoder, features to predict from, and a description."""

import warnings
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, is_classifier, is_regressor
from sklearn.utils import estimator_html_repr

from qrff_dask.encoders.base import Encoder, set_input_attributes, with_default_part
from qrff_dask.encoders.choice import encoder_for
from qrff_dask.encoders.quantized import QuantizedRFF
from qrff_dask.engine.events import job
from qrff_dask.errors import one_of
from qrff_dask.facts import facts_html
from qrff_dask.feature_map import FeatureMap, HoldsMap, NotFitted, map_of
from qrff_dask.learn.scoring import classification_scores, regression_scores
from qrff_dask.learn.training import Training
from qrff_dask.passes.features import Source
from qrff_dask.store.inspection import encoder_facts


class KernelEstimator(BaseEstimator, HoldsMap):
    """An estimator on the features of its map. `encoder_` is the caller's copy of that."""

    encoder: Encoder | None
    predict_from: str

    def set_params(self, **params: Any) -> Self:
        return super().set_params(**with_default_part(self, params, "encoder", QuantizedRFF))

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "encoder_")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _exact_factor(self) -> float | None:
        exact = one_of("predict_from", self.predict_from, ("exact", "codes")) == "exact"
        return self._map.coder.gain if exact else None

    def _training(
        self, X: Any, y: Any, sample_weight: Any, *, supervised: bool = True, resume: bool = False
    ) -> Training:
        """With `resume`, an encoder that is in use stays."""
        one_of("predict_from", self.predict_from, ("exact", "codes"))
        encoder = self._map if resume and self.__sklearn_is_fitted__() else self.encoder
        task = "classify" if is_classifier(self) else "regress" if is_regressor(self) else None
        return Training.of(encoder, X, y, sample_weight, supervised=supervised, task=task)

    def _finish(self, fitted: FeatureMap) -> Self:
        """The last step of a fit."""
        self._map, self.encoder_ = fitted, encoder_for(fitted, self.encoder)
        set_input_attributes(self, fitted.layout)
        return self

    def _fitted(self) -> Self:
        if not self.__sklearn_is_fitted__():
            raise NotFitted(f"This {type(self).__name__} is not fitted yet. Call fit first.")
        return self

    def _apply(self, X: Any, function: Callable[[np.ndarray], np.ndarray]) -> Any:
        """`function` of the features of X, lazily unless X is in memory."""
        source = Source.of(X, self._map)
        example = function(np.zeros((1, source.decoder.n_components), np.float32))
        factor = self._exact_factor()
        return source.apply("predict", function, example.shape[1:], example.dtype, factor)

    def _facts(self) -> dict[str, Any]:
        schema = self._map.schema
        return {
            "model": type(self).__name__,
            "columns": self.n_features_in_,
            "target": schema and schema.target,
            "classes": self.classes_.tolist() if hasattr(self, "classes_") else None,
            **encoder_facts(dict(self._map.state)),
            "alpha": getattr(self, "alpha_", None),
            "epochs": getattr(self, "n_iter_", None),
        }

    def _repr_html_(self) -> str:
        if self.__sklearn_is_fitted__():
            return facts_html(type(self).__name__, self._facts())
        return estimator_html_repr(self)

    def _repr_mimebundle_(self, **_: Any) -> dict[str, str]:
        return {"text/plain": repr(self), "text/html": self._repr_html_()}


class Predictor(KernelEstimator):
    """An estimator with `predict`."""

    @job()
    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Accuracy for a classifier, R² for a regressor. A store or a table brings its own y."""
        scores = self._scores(X, y, sample_weight)
        if scores.get("unseen_label_rows"):
            warnings.warn(self._unseen_text(scores), stacklevel=3)
        return scores["accuracy" if is_classifier(self) else "r2"]

    @staticmethod
    def _unseen_text(scores: dict[str, Any]) -> str:
        return (
            f"{scores['unseen_label_rows']:,} rows have labels that the model never saw, such as "
            f"{scores['unseen_labels']}. They count as wrong."
        )

    def _scores(self, X: Any, y: Any = None, sample_weight: Any = None) -> dict[str, Any]:
        data = Training.of(map_of(self), X, y, sample_weight)
        predicted = self.predict(X if data.source.store is not None else data.source.rows)
        if is_classifier(self):
            return classification_scores(predicted, data, self.classes_)
        return regression_scores(predicted, data)
