"""The arguments of `fit`, checked and brought to one form."""

import warnings
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from sklearn.exceptions import DataConversionWarning

from qrff_dask.aliases import Data, Values
from qrff_dask.data.dataset import Dataset, take_data, with_companions
from qrff_dask.data.labels import label_totals, places_among
from qrff_dask.data.supervision import (
    NO_WEIGHT,
    checked_weights,
    require_classes,
    require_one_label,
)
from qrff_dask.encoders.base import Encoder
from qrff_dask.encoders.choice import recipe_of
from qrff_dask.engine.events import Stage
from qrff_dask.engine.graph import Graph
from qrff_dask.engine.rows import Rows
from qrff_dask.errors import InputError, real_number
from qrff_dask.maps.feature_map import FeatureMap, map_of
from qrff_dask.passes.features import Source
from qrff_dask.solvers.responses import Classes, Quantities
from qrff_dask.store.handle import CodeStore, view_of

ClassWeight: TypeAlias = dict[Any, float] | str | None

_BLOCK_ROWS = 2**20


@dataclass(frozen=True)
class Training:
    """Counted rows. `labels` are y's distinct values, where they are known without a pass."""

    source: Source
    y: Rows | None
    weights: Rows | None
    labels: Values = None
    stored_y: bool = False

    @classmethod
    def of(
        cls,
        encoder: Encoder | FeatureMap | None,
        X: Data,
        y: Values,
        sample_weight: Values,
        *,
        supervised: bool = True,
        task: str | None = None,
    ) -> "Training":
        """`encoder` is a feature map or an encoder, which is fitted here unless it is already.

        A store brings its own. `task` is "classify" or "regress", for an encoder that learns.
        """
        recipe = None if isinstance(encoder, FeatureMap) else recipe_of(encoder)
        fitted = recipe.fitted if recipe else encoder
        learns = bool(recipe and recipe.learns)
        y = y if supervised or learns else None
        store, stored_y = None, supervised and y is None and isinstance(X, CodeStore)
        if isinstance(X, CodeStore):
            asked = recipe if encoder is not None and not fitted else None
            if asked and (difference := asked.difference(map_of(X))):
                raise InputError(
                    f"{X.path} was made by a different encoder: {difference}. A store brings its "
                    "own, so leave out encoder=."
                )
            fitted, store = fitted or map_of(X), view_of(X)
            data = Dataset(Source.of(X, fitted).rows, labels=store.labels if stored_y else None)
            data = with_companions(data, store.rows("targets") if stored_y else y, sample_weight)
        else:
            layout = fitted.layout if isinstance(fitted, FeatureMap) else None
            data = take_data(X, y, sample_weight, layout=layout, own_targets=supervised or learns)
        if supervised and data.y is None:
            raise InputError("This estimator requires y to be passed, but the target y is None.")
        if not fitted:
            assert recipe
            fitted = recipe.for_task(task).fit([data])
        y = data.y if supervised else None
        return cls(Source(fitted, data.X, store), y, data.weights, data.labels, stored_y)

    def __len__(self) -> int:
        return len(self.source.rows)

    @property
    def target_shape(self) -> tuple[int, ...]:
        return self.y.tail if self.y else ()

    def classes(self, class_weight: ClassWeight, known: Values = None) -> tuple[Classes, float]:
        """The classes, `known` or found in y, and the mean weight of a row."""
        assert self.y is not None
        require_one_label(self.y)
        if self.y.tail:
            message = "A column-vector y was passed when a 1d array was expected. Use y.ravel()."
            warnings.warn(message, DataConversionWarning, stacklevel=4)
        known = self.labels if known is None else known
        totals = None
        if known is None or class_weight is not None:
            totals = label_totals(self.y, self.weights)
            known = totals.index if known is None else known
        found = sorted(set(np.asarray(known).tolist()))
        labels = np.array(found)
        if {labels.dtype.kind, self.y.dtype.kind} <= set("biuf"):
            like_y = labels.astype(self.y.dtype)
            labels = like_y if np.array_equal(like_y, labels) else labels
        require_classes(found)
        if totals is None or class_weight is None:
            return Classes(labels), self.mean_weight()
        places = places_among(totals.index.to_numpy(), labels)
        sums = np.bincount(places[places >= 0], totals.to_numpy()[places >= 0], len(labels))
        weights = _class_weights(class_weight, labels, sums)
        if not sums @ weights > 0:
            raise InputError(NO_WEIGHT)
        return Classes(labels, weights), float(sums @ weights) / len(self)

    def quantities(self) -> Quantities:
        return Quantities(int(np.prod(self.target_shape)))

    def mean_weight(self) -> float:
        if self.weights is None:
            return 1.0
        graph = Graph(self.weights.graph)
        sums = [
            graph.add(_total, b.data, b.first, count=b.size)
            for b in self.weights.blocks(_BLOCK_ROWS)
        ]
        with Stage("sum weights", len(self)) as stage:
            total = sum(graph.compute(sums, stage))
        if not total:
            raise InputError(NO_WEIGHT)
        return total / len(self)


def _total(weights: np.ndarray, first_row: int) -> float:
    return float(np.sum(checked_weights(weights, first_row)))  # type: ignore[arg-type]


def _class_weights(class_weight: ClassWeight, labels: np.ndarray, sums: np.ndarray) -> np.ndarray:
    if isinstance(class_weight, str) and class_weight == "balanced":
        return sums.sum() / np.count_nonzero(sums) / np.where(sums > 0, sums, np.inf)
    if not isinstance(class_weight, dict):
        raise InputError(f"class_weight must be 'balanced', a dict or None, got {class_weight!r}.")
    keys = np.fromiter(class_weight, object)
    named = dict(zip(places_among(keys, labels).tolist(), class_weight.values(), strict=True))
    if -1 in named and len(named) <= len(labels):
        unknown = keys[places_among(keys, labels) < 0].tolist()
        raise InputError(f"class_weight names {sorted(unknown, key=str)}, which are not in y.")
    weights = [named.get(place, 1) for place in range(len(labels))]
    return np.array([real_number("each class_weight", w, 0, or_low=True) for w in weights])
