"""`LearnedRFF`, whose frequencies and warps are fitted to a target."""

from typing import Self

import numpy as np
from sklearn.utils import Tags

from qrff_dask.aliases import Data, Description, Seed, Values
from qrff_dask.data.dataset import take_data
from qrff_dask.data.targets import TASKS
from qrff_dask.encoders.base import Encoder, Recipe
from qrff_dask.encoders.learning import LearningRecipe, importance_names
from qrff_dask.engine.jobs import job
from qrff_dask.errors import one_of, whole_number
from qrff_dask.losses import Loss
from qrff_dask.maps.feature_map import FeatureMap
from qrff_dask.maps.learned.training import MAX_COMPONENTS
from qrff_dask.maps.quantizers.public import Phase, Quantizer, quantizer_state


class LearnedRFF(Encoder):
    """Fourier features whose frequencies, and a warp of each column, are fitted to the target.

    They are learned on a bounded sample drawn from the whole input. All rows are then quantized
    and packed as by `QuantizedRFF`, and take the same kinds of input. The kernel ignores whatever
    does not predict the target. On up to 2,500 rows, fixed features are kept unless the learned
    ones clearly beat them on held-out rows.

    Parameters
    ----------
    n_components : int or "auto", default="auto"
        The width of a decoded row. "auto" starts at 512, or lower if a component sums over four
        cosines, and doubles at most twice while there are rows enough and held-out rows gain.
        `Phase` makes pairs, so it rounds an odd width up.
    quantizer : Quantizer, optional
        By default `Phase(4)`, at 2 bits a component.
    task : {"classify", "regress"}, optional
        By default that of the estimator which fits the encoder. Without one, text and a few
        whole numbers are classes.
    random_state : int, Generator, RandomState or None, default=0
        A seed gives the same map for any chunks and scheduler.

    Attributes
    ----------
    feature_importances_ : array of shape (columns,)
        How much the learned scores owe to each column, in shares that sum to 1, or all 0 if
        nothing beat a constant. For a table these are its own columns, so a category counts once.
    importance_names_ : array of shape (columns,)
        The names of those columns.
    n_components_ : int
        The width that `n_components` came to.
    projection_ : str
        "learned", or the projection of the fixed features that were kept.
    gamma_ : float or None
        Only fixed features have one.
    quantizer_ : Quantizer
    bytes_per_row_ : int
        The size of a row's packed code.
    n_features_in_ : int
    feature_names_in_ : array of shape (n_features_in_,)
        Only if X had column names.

    Examples
    --------
    >>> import numpy as np
    >>> import qrff_dask as qd
    >>> X = np.random.default_rng(0).normal(size=(3000, 10))
    >>> encoder = qd.LearnedRFF().fit(X, np.sin(3 * X[:, 4]))
    >>> encoder.bytes_per_row_, int(encoder.feature_importances_.argmax())
    (128, 4)
    """

    _default_quantizer = Phase
    _loss: Loss | None = None

    def __init__(
        self,
        n_components: int | str = "auto",
        *,
        quantizer: Quantizer | None = None,
        task: str | None = None,
        random_state: Seed = 0,
    ) -> None:
        self.n_components = n_components
        self.quantizer = quantizer
        self.task = task
        self.random_state = random_state

    @job()
    def fit(self, X: Data, y: Values = None, sample_weight: Values = None) -> Self:
        """Read X once for a sample, and learn the map from it.

        Parameters
        ----------
        X : array, frame or table of shape (rows, columns)
        y : array of shape (rows,) or (rows, targets)
            Labels or numbers. A table brings its own.
        sample_weight : array of shape (rows,), optional

        Returns
        -------
        self : LearnedRFF
        """
        recipe = self._recipe()
        return self._adopt(recipe.fit([take_data(X, y, sample_weight)]))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = tags.target_tags.multi_output = True
        return tags

    def _recipe(self) -> Recipe:
        auto = isinstance(self.n_components, str)
        if auto:
            one_of("n_components, if not a number,", self.n_components, ("auto",))
        p = MAX_COMPONENTS if auto else whole_number("n_components", self.n_components, 1)
        p += p % 2 if isinstance(self.quantizer, Phase | None) else 0
        quantizer, width = self._checked_quantizer(p), None if auto else p
        task = None if self.task is None else one_of("task, if not None,", self.task, TASKS)
        state = quantizer_state(quantizer)
        return LearningRecipe(
            quantizer=quantizer,
            n_components=p,
            settings={"n_components": width or "auto", "quantizer": state, "task": task},
            random_state=self.random_state,
            fitted=self._unchanged_map(),
            width=width,
            task=task,
            loss=self._loss,
        )

    def _adopt(self, fitted: FeatureMap) -> Self:
        self.feature_importances_ = np.array(fitted.state["column_importances"])
        self.importance_names_ = np.array(importance_names(fitted.layout), object)
        self.n_components_ = fitted.coder.n_components
        return super()._adopt(fitted)

    def _description(self) -> Description:
        ranked = sorted(self._map.state["importances"].items(), key=lambda item: -item[1])
        return {
            "columns": len(self.importance_names_),
            "components": self.n_components_,
            "quantizer": repr(self.quantizer_),
            "bytes_per_row": self.bytes_per_row_,
            "projection": self.projection_,
            "importances": dict(ranked),
        }


def learn_on(encoder: LearnedRFF, loss: Loss) -> None:
    """Have `write_codes` learn the encoder's map on the loss of the head that is to follow."""
    encoder._loss = loss  # noqa: SLF001  (the loss is no public parameter)
