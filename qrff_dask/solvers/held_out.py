"""What a fit found on the rows that it held out."""

from typing import NamedTuple

import numpy as np

from qrff_dask.maps.feature_map import FeatureMap, held_out
from qrff_dask.solvers.training import Training

MOST_HELD_OUT = 20_000
_FEWEST_ROWS = 20
_TRUSTED, _MOST_DISCOUNT = 0.5, 0.9


class HeldOutScore(NamedTuple):
    """`metric` is "accuracy" or "rmse". `baseline` is that of the best constant.

    Both are from the rows' codes, before any closing passes that train on these rows too.
    """

    metric: str
    score: float
    baseline: float


class Validated:
    """An estimator whose fit may leave a `HeldOutScore`. It is not saved."""

    _held_out: HeldOutScore | None = None


def held_out_score(model: object) -> HeldOutScore | None:
    """None if the fit held out no rows."""
    if not isinstance(model, Validated):
        return None
    return model._held_out  # noqa: SLF001  (this is the accessor)


class Holdout(NamedTuple):
    """A seeded `share` of the row numbers. The input's row 0 has the number `first`."""

    seed: int
    share: float
    first: int = 0

    def mask(self, rows: np.ndarray) -> np.ndarray:
        return held_out(rows + self.first, self.seed, self.share)


def learning_holdout(data: Training) -> Holdout | None:
    """The rows that did not shape a learned map, if enough of them are here to judge a fit."""
    head, store = data.source.map.head, data.source.store
    if head is None or head.share * len(data) < _FEWEST_ROWS:
        return None
    share = min(head.share, MOST_HELD_OUT / len(data))  # A smaller share is a subset.
    return Holdout(head.seed, share, first=store.span.start if store else 0)


def component_noise(fitted: FeatureMap) -> float:
    """The variance that quantizing adds to a decoded component."""
    return fitted.quantizer.noise * fitted.coder.gain**2 / fitted.coder.n_components


def without_noise(error: np.ndarray | float, due_to_noise: np.ndarray | float) -> np.ndarray:
    """A squared error from exact features, given that from codes.

    Judged on codes alone, large weights would look worse than they predict. Only a part is taken
    off, since the rest is uncertain and too weak a penalty is the costlier mistake.
    """
    return error - np.minimum(_TRUSTED * due_to_noise, _MOST_DISCOUNT * error)
