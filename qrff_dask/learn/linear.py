"""Models that are linear in the features: prediction, saving and loading."""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import ClassifierMixin, RegressorMixin

from qrff_dask import limits
from qrff_dask.coding.saving import State, saved_array
from qrff_dask.encoders.choice import encoder_for
from qrff_dask.errors import one_of, real_number
from qrff_dask.feature_map import FeatureMap
from qrff_dask.learn.base import KernelEstimator, Predictor
from qrff_dask.store.models import Saveable


class LinearModel(Saveable, KernelEstimator):
    """Outputs are features @ coef_.T + intercept_, in float64."""

    coef_: np.ndarray
    intercept_: Any
    _also_saved: ClassVar[tuple[str, ...]] = ()

    def _set_weights(self, coef: np.ndarray, intercept: np.ndarray, flat: bool = False) -> None:
        """From (outputs, p) and (outputs,). `flat` drops the axis of a single output."""
        coef = np.ascontiguousarray(coef, np.float64)
        self.coef_, self.intercept_ = (coef[0], intercept[0]) if flat else (coef, intercept)

    def _outputs(self, X: Any, then: Callable[[np.ndarray], np.ndarray] = np.asarray) -> Any:
        return self._apply(X, partial(_affine, self._fitted().coef_, self.intercept_, then))

    def _settings(self) -> dict[str, Any]:
        """The parameters other than the encoder, as JSON values."""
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
            state |= {"classes": self.classes_.tolist(), "classes_dtype": self.classes_.dtype.str}
        return state

    @classmethod
    def _restored(cls, fitted: FeatureMap, state: State) -> Self:
        settings = dict(state["settings"])
        if isinstance(settings.get("class_weight"), list):
            settings["class_weight"] = dict(settings["class_weight"])
        model, outputs = cls(encoder=encoder_for(fitted), **settings), len(state["intercept"])
        coef = saved_array(state, "coef", np.float64, outputs, fitted.coder.n_components)
        model._set_weights(
            coef, saved_array(state, "intercept", np.float64, outputs), state["flat"]
        )
        for name in cls._also_saved:
            setattr(model, name, state[name.strip("_")])
        if "classes" in state:
            limits.within("classes", len(state["classes"]), limits.CLASSES, "")
            dtype = np.dtype(state["classes_dtype"])
            model.classes_ = np.array(state["classes"], str if dtype.kind == "U" else dtype.name)
        return model._finish(fitted)


class LinearClassifier(Predictor, ClassifierMixin, LinearModel):
    def decision_function(self, X: Any) -> Any:
        """Scores (rows, classes); with two classes (rows,), positive for the second."""
        return self._outputs(X, _drop_single_axis)

    def predict(self, X: Any) -> Any:
        """The labels, (rows,). Lazy unless X is in memory."""
        return self._outputs(X, partial(_best_class, self._fitted().classes_))


class LinearRegressor(Predictor, RegressorMixin, LinearModel):
    def predict(self, X: Any) -> Any:
        """Predictions shaped like y, in float64. Lazy unless X is in memory."""
        return self._outputs(X)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags


def checked_alpha(alpha: object) -> float | None:
    """The penalty, or None for "auto"."""
    if isinstance(alpha, str):
        one_of("alpha, if not a number,", alpha, ("auto",))
        return None
    return real_number("alpha", alpha, 0, or_low=True)


def _affine(coef: np.ndarray, intercept: Any, then: Callable, features: np.ndarray) -> np.ndarray:
    return then(features @ coef.T + intercept)


def _drop_single_axis(scores: np.ndarray) -> np.ndarray:
    return scores[:, 0] if scores.shape[1] == 1 else scores


def _best_class(classes: np.ndarray, scores: np.ndarray) -> np.ndarray:
    return classes[
        (scores[:, 0] > 0).astype(int) if scores.shape[1] == 1 else scores.argmax(axis=1)
    ]
