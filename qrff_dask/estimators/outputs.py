"""Predicting with a linear model's weights. A saved model does so without scikit-learn."""

from functools import partial
from typing import Self

import numpy as np

from qrff_dask.aliases import Array, Data
from qrff_dask.data.labels import restored_classes
from qrff_dask.errors import one_of
from qrff_dask.maps.feature_map import FeatureMap, HoldsMap
from qrff_dask.maps.readout import RowReadout
from qrff_dask.maps.saving import State, saved_array
from qrff_dask.passes.features import Source, TileFunction
from qrff_dask.solvers.losses import probabilities
from qrff_dask.store.format.documents import trusting
from qrff_dask.store.location import Location
from qrff_dask.store.models import load_groups

_PREDICTING = ("KernelSGDClassifier", "KernelSGDRegressor", "KernelRidge", "KernelRidgeClassifier")


def predicts_exactly(predict_from: object) -> bool:
    """Whether raw rows are predicted from their exact features, and not from their codes."""
    return one_of("predict_from", predict_from, ("exact", "codes")) == "exact"


def saved_weights(state: State, n_components: int) -> tuple[np.ndarray, np.ndarray]:
    """(outputs, components) and (outputs,)."""
    outputs = len(state["intercept"])
    coef = saved_array(state, "coef", np.float64, outputs, n_components)
    return coef, saved_array(state, "intercept", np.float64, outputs)


def best_places(scores: np.ndarray) -> np.ndarray:
    """The number of each row's class, from (rows, outputs)."""
    return (scores[:, 0] > 0).astype(int) if scores.shape[1] == 1 else scores.argmax(axis=1)


def best_classes(classes: np.ndarray, scores: np.ndarray) -> np.ndarray:
    return classes[best_places(scores)]


def drop_single_axis(outputs: np.ndarray) -> np.ndarray:
    return outputs[:, 0] if outputs.shape[1] == 1 else outputs


class SavedPredictor(HoldsMap):
    """As much of a saved classifier or regressor as predicting needs.

    `kind` is the name of its class, and `classes` is None for a regressor.
    """

    def __init__(self, kind: str, fitted: FeatureMap, state: State) -> None:
        coef, intercept = saved_weights(state, fitted.coder.n_components)
        exact = predicts_exactly(state["settings"]["predict_from"])
        self.kind, self._map, self._flat = kind, fitted, state["flat"]
        self.classes = restored_classes(state) if "classes" in state else None
        self.has_probabilities = state["settings"].get("loss") == "log_loss"
        self._readout = RowReadout(coef=coef, intercept=intercept, coder=fitted.coder, exact=exact)

    @classmethod
    def at(cls, location: Location) -> Self | None:
        """None if what is saved there does not predict."""
        kind, groups = load_groups(location)
        if kind not in _PREDICTING:
            return None
        with trusting(location, "The model"):
            return cls(kind, FeatureMap.from_state(groups["encoder"]), groups["fit"])

    def predict(self, X: Data) -> Array:
        if self.classes is not None:
            return self._outputs(X, partial(best_classes, self.classes))
        return self._outputs(X, drop_single_axis if self._flat else np.asarray)

    def probabilities(self, X: Data) -> Array:
        return self._outputs(X, probabilities)

    def _outputs(self, X: Data, then: TileFunction) -> Array:
        return Source.of(X, self._map).read_out("predict", self._readout, then)
