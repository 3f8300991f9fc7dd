"""Predicting from a saved model without importing scikit-learn."""

from functools import partial
from typing import Self

import numpy as np

from qrff_dask.aliases import Array, Data
from qrff_dask.data.labels import restored_classes
from qrff_dask.errors import one_of
from qrff_dask.losses import LogLoss, Loss, make_loss
from qrff_dask.maps.feature_map import FeatureMap, HoldsMap
from qrff_dask.maps.readout import RowReadout
from qrff_dask.maps.saving import State, saved_array
from qrff_dask.passes.features import Source, TileFunction
from qrff_dask.store.format.documents import reporting_damage
from qrff_dask.store.location import Location
from qrff_dask.store.models import load_groups

PREDICTORS = ("KernelSGDClassifier", "KernelSGDRegressor", "KernelRidge", "KernelRidgeClassifier")


def predicts_exactly(predict_from: object) -> bool:
    """Return whether raw rows are predicted from their exact features, and not from their codes."""
    return one_of("predict_from", predict_from, ("exact", "codes")) == "exact"


def saved_weights(state: State, n_components: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the coefficients (outputs, components) and the intercepts (outputs,)."""
    outputs = len(state["intercept"])
    coef = saved_array(state, "coef", np.float64, outputs, n_components)
    return coef, saved_array(state, "intercept", np.float64, outputs)


def predicted_indices(scores: np.ndarray) -> np.ndarray:
    """Return the index of each row's class, from its scores (rows, outputs)."""
    return (scores[:, 0] > 0).astype(int) if scores.shape[1] == 1 else scores.argmax(axis=1)


def predicted_classes(classes: np.ndarray, scores: np.ndarray) -> np.ndarray:
    return classes[predicted_indices(scores)]


def predicted_quantities(loss: Loss, flat: bool, scores: np.ndarray) -> np.ndarray:
    """Return a regressor's predictions. They are `flat` if the y of its fit had one dimension."""
    return loss.inverse_link(scores)[:, 0] if flat else loss.inverse_link(scores)


class SavedPredictor(HoldsMap):
    """The part of a saved classifier or regressor that `qrff predict` needs.

    `kind` is the name of its class, and `classes` is None for a regressor.
    """

    def __init__(self, kind: str, fitted: FeatureMap, state: State) -> None:
        coef, intercept = saved_weights(state, fitted.coder.n_components)
        exact = predicts_exactly(state["settings"]["predict_from"])
        self.kind, self._map, self._flat = kind, fitted, state["flat"]
        self.classes = restored_classes(state) if "classes" in state else None
        self.has_probabilities = state["settings"].get("loss") == "log_loss"
        self._settings = state["settings"]
        self._readout = RowReadout(coef=coef, intercept=intercept, coder=fitted.coder, exact=exact)

    @classmethod
    def at(cls, location: Location) -> Self | None:
        """Load the model, or return None if what is saved there does not predict."""
        kind, groups = load_groups(location)
        if kind not in PREDICTORS:
            return None
        with reporting_damage(location, "The model"):
            return cls(kind, FeatureMap.from_state(groups["encoder"]), groups["fit"])

    def predict(self, X: Data) -> Array:
        if self.classes is not None:
            return self._outputs(X, partial(predicted_classes, self.classes))
        loss = make_loss("regress", self._settings)
        return self._outputs(X, partial(predicted_quantities, loss, self._flat))

    def probabilities(self, X: Data) -> Array:
        return self._outputs(X, LogLoss().inverse_link)

    def _outputs(self, X: Data, then: TileFunction) -> Array:
        return Source.of(X, self._map).read_out("predict", self._readout, then)
