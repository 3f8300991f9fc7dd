"""What all estimators share: the order of a fit, an encoder, a score and a description."""

from collections.abc import Callable
from dataclasses import replace
from typing import Self

import numpy as np
from sklearn.base import is_classifier, is_regressor
from sklearn.utils import Tags, get_tags

from qrff_dask.aliases import Array, Data, Description, Values
from qrff_dask.data.dataset import Dataset
from qrff_dask.data.labels import plain_labels
from qrff_dask.data.targets import Targets
from qrff_dask.data.validation import ValidationScore, ValidationSet
from qrff_dask.encoders.base import Encoder, MapEstimator, Recipe, with_default_part
from qrff_dask.encoders.choice import encoder_for, recipe_of
from qrff_dask.encoders.quantized import QuantizedRFF
from qrff_dask.engine.jobs import job
from qrff_dask.errors import InputError, warn
from qrff_dask.estimators.metrics import score_model, unseen_labels_warning
from qrff_dask.estimators.saved import predicts_exactly
from qrff_dask.losses import Loss
from qrff_dask.maps.feature_map import FeatureMap, map_of
from qrff_dask.passes.features import Source, TileFunction, read_input, require_y
from qrff_dask.solvers.checkpoint import Checkpoint
from qrff_dask.solvers.data import TrainingData
from qrff_dask.store.handle import CodeStore
from qrff_dask.store.read.summary import summarize_encoder

# Fewer validation rows than this cannot tell progress from chance. Those of a learned map are the
# only rows that can judge its head fairly, so fewer of them are accepted.
_MIN_VALIDATION_ROWS = 100
_MIN_MAP_VALIDATION_ROWS = 20


class KernelEstimator(MapEstimator):
    """An estimator that is a head on a feature map. `encoder_` is the caller's copy of the map."""

    encoder: Encoder | None
    predict_from: str
    _validation_score: ValidationScore | None = None

    def _fit(
        self,
        X: Data,
        y: Values,
        sample_weight: Values,
        *,
        fit_head: Callable[[TrainingData], None],
        describe_targets: Callable[[Dataset], Targets | None] | None = None,
        needs_y: bool = True,
        loss: Loss | None = None,
        head_validation: ValidationSet = ValidationSet(),  # noqa: B008  (it is immutable)
        checkpoint: Checkpoint | None = None,
        partial: bool = False,
    ) -> Self:
        """Run a whole fit. Every estimator's `fit` and `partial_fit` ends here.

        Parameters
        ----------
        fit_head
            Trains the estimator's own part on the encoded rows, and sets its attributes.
        describe_targets
            Finds the classes, or the shape of the quantities, that y holds.
        loss
            The head's loss, by default the task's usual. A map is learned on its `for_map`.
        head_validation
            The rows that the head would hold out, unless a learned map brings its own.
        checkpoint
            Its map is used if that was learned from these rows. Otherwise learning saves there.
        partial
            Whether to keep the map of the fit so far.
        """
        predicts_exactly(self.predict_from)
        recipe, earlier_map = (
            recipe_of(self.encoder).saving_to(checkpoint),
            checkpoint and checkpoint.map,
        )
        feature_map = self._existing_map(X, recipe, partial)

        # 1. Read the input. Nothing large is loaded: tasks will read the rows that they need.
        reads_y = needs_y or (feature_map is None and recipe.learns)
        y = y if reads_y else None
        data, store = read_input(X, y, sample_weight, feature_map, needs_y=reads_y)
        if needs_y:
            require_y(data)
        targets = describe_targets(data) if describe_targets else None
        task = "classify" if is_classifier(self) else "regress" if is_regressor(self) else None
        if feature_map is None and earlier_map and recipe.has_learned(earlier_map, data, task):
            feature_map = earlier_map

        # 2. Choose the validation rows. A learned map keeps its own, and a random map needs none.
        validation = feature_map.validation if feature_map else recipe.choose_validation(data)

        # 3. Fit the map, unless the encoder, the store or a checkpoint has brought one.
        if feature_map is None:
            feature_map = recipe.fit_supervised(data, validation, task, loss)

        # 4. Encode the rows, lazily: a solver's tasks ask `source` for the codes of their blocks.
        rows = data.X if store is not None else feature_map.layout.rows_of(data)
        source = Source(feature_map, rows, store)

        # 5. Fit the head. If the map was learned, every row but its validation rows has shaped it.
        n, offset = len(data.X), 0 if store is None else store.span.start
        validation = replace(validation, offset=offset).sized_for(n, _MIN_MAP_VALIDATION_ROWS)
        learned_map = feature_map.head is not None and bool(validation)
        if not learned_map:
            validation = head_validation.sized_for(n, _MIN_VALIDATION_ROWS)
        fit_head(
            TrainingData(
                source=source,
                y=data.y if needs_y else None,
                weights=data.weights,
                y_in_store=store is not None and needs_y and y is None,
                targets=targets,
                validation=validation,
                learned_map=learned_map,
            )
        )
        return self._set_map(feature_map)

    def _existing_map(self, X: Data, recipe: Recipe, partial: bool) -> FeatureMap | None:
        """Return the map of the fit so far, of a fitted encoder or of a store, if there is one."""
        if partial and self.__sklearn_is_fitted__():
            return self._map
        if recipe.fitted:
            return recipe.fitted
        if isinstance(X, CodeStore):
            if self.encoder is not None and (difference := recipe.difference(map_of(X))):
                raise InputError(
                    f"{X.path} was made by a different encoder: {difference}. A store brings its "
                    "own, so leave out encoder=."
                )
            return map_of(X)
        if partial and recipe.learns:
            warn(
                "partial_fit learns the encoder from its first batch alone. Unless that stands "
                "for all the rows, fit the encoder beforehand: encoder=LearnedRFF().fit(X, y)."
            )
        return None

    def _set_map(self, feature_map: FeatureMap) -> Self:
        self._map, self.encoder_ = feature_map, encoder_for(feature_map, self.encoder)
        self._set_input_attributes()
        return self

    def set_params(self, **params: object) -> Self:
        """Change parameters, those of the encoder too. They take effect at the next fit."""
        return super().set_params(**with_default_part(self, params, "encoder", QuantizedRFF))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        if isinstance(self.encoder, Encoder):
            tags.input_tags.allow_nan = get_tags(self.encoder).input_tags.allow_nan
        return tags

    def _fitted(self) -> Self:
        """Return the estimator, or raise the error that says to fit it first."""
        map_of(self)
        return self

    def _apply(self, X: Data, function: TileFunction) -> Array:
        """Apply `function` to the features of X, lazily unless X is in memory."""
        source = Source.of(X, self._map)
        example = function(np.zeros((1, source.decoder.n_components), np.float32))
        factor = self._map.coder.gain if predicts_exactly(self.predict_from) else None
        return source.apply("predict", function, example.shape[1:], example.dtype, factor)

    def _description(self) -> Description:
        schema = self._map.schema
        return {
            "model": type(self).__name__,
            "columns": self.n_features_in_,
            "target": schema and schema.target,
            "classes": plain_labels(self.classes_.tolist()) if hasattr(self, "classes_") else None,
            **summarize_encoder(dict(self._map.state)),
            "alpha": getattr(self, "alpha_", None),
            "epochs": getattr(self, "n_iter_", None),
        }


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
        scores = score_model(self, X, y, sample_weight)
        if warning := unseen_labels_warning(scores):
            warn(warning)
        return scores["accuracy" if is_classifier(self) else "r2"]
