"""All that `qrff evaluate` says about a classifier, from one pass in bounded memory."""

from collections import Counter
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from qrff_dask import limits
from qrff_dask.aliases import Data, Facts
from qrff_dask.estimators.linear import LinearClassifier
from qrff_dask.estimators.outputs import best_places
from qrff_dask.estimators.ranking import Ranking
from qrff_dask.estimators.scoring import Matches, fold_blocks, known_places
from qrff_dask.maps.feature_map import map_of
from qrff_dask.solvers.losses import probabilities
from qrff_dask.solvers.training import Training

_MOST_TABLED_CLASSES = 10
_MOST_RANKED_CLASSES = 128
_RANKED_SCORES = 2**19  # Distinct scores that are kept, over all classes.
_LEAST_PROBABILITY = np.finfo(np.float64).eps  # As in scikit-learn's log_loss.


@dataclass(frozen=True)
class _Totals:
    """Sums over some rows. `rows` and `right` go by class, and `unseen` counts other labels.

    `confusion` is empty for many classes, and `rankings` where no ROC curve applies.
    """

    matches: Matches
    rows: np.ndarray
    right: np.ndarray
    unseen: Counter
    confusion: np.ndarray
    log_loss: float
    rankings: list[Ranking]

    def merged(self, other: Self) -> "_Totals":
        return _Totals(
            matches=self.matches.merged(other.matches),
            rows=self.rows + other.rows,
            right=self.right + other.right,
            unseen=_bounded(self.unseen + other.unseen),
            confusion=self.confusion + other.confusion,
            log_loss=self.log_loss + other.log_loss,
            rankings=[a.merged(b) for a, b in zip(self.rankings, other.rankings, strict=True)],
        )


def classifier_measures(model: LinearClassifier, X: Data) -> Facts:
    """For a table or a store with targets. A measure that does not apply is None."""
    fitted, classes = map_of(model), model.classes_
    data = Training.of(fitted, X, None, None)
    scores = model.decision_function(X if data.source.store is not None else data.source.rows)
    calibrated = hasattr(model, "predict_proba")
    tally = partial(_block_totals, classes, calibrated)
    totals = fold_blocks(tally, _Totals.merged, scores, data, target_shape=())
    facts, present = totals.matches.facts(len(data), classes), totals.rows > 0

    labels = int(present.sum()) + len(totals.unseen)
    recalls = (totals.right[present] / totals.rows[present]).sum()
    all_counted = totals.unseen.total() == facts["unseen_label_rows"]
    areas = [area for ranking in totals.rankings if (area := ranking.area()) is not None]
    names = fitted.schema.spell(classes) if fitted.schema else classes
    return {
        "rows": facts.pop("rows"),
        "accuracy": facts.pop("accuracy"),
        "baseline": float(max([totals.rows.max(), *totals.unseen.values()]) / len(data)),
        "balanced_accuracy": float(recalls / labels) if all_counted else None,
        # A label that the model never saw has no probability, and so an endless loss.
        "log_loss": totals.log_loss / len(data) if calibrated and not totals.unseen else None,
        "roc_auc": float(np.mean(areas)) if areas else None,
        **facts,
        "confusion": _table(list(map(str, names)), totals.confusion),
    }


def _table(names: list[str], confusion: np.ndarray) -> dict[str, dict[str, int]] | None:
    """By true class, and then by predicted class."""
    rows = (dict(zip(names, row, strict=True)) for row in confusion.tolist())
    return dict(zip(names, rows, strict=True)) if confusion.size else None


def _bounded(counts: Counter) -> Counter:
    return Counter(dict(counts.most_common(limits.CLASSES)))


def _block_totals(
    classes: np.ndarray, calibrated: bool, scores: np.ndarray, y: np.ndarray, _: None, first: int
) -> _Totals:
    k, scores, y = len(classes), scores.reshape(len(scores), -1), y.ravel()
    places, predicted = known_places(y, classes, first), best_places(scores)
    true, guessed = places[places >= 0], predicted[places >= 0]
    confusion, log_loss = np.empty((0, 0), int), 0.0
    if k <= _MOST_TABLED_CLASSES:
        confusion = np.bincount(true * k + guessed, minlength=k * k).reshape(k, k)
    ranked = {1: scores[:, 0]} if k == 2 else {}
    if calibrated:
        shares = probabilities(scores)
        own = np.clip(shares[places >= 0, true], _LEAST_PROBABILITY, 1 - _LEAST_PROBABILITY)
        log_loss = float(-np.log(own).sum())
        if 2 < k <= _MOST_RANKED_CLASSES:
            # Log odds keep the probabilities' order, and keep those near 1 apart.
            with np.errstate(divide="ignore"):
                ranked = dict(enumerate((np.log(shares) - np.log1p(-shares)).T))
    return _Totals(
        matches=Matches.of(places, predicted == places, y, np.ones(len(y))),
        rows=np.bincount(true, minlength=k),
        right=np.bincount(true[true == guessed], minlength=k),
        unseen=_bounded(Counter(y[places < 0].tolist())),
        confusion=confusion,
        log_loss=log_loss,
        rankings=[
            Ranking.of(values, places == place, _RANKED_SCORES // len(ranked))
            for place, values in ranked.items()
        ],
    )
