"""From rows and targets to a learned map: sample, learn on a worker, and judge the result."""

import dataclasses
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from qrff_dask.aliases import Argument, Json
from qrff_dask.data.dataset import Dataset, Layout
from qrff_dask.data.labels import label_totals
from qrff_dask.data.supervision import infer_task, require_classes, require_one_label
from qrff_dask.encoders.base import Recipe
from qrff_dask.encoders.fallback import better_fixed_map
from qrff_dask.encoders.sampling import FEW_ROWS, Drawn, Lottery, draw_sample, sample_rows
from qrff_dask.engine.events import Stage
from qrff_dask.engine.graph import Graph
from qrff_dask.engine.scheduler import local_threads, runs_here
from qrff_dask.errors import InputError
from qrff_dask.maps.coder import Coder
from qrff_dask.maps.feature_map import LEARNED, FeatureMap, layout_state
from qrff_dask.maps.learned import cycles
from qrff_dask.maps.learned.cycles import Course, Standing
from qrff_dask.maps.learned.outcome import Outcome, outcome_of
from qrff_dask.maps.learned.sample import Sample
from qrff_dask.maps.learned.start import Start
from qrff_dask.maps.quantizers.base import Quantizer, quantizer_warning, scheme_of
from qrff_dask.maps.saving import State, coder_state
from qrff_dask.native.hashing import seed_of

_NAMED_IMPORTANCES = 100  # The largest, which a root document lists by name.


@dataclass(frozen=True, kw_only=True)
class Learning(Recipe):
    """`width` is None where it follows the data, and `task` where the targets decide."""

    kind: ClassVar[str] = LEARNED
    supervised: ClassVar[bool] = True
    width: int | None
    task: str | None

    def for_task(self, task: str | None) -> Self:
        return dataclasses.replace(self, task=self.task or task)

    def fit(self, samples: Sequence[Dataset], earlier: FeatureMap | None = None) -> FeatureMap:
        data = samples[0]
        if data.y is None:
            raise InputError(
                "LearnedRFF requires y to be passed, but the target y is None. Pass y, or a table "
                "with a target (--target), or use QuantizedRFF, which needs none."
            )
        if warning := quantizer_warning(self.quantizer):
            warnings.warn(warning, stacklevel=4)
        earlier = None if earlier is None or self.difference(earlier) else earlier
        seed = earlier.coder.seed if earlier else seed_of(self.random_state)
        lottery = Lottery.of(data.X, self._class_counts(data), seed)
        classes, drawn = len(lottery.labels or ()), draw_sample(data, lottery)
        with Stage("learn", None, "steps") as stage:
            identity, few = _run(stage, _summary, drawn)
            if earlier and (earlier.state["sample"], earlier.layout) == (identity, data.layout):
                return earlier
            given = drawn, classes, self.quantizer, self.width, seed
            course = _run(stage, _course, *given, keep=True)
            del drawn, given
            outcome = _learn(course, stage)
            fixed = few and better_fixed_map(
                few, classes, outcome.expected, self.quantizer, self.n_components, seed
            )
        state = _fixed_state(fixed) if fixed else self._state(outcome, lottery)
        state |= {"kind": LEARNED, "settings": self.settings, "sample": identity}
        state |= _importance_state(outcome.importances, data.layout) | layout_state(data.layout)
        return FeatureMap.from_state(state)

    def stand_in(self, head: Dataset, n: int) -> Coder:
        """Unlearned, and as wide as n rows can make it."""
        if self.fitted:
            return self.fitted.coder
        X, n = head.X.gathered(), min(n, sample_rows(head.X))
        ones = np.ones(X.shape[0])
        scheme = scheme_of(self.quantizer)
        p = self.width or (self.n_components if n <= FEW_ROWS else cycles.widest(scheme, n))
        course = _course(Drawn(X, ones[:, None], ones, ones < 0), 0, self.quantizer, p, 0)
        return self._coder(_outcome(course, cycles.begin(course)), 0)

    def _class_counts(self, data: Dataset) -> dict | None:
        """The rows of each label, or None for quantities."""
        assert data.y is not None
        own = data.schema.task if data.schema and data.labels else None
        if (self.task or own or infer_task(data.y)) == "regress":
            return None
        require_one_label(data.y)
        counts = label_totals(data.y).to_dict()
        require_classes(list(counts))
        return counts

    def _coder(self, outcome: Outcome, seed: int) -> Coder:
        return Coder(
            columns=outcome.warps,
            projection=outcome.projection,
            scheme=scheme_of(self.quantizer),
            n_components=outcome.n_components,
            gain=self.quantizer.gain,
            seed=seed,
        )

    def _state(self, outcome: Outcome, lottery: Lottery) -> State:
        head = outcome.head.copy()
        head[:, :-1] /= self.quantizer.gain
        if lottery.labels:  # Rare classes were drawn more often than they occur.
            odds = np.log(lottery.rates)
            head[:, -1] -= odds[1:] - odds[0] if len(odds) == 2 else odds - odds.mean()
        return coder_state(self._coder(outcome, lottery.seed)) | {
            "gamma": None,
            "projection": LEARNED,
            "head": head,
            "labels": lottery.labels and list(map(_plain, lottery.labels)),
            "held_out": lottery.held_share,
        }


def _fixed_state(fixed: FeatureMap) -> State:
    """No row has shaped it, so there is no head to start from and none to hold out."""
    head = np.zeros((1, fixed.coder.n_components + 1))
    return {**fixed.state, "head": head, "labels": None, "held_out": 0.0}


def _plain(label: object) -> Json:
    label = label.item() if isinstance(label, np.generic) else label
    return label if isinstance(label, str | int | float) else str(label)


def importance_names(layout: Layout) -> list[str]:
    """Those that importances go by: a table's own columns, a frame's, or x0, x1 and so on."""
    if layout.schema and layout.schema.columns:
        return [column.name for column in layout.schema.columns]
    return list(layout.names or (f"x{place}" for place in range(layout.count)))


def _importance_state(importances: np.ndarray, layout: Layout) -> State:
    if layout.schema and layout.schema.columns:
        starts = np.cumsum([0, *(column.width for column in layout.schema.columns[:-1])])
        importances = np.add.reduceat(importances, starts)
    names, largest = importance_names(layout), np.argsort(-importances)[:_NAMED_IMPORTANCES]
    named = {names[place]: float(importances[place]) for place in largest}
    return {"column_importances": importances, "importances": named}


def _run(stage: Stage, function: Callable[..., Any], *given: Argument, keep: bool = False) -> Any:
    graph = Graph()
    return graph.compute([graph.add(function, *given)], stage, keep=keep)[0]


def _learn(course: Argument, stage: Stage) -> Outcome:
    """A task for each check, so that progress shows while the sample stays on its worker."""
    standing, threads = _run(stage, cycles.begin, course, keep=True), 1
    if runs_here():
        threads = local_threads()
    while True:
        standing = _run(stage, cycles.advance, course, standing, threads, keep=True)
        going, done, stage.total, (trained, held) = _run(stage, _report, standing)
        stage.advance(done - stage.done, step=done, training_loss=trained, held_out_loss=held)
        if not going:
            return _run(stage, _outcome, course, standing)


def _summary(drawn: Drawn) -> tuple[str, Drawn | None]:
    return drawn.digest(), drawn if len(drawn.y) <= FEW_ROWS else None


def _course(drawn: Drawn, classes: int, quantizer: Quantizer, p: int | None, seed: int) -> Course:
    sample, scheme = (
        Sample.of(drawn.X, drawn.y, classes, drawn.weights, drawn.held),
        scheme_of(quantizer),
    )
    start = Start.of(sample, scheme, np.random.default_rng(seed))
    return Course(
        sample=sample, scheme=scheme, noise=quantizer.noise, n_components=p, seed=seed, start=start
    )


def _report(at: Standing) -> tuple[bool, int, int, tuple[float, float]]:
    return at.adam is not None, at.done + at.step, at.done + at.steps, at.losses


def _outcome(course: Course, at: Standing) -> Outcome:
    return outcome_of(course, at.best)
