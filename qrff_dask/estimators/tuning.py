"""`tune`: a short greedy search on a sample, scored on rows held out from it."""

import dataclasses
import time
import warnings
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from qrff_dask.aliases import Data, Description, Seed, Values
from qrff_dask.data.dataset import take_data
from qrff_dask.data.sampler import Sampler
from qrff_dask.data.targets import TASKS, infer_task
from qrff_dask.data.validation import ValidationSet
from qrff_dask.encoders.base import Encoder
from qrff_dask.encoders.choice import checked_encoder, recipe_of
from qrff_dask.engine.events import Stage, silenced
from qrff_dask.engine.jobs import job
from qrff_dask.errors import InputError, one_of, whole_number
from qrff_dask.estimators.metrics import score_model
from qrff_dask.estimators.ridge import KernelRidge, KernelRidgeClassifier
from qrff_dask.estimators.sgd import KernelSGDClassifier, KernelSGDRegressor
from qrff_dask.formatting import aligned_text, table_html, value_text
from qrff_dask.maps.feature_map import map_of
from qrff_dask.maps.quantizers.public import Beta, LloydMax, Phase, Quantizer, quantizer_state
from qrff_dask.maps.random.bandwidth import BlindKernelWarning
from qrff_dask.native.hashing import seed_of
from qrff_dask.passes.gram import has_room, require_room
from qrff_dask.store.handle import CodeStore

Model: TypeAlias = Any
"""One of the four estimators in `_MODELS`, whose parameters differ."""

_SOLVERS = ("sgd", "ridge")
_MODELS: dict[tuple[str, str], type] = {
    ("classify", "sgd"): KernelSGDClassifier,
    ("classify", "ridge"): KernelRidgeClassifier,
    ("regress", "sgd"): KernelSGDRegressor,
    ("regress", "ridge"): KernelRidge,
}
_PROBE_COMPONENTS = 2048
_MAX_STEPS = 10
_MIN_ROWS = 20


def new_model(task: str, solver: str, **parameters: object) -> Model:
    return _MODELS[task, solver](**parameters)


@dataclass(frozen=True)
class Tuning:
    """What `tune` found.

    Attributes
    ----------
    model : estimator
        The best one, unfitted.
    encoder : QuantizedRFF
        Its encoder.
    score : float
        Its accuracy or R² on the rows held out. It was chosen on them, so this flatters a little.
    trials : list of dict
        One for each thing tried.

    Examples
    --------
    >>> import numpy as np, qrff_dask as qd
    >>> X = np.random.default_rng(0).normal(size=(100, 2))
    >>> found = qd.tune(X, np.sin(X[:, 0]), max_components=16, solver="ridge")
    >>> sum(trial["chosen"] for trial in found.trials)
    1
    """

    model: Model
    score: float
    trials: list[Description]

    @property
    def encoder(self) -> Encoder:
        """The encoder of the best model, unfitted."""
        return self.model.encoder

    def _description(self) -> Description:
        return {"best": next(t for t in self.trials if t["chosen"]), "trials": self.trials}

    def _cells(self) -> list[list[str]]:
        rows = [[value_text(name, value) for name, value in t.items()] for t in self.trials]
        return [[name.replace("_", " ") for name in self.trials[0]], *rows]

    def __str__(self) -> str:
        return aligned_text(self._cells())

    def _repr_html_(self) -> str:
        return table_html("Tuning", self._cells())


@job()
def tune(
    X: Data,
    y: Values = None,
    *,
    bytes_per_row: int = 4096,
    max_components: int = 8192,
    task: str | None = None,
    solver: str | None = None,
    encoder: Encoder | None = None,
    sample_rows: int = 40_000,
    random_state: Seed = 0,
) -> Tuning:
    """Choose γ, column scaling, the quantizer and the penalty, on a sample.

    Parameters
    ----------
    X : array, frame or table
    y : array of shape (rows,) or (rows, targets), optional
        A table brings its own.
    bytes_per_row : int
        The most that a row's codes may take.
    max_components : int
    task : {"classify", "regress"}, optional
        By default inferred from y.
    solver : {"sgd", "ridge"}, optional
        By default the better.
    encoder : QuantizedRFF, optional
        Gives the kernel, the projection and the γ to start from.
    sample_rows : int
        A fifth of them judge each trial.
    random_state : int, Generator or None

    Returns
    -------
    found : Tuning

    Examples
    --------
    >>> import numpy as np, qrff_dask as qd
    >>> X = np.random.default_rng(0).normal(size=(100, 2))
    >>> found = qd.tune(X, np.sin(X[:, 0]), max_components=16, solver="ridge")
    >>> found.encoder.n_components
    16
    """
    budget = whole_number("bytes_per_row", bytes_per_row, 1)
    max_width = whole_number("max_components", max_components, 2)
    count, seed = whole_number("sample_rows", sample_rows, _MIN_ROWS), seed_of(random_state)
    solvers = _SOLVERS if solver is None else (one_of("solver", solver, _SOLVERS),)
    if isinstance(X, CodeStore):
        raise InputError("A store's γ and quantizer are fixed. Tune on the raw rows.")
    if recipe_of(encoder).supervised:
        raise InputError(
            "LearnedRFF finds its own scales and width, so there is nothing to tune. Fit it as it "
            "is, or tune a QuantizedRFF."
        )
    data = take_data(X, y)
    rows, targets = data.require_X(), data.y
    if data.schema and y is None:
        task = task or data.schema.task
    if targets is None or len(rows) < _MIN_ROWS:
        raise InputError(f"Tuning needs targets y (--target) and at least {_MIN_ROWS} rows.")
    task = infer_task(targets) if task is None else one_of("task", task, TASKS)

    formats = _formats(budget, max_width)
    if solver == "ridge":
        require_room(max(p for _, p in formats))
    start = clone(checked_encoder(encoder)).set_params(random_state=seed)
    with Stage("tune", None, "trials") as stage, silenced(), warnings.catch_warnings():
        for poor_trial in (BlindKernelWarning, ConvergenceWarning):
            warnings.simplefilter("ignore", poor_trial)
        X_sample, y_sample = Sampler(seed).draw([rows, targets], count)
        held = ValidationSet(seed).folds(np.arange(len(y_sample)), 5) == 0
        search = _Search(X_sample, y_sample, held, stage)
        best = search.run(new_model(task, "sgd", encoder=start, random_state=seed), formats)
        finalists = search.finalists(best, task, solvers)
    best = max(finalists, key=search.score)
    trials = [trial | {"chosen": key == _key(best)} for key, trial in search.trials.items()]
    return Tuning(best, search.score(best), trials)


def _formats(budget: int, max_width: int) -> list[tuple[Quantizer, int]]:
    """Return quantizers with the widths that the budget buys, but none that only wastes it."""
    formats = []
    for family in ([Phase(bits) for bits in (8, 6, 4, 3)], [LloydMax(2), LloydMax(1)], [Beta()]):
        for quantizer in family:
            p = min(max_width, int(8 * budget / quantizer.bits_per_component)) // 2 * 2
            formats.append((quantizer, p))
            if p >= max_width - 1:
                break
    return formats


def _key(model: Model) -> str:
    return repr(
        [
            type(model),
            model.encoder.quantizer,
            *(v for v in model.get_params().values() if np.isscalar(v)),
        ]
    )


def _changed(model: Model, **encoder: object) -> Model:
    return clone(model).set_params(**{f"encoder__{name}": value for name, value in encoder.items()})


def _scaled(model: Model, factor: float) -> Model:
    return _changed(model, gamma=float(f"{model.encoder.gamma * factor:.4g}"))


@dataclass
class _Search:
    """The `trials` so far. Each is fitted to a sample, less the `held` rows that score it."""

    X: Data
    y: np.ndarray
    held: np.ndarray
    stage: Stage
    trials: dict[str, Description] = dataclasses.field(default_factory=dict)

    def score(self, model: Model) -> float:
        if (key := _key(model)) not in self.trials:
            held, kept = np.flatnonzero(self.held), np.flatnonzero(~self.held)
            start = time.monotonic()
            fitted = clone(model).fit(self.X[kept], self.y[kept])
            scores = score_model(fitted, self.X[held], self.y[held])
            encoder = fitted.encoder_
            self.trials[key] = {
                "gamma": encoder.gamma_,
                "standardize": encoder.standardize,
                "quantizer": "{name} {bits}".format(**quantizer_state(encoder.quantizer_)),
                "components": encoder.n_components,
                "bytes_per_row": encoder.bytes_per_row_,
                "loss": getattr(model, "loss", "ridge"),
                "alpha": fitted.alpha_,
                "score": scores.get("accuracy", scores.get("r2")),
                "seconds": round(time.monotonic() - start, 1),
            }
            self.stage.advance(1)
        return self.trials[key]["score"]

    def climb_gamma(self, model: Model, factor: float) -> Model:
        """Move γ by `factor`, either way, for as long as that helps."""
        for step in (factor, 1 / factor):
            start = model
            for _ in range(_MAX_STEPS):
                moved = _scaled(model, step)
                if self.score(model) >= self.score(moved):
                    break
                model = moved
            if model is not start:
                break
        return model

    def run(self, model: Model, formats: list[tuple[Quantizer, int]]) -> Model:
        """Find the best encoder. SGD tries them all, since its cost is linear in the width."""
        if np.ndim(model.encoder.gamma):
            raise InputError("Tuning starts from one γ for all columns. Scale the columns instead.")
        quantizer, p = formats[0]
        probe = _changed(model, quantizer=quantizer, n_components=min(p, _PROBE_COMPONENTS))
        starts = []
        for standardize in (model.encoder.standardize, not model.encoder.standardize):
            fitted = _changed(probe, standardize=standardize).encoder.fit(self.X)
            starts.append(_changed(probe, standardize=standardize, gamma=fitted.gamma_))
        # Columns that are standardized already give the same start twice.
        spread = map_of(fitted).state["scale"]
        same = (
            np.isclose(starts[0].encoder.gamma, starts[1].encoder.gamma, 0.02)
            and np.ptp(spread) < 0.05 * spread[0]
        )
        # The first steps are coarse, since far from the right γ the score is flat.
        coarse = (_scaled(start, 4**k) for start in starts[: 2 - same] for k in (0, -1, 1, 2, 3))
        best = self.climb_gamma(max(coarse, key=self.score), 2)
        best = max(
            (_changed(best, quantizer=q, n_components=p) for q, p in formats), key=self.score
        )
        return self.climb_gamma(best, 1.5)

    def finalists(self, model: Model, task: str, solvers: tuple[str, ...]) -> list[Model]:
        finalists = []
        if "sgd" in solvers:
            losses = ("log_loss", "squared_hinge") if task == "classify" else (model.loss,)
            # The strongest penalty comes first, since the first of equals wins.
            alphas = (0.3 / len(self.y), 0.03 / len(self.y), "auto")
            finalists = [clone(model).set_params(loss=f, alpha=a) for a in alphas for f in losses]
        if "ridge" in solvers and has_room(model.encoder.n_components):
            ridge = new_model(task, "ridge", encoder=model.encoder)
            # Least squares may want a narrower kernel than SGD did. Ridge is slow to fit, so it
            # gets a search of its own only if it is the one choice.
            finalists.append(ridge if finalists else self.climb_gamma(ridge, 2))
        for finalist in finalists:
            self.score(finalist)
        return finalists
