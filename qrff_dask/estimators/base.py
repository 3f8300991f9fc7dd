"""What all estimators share: an encoder, features to predict from, and a description."""

import warnings
from typing import Self

import numpy as np
from sklearn.base import BaseEstimator, is_classifier, is_regressor
from sklearn.utils import Tags, estimator_html_repr

from qrff_dask.aliases import Array, Data, Facts, Values
from qrff_dask.encoders.base import Encoder, set_input_attributes, with_default_part
from qrff_dask.encoders.choice import encoder_for, recipe_of
from qrff_dask.encoders.quantized import QuantizedRFF
from qrff_dask.engine.events import job
from qrff_dask.estimators.outputs import predicts_exactly
from qrff_dask.estimators.scoring import (
    classification_scores,
    plain_labels,
    regression_scores,
    unseen_text,
)
from qrff_dask.facts import facts_html
from qrff_dask.maps.feature_map import FeatureMap, HoldsMap, map_of
from qrff_dask.passes.features import Source, TileFunction
from qrff_dask.solvers.training import Training
from qrff_dask.store.format.facts import encoder_facts


class KernelEstimator(BaseEstimator, HoldsMap):
    """An estimator on the features of its map. `encoder_` is the caller's copy of that."""

    encoder: Encoder | None
    predict_from: str

    def set_params(self, **params: object) -> Self:
        """Change parameters, those of the encoder too. They take effect at the next fit."""
        return super().set_params(**with_default_part(self, params, "encoder", QuantizedRFF))

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "encoder_")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _training(
        self,
        X: Data,
        y: Values,
        sample_weight: Values,
        *,
        supervised: bool = True,
        resume: bool = False,
    ) -> Training:
        """With `resume`, an encoder that is in use stays."""
        predicts_exactly(self.predict_from)
        encoder = self._map if resume and self.__sklearn_is_fitted__() else self.encoder
        if resume and not self.__sklearn_is_fitted__() and _learns_from(X, self.encoder):
            warnings.warn(
                "partial_fit learns the encoder from its first batch alone. Unless that stands "
                "for all the rows, fit the encoder beforehand: encoder=LearnedRFF().fit(X, y).",
                stacklevel=4,
            )
        task = "classify" if is_classifier(self) else "regress" if is_regressor(self) else None
        return Training.of(encoder, X, y, sample_weight, supervised=supervised, task=task)

    def _finish(self, fitted: FeatureMap) -> Self:
        """The last step of a fit."""
        self._map, self.encoder_ = fitted, encoder_for(fitted, self.encoder)
        set_input_attributes(self, fitted.layout)
        return self

    def _fitted(self) -> Self:
        """Itself, or the error that says to fit first."""
        map_of(self)
        return self

    def _apply(self, X: Data, function: TileFunction) -> Array:
        """`function` of the features of X, lazily unless X is in memory."""
        source = Source.of(X, self._map)
        example = function(np.zeros((1, source.decoder.n_components), np.float32))
        factor = self._map.coder.gain if predicts_exactly(self.predict_from) else None
        return source.apply("predict", function, example.shape[1:], example.dtype, factor)

    def _facts(self) -> Facts:
        schema = self._map.schema
        return {
            "model": type(self).__name__,
            "columns": self.n_features_in_,
            "target": schema and schema.target,
            "classes": plain_labels(self.classes_.tolist()) if hasattr(self, "classes_") else None,
            **encoder_facts(dict(self._map.state)),
            "alpha": getattr(self, "alpha_", None),
            "epochs": getattr(self, "n_iter_", None),
        }

    def _repr_html_(self) -> str:
        if self.__sklearn_is_fitted__():
            return facts_html(type(self).__name__, self._facts())
        return estimator_html_repr(self)

    def _repr_mimebundle_(self, **_: object) -> dict[str, str]:
        return {"text/plain": repr(self), "text/html": self._repr_html_()}


def _learns_from(X: Data, encoder: Encoder | None) -> bool:
    return recipe_of(encoder).learns and not isinstance(X, HoldsMap)


class Predictor(KernelEstimator):
    """An estimator with `predict`."""

    @job()
    def score(self, X: Data, y: Values = None, sample_weight: Values = None) -> float:
        """Score the predictions, out of core.

        Parameters
        ----------
        X : array, frame, table or store
        y : array of shape (rows,) or (rows, targets), optional
            A store or a table brings its own.
        sample_weight : array of shape (rows,), optional

        Returns
        -------
        score : float
            Accuracy for a classifier, and R² for a regressor.
        """
        scores = scores_of(self, X, y, sample_weight)
        if warning := unseen_text(scores):
            warnings.warn(warning, stacklevel=3)
        return scores["accuracy" if is_classifier(self) else "r2"]


def scores_of(model: Predictor, X: Data, y: Values = None, sample_weight: Values = None) -> Facts:
    """`score` and what comes with it from the same pass."""
    data = Training.of(map_of(model), X, y, sample_weight)
    predicted = model.predict(X if data.source.store is not None else data.source.rows)
    if is_classifier(model):
        return classification_scores(predicted, data, model.classes_)
    return regression_scores(predicted, data)
