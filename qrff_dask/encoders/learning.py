"""Learning a map: draw a sample, train on one worker, and keep the result if it earns that."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from qrff_dask.aliases import Argument
from qrff_dask.columns.schema import Schema
from qrff_dask.data.dataset import Dataset, Layout
from qrff_dask.data.labels import label_totals, plain_labels
from qrff_dask.data.sampler import rows_at
from qrff_dask.data.targets import (
    Classes,
    Quantities,
    Targets,
    infer_task,
    require_classes,
    require_one_label,
)
from qrff_dask.data.validation import ValidationSet
from qrff_dask.encoders.base import Recipe
from qrff_dask.encoders.fallback import better_fixed_map
from qrff_dask.encoders.sampling import draw_sample, sample_size, sampling_rates, typed_schema
from qrff_dask.engine.events import Stage
from qrff_dask.engine.graph import Graph, share_value
from qrff_dask.engine.scheduler import local_threads, runs_in_this_process
from qrff_dask.errors import InputError, warn
from qrff_dask.losses import LogLoss, Loss, SquaredError, make_loss
from qrff_dask.maps.coder import Coder
from qrff_dask.maps.feature_map import LEARNED, FeatureMap, layout_state
from qrff_dask.maps.learned import training
from qrff_dask.maps.learned.export import LearnedParts, export
from qrff_dask.maps.learned.initialization import Initialization
from qrff_dask.maps.learned.sample import LearningSample, RawSample
from qrff_dask.maps.learned.training import LearningConfig, LearningState
from qrff_dask.maps.quantizers.public import Quantizer, quantizer_warning, scheme_of
from qrff_dask.maps.saving import State, coder_state
from qrff_dask.native.hashing import seed_of

_FEW_ROWS = 2500  # Up to here, learning may well lose to fixed features.
_VALIDATION_FRACTION = 0.1
_VALIDATION_FRACTION_OF_FEW = 0.2
_MAX_VALIDATION_ROWS = 8000
_NAMED_IMPORTANCES = 100  # A store's root document lists so many of the largest by name.


@dataclass(frozen=True, kw_only=True)
class LearningRecipe(Recipe):
    """The parameters of `LearnedRFF`. `width` and `task` are None if the data decide them.

    `loss` is the one to learn on if no estimator fits the encoder, or None for the task's default.
    """

    kind: ClassVar[str] = LEARNED
    supervised: ClassVar[bool] = True
    width: int | None
    task: str | None
    loss: Loss | None

    def choose_validation(self, data: Dataset) -> ValidationSet:
        size = min(len(data.X), sample_size(data.X))
        fraction = min(_VALIDATION_FRACTION, _MAX_VALIDATION_ROWS / size)
        fraction = _VALIDATION_FRACTION_OF_FEW if size <= _FEW_ROWS else fraction
        return ValidationSet(seed_of(self.random_state), fraction)

    def fit(self, samples: Sequence[Dataset], earlier: FeatureMap | None = None) -> FeatureMap:
        data = samples[0]
        if earlier and self.has_learned(earlier, data, None):
            return earlier
        return self.fit_supervised(data, self.choose_validation(data), None, self.loss)

    def has_learned(self, earlier: FeatureMap, data: Dataset, task: str | None) -> bool:
        """Draw the sample again, and compare its digest with the one that the map has recorded.

        A map of a table may also have been learned from its X, in place of its typed columns.
        """
        if self.difference(earlier) or earlier.layout != data.layout:
            return False
        # With the earlier map's seed, the same input gives the same sample again.
        validation = replace(self.choose_validation(data), seed=earlier.coder.seed)
        targets, rates = self._targets_and_rates(data, task)
        for form in [data, replace(data, columns=None)] if typed_schema(data) else [data]:
            sample = draw_sample(form, targets, rates, validation)
            with Stage("learn", None, "steps") as stage:
                if _run(stage, RawSample.digest, sample) == earlier.state["sample"]:
                    return True
        return False

    def fit_supervised(
        self, data: Dataset, validation: ValidationSet, task: str | None, loss: Loss | None
    ) -> FeatureMap:
        """Learn a map on the rows outside `validation`, whose seed is the map's too."""
        targets, rates = self._targets_and_rates(data, task)
        task, seed = "classify" if isinstance(targets, Classes) else "regress", validation.seed
        loss = loss.for_map if loss and loss.task == task else make_loss(task, {})
        if warning := quantizer_warning(self.quantizer):
            warn(warning)

        sample = draw_sample(data, targets, rates, validation)
        with Stage("learn", None, "steps") as stage:
            identity, few_rows = _run(stage, _summarize, sample)
            settings = loss, targets.outputs, self.quantizer, self.width, seed
            schema = share_value(typed_schema(data))
            config = _run(stage, _configure, sample, schema, *settings, keep=True)
            del sample  # The worker can now free it.
            parts = _train(config, stage)
            fixed = few_rows and self._fixed_rival(data, few_rows, targets, loss, parts, seed)

        if fixed:  # No row has shaped it, so there is no head to start from, and no validation set.
            head = np.zeros((1, fixed.coder.n_components + 1))
            state = {**fixed.state, "head": head, "labels": None, "held_out": 0.0}
        else:
            state = self._learned_state(parts, targets, rates, validation)
        state |= {"kind": LEARNED, "settings": self.settings, "sample": identity}
        state |= _importance_state(parts.importances, data.layout) | layout_state(data.layout)
        return FeatureMap.from_state(state)

    def stand_in(self, first_rows: Dataset, n: int) -> Coder:
        """Return an untrained map that is as wide as n rows can make it."""
        if self.fitted:
            return self.fitted.coder
        X, n = first_rows.X.gathered(), min(n, sample_size(first_rows.X))
        scheme = scheme_of(self.quantizer)
        p = self.n_components if n <= _FEW_ROWS else training.max_width(scheme, n)
        ones = np.ones(X.shape[0])
        sample = RawSample(X, ones[:, None], ones, ones < 0, np.arange(len(ones)))
        config = _configure(sample, None, SquaredError(), 1, self.quantizer, self.width or p, 0)
        return self._coder(_export(config, training.begin(config)), 0)

    def _targets_and_rates(self, data: Dataset, task: str | None) -> tuple[Targets, np.ndarray]:
        """Describe y, and choose the rates at which its rows are sampled."""
        if data.y is None:
            raise InputError(
                "LearnedRFF requires y to be passed, but the target y is None. Pass y, or a table "
                "with a target (--target), or use QuantizedRFF, which needs none."
            )
        of_table = data.schema.task if data.schema and data.labels else None
        if (self.task or task or of_table or infer_task(data.y)) == "regress":
            return Quantities(data.y.row_shape), sampling_rates(data.X, None)
        require_one_label(data.y)
        counts = label_totals(data.y)
        require_classes(list(counts.index))
        return Classes(counts.index.to_numpy()), sampling_rates(data.X, counts.to_numpy())

    def _fixed_rival(
        self,
        data: Dataset,
        sample: RawSample,
        targets: Targets,
        loss: Loss,
        parts: LearnedParts,
        seed: int,
    ) -> FeatureMap | None:
        """Put y in the form of the learned predictions, and let fixed features compete."""
        if typed_schema(data):
            sample = sample._replace(values=rows_at([data.X], sample.numbers)[0])
        if isinstance(targets, Classes):
            y = sample.y[:, None] == np.arange(len(targets.labels))
        else:
            y = loss.scaled_targets(sample.y, parts.scaler)
        sample = sample._replace(y=y)
        return better_fixed_map(sample, parts.predictions, self.quantizer, self.n_components, seed)

    def _coder(self, parts: LearnedParts, seed: int) -> Coder:
        return Coder(
            columns=parts.warps,
            projection=parts.projection,
            scheme=scheme_of(self.quantizer),
            n_components=parts.n_components,
            gain=self.quantizer.gain,
            seed=seed,
        )

    def _learned_state(
        self, parts: LearnedParts, targets: Targets, rates: np.ndarray, validation: ValidationSet
    ) -> State:
        head, labels = parts.head.copy(), None
        head[:, :-1] /= self.quantizer.gain
        if isinstance(targets, Classes):
            # Rare classes were drawn more often than they occur.
            head[:, -1] -= LogLoss.link(rates)
            labels = plain_labels(targets.labels)
        return coder_state(self._coder(parts, validation.seed)) | {
            "gamma": None,
            "projection": LEARNED,
            "head": head,
            "labels": labels,
            "held_out": validation.fraction,
        }


def importance_names(layout: Layout) -> list[str]:
    """Return the names of a table's own columns, or of a frame's, or else x0, x1 and so on."""
    if layout.schema and layout.schema.columns:
        return [column.name for column in layout.schema.columns]
    return list(layout.names or (f"x{index}" for index in range(layout.count)))


def _importance_state(importances: np.ndarray, layout: Layout) -> State:
    if layout.schema and layout.schema.columns:
        starts = np.cumsum([0, *(column.width for column in layout.schema.columns[:-1])])
        importances = np.add.reduceat(importances, starts)
    names, largest = importance_names(layout), np.argsort(-importances)[:_NAMED_IMPORTANCES]
    named = {names[index]: float(importances[index]) for index in largest}
    return {"column_importances": importances, "importances": named}


def _run(stage: Stage, function: Callable[..., Any], *given: Argument, keep: bool = False) -> Any:
    """Call a function as a task. With `keep`, its result stays on the worker."""
    graph = Graph()
    return graph.compute([graph.add(function, *given)], stage, keep=keep)[0]


def _train(config: Argument, stage: Stage) -> LearnedParts:
    """Run a task for each evaluation, so that progress shows while the sample stays put."""
    state = _run(stage, training.begin, config, keep=True)
    threads = local_threads() if runs_in_this_process() else 1
    while True:
        state = _run(stage, training.advance, config, state, threads, keep=True)
        ended, done, stage.total, (trained, held) = _run(stage, _progress, state)
        stage.advance(done - stage.done, step=done, training_loss=trained, held_out_loss=held)
        if ended:
            return _run(stage, _export, config, state)


def _summarize(sample: RawSample) -> tuple[str, RawSample | None]:
    """Return the sample's digest, and the sample itself if it has few rows."""
    return sample.digest(), sample if len(sample.y) <= _FEW_ROWS else None


def _configure(
    raw: RawSample,
    schema: Schema | None,
    loss: Loss,
    outputs: int,
    quantizer: Quantizer,
    n_components: int | None,
    seed: int,
) -> LearningConfig:
    sample = LearningSample.from_raw(raw, schema.columns if schema else None, loss, outputs)
    scheme = scheme_of(quantizer)
    return LearningConfig(
        sample=sample,
        scheme=scheme,
        noise=quantizer.noise,
        n_components=n_components,
        seed=seed,
        initialization=Initialization.from_sample(sample, scheme, np.random.default_rng(seed)),
    )


def _progress(state: LearningState) -> tuple[bool, int, int, tuple[float, float]]:
    before = state.earlier_steps
    return state.adam is None, before + state.step, before + state.steps, state.losses


def _export(config: LearningConfig, state: LearningState) -> LearnedParts:
    return export(config, state.best)
