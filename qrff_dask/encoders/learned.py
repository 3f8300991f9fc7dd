"""`LearnedRFF`, whose frequencies and warps are fitted to a target."""

from collections.abc import Iterable
from typing import Any, Self

import numpy as np
from sklearn.utils import Tags

from qrff_dask.aliases import Data, Description, Seed, Values
from qrff_dask.data.dataset import take_data
from qrff_dask.data.targets import TASKS
from qrff_dask.encoders.base import Encoder, Recipe
from qrff_dask.encoders.learning import LearningRecipe, importance_names
from qrff_dask.engine.jobs import job
from qrff_dask.errors import InputError, one_of, real_number, whole_number
from qrff_dask.losses import Loss
from qrff_dask.maps.feature_map import FeatureMap
from qrff_dask.maps.learned.schedule import MAX_COMPONENTS
from qrff_dask.maps.quantizers.public import Phase, Quantizer, quantizer_state
from qrff_dask.maps.saving import State


class LearnedRFF(Encoder):
    """Fourier features whose frequencies, and a warp of each column, are fitted to the target.

    They are learned from all the rows, which are streamed if they are many. Categories of any
    size, gaps and times need no preparation. The rows are then quantized and packed as by
    `QuantizedRFF`. The kernel ignores whatever does not predict the target. On up to 2,500 rows,
    fixed features are kept unless the learned ones clearly beat them on held-out rows.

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
    categorical : list of str or int, optional
        The names or positions of columns whose numbers stand for categories. Text and a frame's
        categorical dtype need not be named.
    effort : float, default=1.0
        A factor on the time spent learning, which goes to more members and longer training.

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
        categorical: Iterable[str | int] | None = None,
        effort: float = 1.0,
    ) -> None:
        self.n_components = n_components
        self.quantizer = quantizer
        self.task = task
        self.random_state = random_state
        self.categorical = categorical
        self.effort = effort

    def __setstate__(self, state: State) -> None:
        # An older pickle lacks these parameters, also in its record of the fit.
        defaults = LearningRecipe.unsaved_defaults
        if "_fitted_with" in state:
            state = state | {"_fitted_with": defaults | state["_fitted_with"]}
        super().__setstate__(defaults | state)

    @job()
    def fit(self, X: Data, y: Values = None, sample_weight: Values = None) -> Self:
        """Learn the map.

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
        tags.input_tags.allow_nan = True
        return tags

    def _recipe(self) -> Recipe:
        auto = isinstance(self.n_components, str)
        if auto:
            one_of("n_components, if not a number,", self.n_components, ("auto",))
        p = MAX_COMPONENTS if auto else whole_number("n_components", self.n_components, 1)
        p += p % 2 if isinstance(self.quantizer, Phase | None) else 0
        quantizer, width = self._checked_quantizer(p), None if auto else p
        task = None if self.task is None else one_of("task, if not None,", self.task, TASKS)
        categorical, effort = _checked_keys(self.categorical), real_number("effort", self.effort, 0)
        settings: State = {"n_components": width or "auto", "quantizer": quantizer_state(quantizer)}
        settings |= {"task": task, "categorical": categorical or None, "effort": effort}
        unsaved = LearningRecipe.unsaved_defaults.items()
        return LearningRecipe(
            quantizer=quantizer,
            n_components=p,
            settings=dict(item for item in settings.items() if item not in unsaved),
            random_state=self.random_state,
            fitted=self._unchanged_map(),
            width=width,
            task=task,
            loss=self._loss,
            categorical=categorical,
            effort=effort,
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


def _checked_keys(given: object) -> list[str | int]:
    """Return the names and positions of `categorical` as JSON can hold them."""
    is_list = isinstance(given, Iterable) and not isinstance(given, str)
    keys: list[Any] = [] if given is None else list(given) if is_list else [given]  # type: ignore[call-overload]
    keys = [key.item() if isinstance(key, np.generic) else key for key in keys]
    if not all(type(key) in (str, int) for key in keys):
        raise InputError(f"categorical must list columns by name or by position, got {given!r}.")
    return keys


def learn_on(encoder: LearnedRFF, loss: Loss) -> None:
    """Have `write_codes` learn the encoder's map on the loss of the head that is to follow."""
    encoder._loss = loss  # noqa: SLF001  (the loss is no public parameter)
