"""Models that are linear in the features: prediction, saving and loading."""

from functools import partial
from typing import ClassVar, Self
from weakref import WeakKeyDictionary

import numpy as np
from sklearn.base import ClassifierMixin, RegressorMixin, clone
from sklearn.utils import Tags

from qrff_dask.aliases import Array, Data, Json
from qrff_dask.data.labels import restored_classes, saved_classes
from qrff_dask.encoders.choice import encoder_for
from qrff_dask.errors import one_of, real_number
from qrff_dask.estimators.base import KernelEstimator, Predictor
from qrff_dask.estimators.saved import (
    predicted_classes,
    predicted_quantities,
    predicts_exactly,
    saved_weights,
)
from qrff_dask.losses import Loss, SquaredError, make_loss
from qrff_dask.maps.feature_map import LEARNED, FeatureMap, map_of
from qrff_dask.maps.readout import RowReadout
from qrff_dask.maps.saving import State
from qrff_dask.passes.features import Source, TileFunction
from qrff_dask.store.models import Saveable

# These are kept apart, so that predicting changes neither a model's attributes nor its pickle.
_READOUTS: WeakKeyDictionary["LinearModel", tuple[tuple, RowReadout]] = WeakKeyDictionary()


class LinearModel(Saveable, KernelEstimator):
    """A model whose scores are features @ coef_.T + intercept_."""

    coef_: np.ndarray
    intercept_: np.ndarray
    _also_saved: ClassVar[tuple[str, ...]] = ()

    def _set_weights(self, coef: np.ndarray, intercept: np.ndarray, flat: bool = False) -> None:
        """Take arrays (outputs, p) and (outputs,). `flat` drops the axis of a single output."""
        coef = np.ascontiguousarray(coef, np.float64)
        self.coef_, self.intercept_ = (coef[0], intercept[0]) if flat else (coef, intercept)

    def _outputs(self, X: Data, then: TileFunction = np.asarray) -> Array:
        """Apply `then` to the scores (rows, outputs) of X, lazily unless X is in memory."""
        source = Source.of(X, map_of(self))
        return source.read_out("predict", self._readout(), then)

    def _readout(self) -> RowReadout:
        """Return the weights prepared for prediction, anew if a fit or the caller changed them."""
        coef, intercept = np.asarray(self.coef_, float), np.asarray(self.intercept_, float)
        exact = predicts_exactly(self.predict_from)
        made_from = self._map, exact, coef.tobytes(), intercept.tobytes()
        kept = _READOUTS.get(self)
        if kept is None or kept[0] != made_from:
            readout = RowReadout(
                coef=np.array(coef, ndmin=2),
                intercept=np.array(intercept, ndmin=1),
                coder=self._map.coder,
                exact=exact,
            )
            kept = _READOUTS[self] = made_from, readout
        return kept[1]

    def _settings(self) -> dict[str, Json]:
        """Return the parameters other than the encoder, as JSON values."""
        settings = {
            name: value.item() if isinstance(value, np.generic) else value
            for name, value in self.get_params(deep=False).items()
            if name != "encoder"
        }
        if isinstance(weights := settings.get("class_weight"), dict):
            settings["class_weight"] = [
                [np.asarray(k).item(), float(w)] for k, w in weights.items()
            ]
        if not isinstance(settings.get("random_state", 0), int):
            settings["random_state"] = None
        return settings

    def _saved(self) -> State:
        state = {
            "settings": self._settings(),
            "coef": np.atleast_2d(self.coef_),
            "intercept": np.atleast_1d(self.intercept_),
            "flat": self.coef_.ndim == 1,
            **{name.strip("_"): getattr(self, name) for name in self._also_saved},
        }
        if hasattr(self, "classes_"):
            state |= saved_classes(self.classes_)
        return state

    @classmethod
    def _restored(cls, fitted: FeatureMap, state: State) -> Self:
        settings = dict(state["settings"])
        if isinstance(settings.get("class_weight"), list):
            settings["class_weight"] = dict(settings["class_weight"])
        encoder = encoder_for(fitted)
        # A learned map suits only its own target, so a new fit must learn another.
        model = cls(encoder=clone(encoder) if fitted.kind == LEARNED else encoder, **settings)
        return model._restore(fitted, state)

    def _restore(self, fitted: FeatureMap, state: State) -> Self:
        self._set_weights(*saved_weights(state, fitted.coder.n_components), state["flat"])
        for name in self._also_saved:
            setattr(self, name, state[name.strip("_")])
        if "classes" in state:
            self.classes_ = restored_classes(state)
        return self._set_map(fitted)


class LinearClassifier(Predictor, ClassifierMixin, LinearModel):
    def decision_function(self, X: Data) -> Array:
        """Compute each class's score.

        Parameters
        ----------
        X : array, frame, table or store

        Returns
        -------
        scores : float64 array of shape (rows, classes)
            With two classes (rows,), positive for the second. Lazy unless X is in memory.
        """
        return self._outputs(X, _drop_single_axis)

    def predict(self, X: Data) -> Array:
        """Predict the class of each row.

        Parameters
        ----------
        X : array, frame, table or store

        Returns
        -------
        labels : array of shape (rows,)
            Lazy unless X is in memory.
        """
        return self._outputs(X, partial(predicted_classes, self._fitted().classes_))


class LinearRegressor(Predictor, RegressorMixin, LinearModel):
    _fitted_loss: Loss = SquaredError()  # It gives the link, whatever `loss` is set to later.

    def predict(self, X: Data) -> Array:
        """Predict the targets of each row.

        Parameters
        ----------
        X : array, frame, table or store

        Returns
        -------
        y : float64 array of shape (rows,) or (rows, targets)
            Shaped like the y that was fitted. Lazy unless X is in memory.
        """
        flat = self._fitted().coef_.ndim == 1
        return self._outputs(X, partial(predicted_quantities, self._fitted_loss, flat))

    def _set_map(self, feature_map: FeatureMap) -> Self:
        self._fitted_loss = make_loss("regress", self.get_params(deep=False))
        return super()._set_map(feature_map)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags


def checked_alpha(alpha: object) -> float | None:
    """Return the penalty, or None for "auto"."""
    if isinstance(alpha, str):
        one_of("alpha, if not a number,", alpha, ("auto",))
        return None
    return real_number("alpha", alpha, 0, or_low=True)


def _drop_single_axis(outputs: np.ndarray) -> np.ndarray:
    return outputs[:, 0] if outputs.shape[1] == 1 else outputs
