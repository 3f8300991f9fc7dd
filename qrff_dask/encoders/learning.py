"""Learning a map: survey the input, train the members, and keep the result if it earns that."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from qrff_dask.columns.kinds.base import Column
from qrff_dask.columns.kinds.date import Date
from qrff_dask.columns.messages import listed
from qrff_dask.columns.names import find_columns
from qrff_dask.compat.samples import was_sampled_from
from qrff_dask.data.dataset import Dataset, Layout
from qrff_dask.data.digests import digest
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
from qrff_dask.data.validation import MAX_ROWS, ValidationSet
from qrff_dask.encoders.base import LearningCheckpoint, Recipe
from qrff_dask.encoders.fallback import better_fixed_map
from qrff_dask.encoders.members import Ensemble, with_pairs
from qrff_dask.encoders.preparation import FEW_ROWS, Start, begin, prepare
from qrff_dask.encoders.survey import LearningInput, Survey, run_task, sample_size, survey
from qrff_dask.engine.events import Stage
from qrff_dask.engine.scheduler import resources
from qrff_dask.errors import InputError, warn
from qrff_dask.losses import Loss, SquaredError, make_loss
from qrff_dask.maps.coder import Coder
from qrff_dask.maps.feature_map import LEARNED, FeatureMap, layout_state
from qrff_dask.maps.learned import training
from qrff_dask.maps.learned.export import LearnedParts, export
from qrff_dask.maps.learned.raw import RawSample
from qrff_dask.maps.learned.schedule import Settings
from qrff_dask.maps.quantizers.public import quantizer_warning, scheme_of
from qrff_dask.maps.saving import State, coder_state
from qrff_dask.native.hashing import seed_of
from qrff_dask.native.warps import Warps

_FIXED_COMPONENTS = 2048
_VALIDATION_FRACTION = 0.1
_VALIDATION_FRACTION_OF_FEW = 0.2
_VALIDATION_ROWS = 8000  # More rows than this are held out only while they are a small share.
_SMALL_SHARE = 0.02
_NAMED_IMPORTANCES = 100  # A store's root document lists so many of the largest by name.
_ALL_ROWS = "all rows "  # This marks a digest that is not of a sample.
_TIMED_STEPS = 16
_MAX_X = 1e20


@dataclass(frozen=True, kw_only=True)
class LearningRecipe(Recipe):
    """The parameters of `LearnedRFF`. `width` and `task` are None if the data decide them.

    `loss` is the one to learn on if no estimator fits the encoder, or None for the task's default.
    """

    kind: ClassVar[str] = LEARNED
    supervised: ClassVar[bool] = True
    unsaved_defaults: ClassVar[State] = {"categorical": None, "effort": 1.0}
    width: int | None
    task: str | None
    loss: Loss | None
    categorical: Sequence[str | int]
    effort: float
    checkpoint: LearningCheckpoint | None = None

    def choose_validation(self, data: Dataset) -> ValidationSet:
        rows, n = data.columns or data.X, len(data.X)
        held = min(max(_VALIDATION_ROWS, _SMALL_SHARE * n), MAX_ROWS, sample_size(rows))
        fraction = min(_VALIDATION_FRACTION, held / n)
        fraction = _VALIDATION_FRACTION_OF_FEW if n <= FEW_ROWS else fraction
        return ValidationSet(seed_of(self.random_state), fraction)

    def saving_to(self, checkpoint: LearningCheckpoint | None) -> Recipe:
        # Without a fixed seed, a rerun holds out other rows and so cannot go on from there.
        is_seeded = isinstance(self.random_state, int | np.integer)
        return replace(self, checkpoint=checkpoint) if is_seeded else self

    def fit(self, samples: Sequence[Dataset], earlier: FeatureMap | None = None) -> FeatureMap:
        data = samples[0]
        if earlier and self.has_learned(earlier, data, None):
            return earlier
        return self.fit_supervised(data, self.choose_validation(data), None, self.loss)

    def has_learned(self, earlier: FeatureMap, data: Dataset, task: str | None) -> bool:
        """Survey the rows again, and compare their digest with the one in the map."""
        if self.difference(earlier) or replace(earlier.layout, typed=False) != data.layout:
            return False
        validation = replace(self.choose_validation(data), seed=earlier.coder.seed)
        source, recorded = self._input(data, validation, task), earlier.state["sample"]
        if not recorded.startswith(_ALL_ROWS):
            return was_sampled_from(recorded, data, source)
        surveyed = survey(source)
        with Stage("learn", None, "steps") as stage:
            return _ALL_ROWS + run_task(stage, getattr, surveyed, "digest") == recorded

    def fit_supervised(
        self, data: Dataset, validation: ValidationSet, task: str | None, loss: Loss | None
    ) -> FeatureMap:
        """Learn a map on the rows outside `validation`, whose seed is the map's too."""
        source = self._input(data, validation, task)
        task = "classify" if isinstance(source.targets, Classes) else "regress"
        loss = loss.for_map if loss and loss.task == task else make_loss(task, {})
        if warning := quantizer_warning(self.quantizer):
            warn(warning)

        settings = self._settings(self.width, validation.seed)
        data, source, start = prepare(data, source, self._named_categories(data), loss, settings)
        identity = _ALL_ROWS + start.digest
        if not (len(start.validation.y) and start.schedule.rows):  # A few rows must serve as both.
            source = replace(source, validation=replace(validation, fraction=0.0))
            start = prepare(data, source, source.categories, loss, settings)[2]
            start = start._replace(validation=start.probe)
        parts = self._learn(source, start, identity)

        layout, fixed = data.layout, self._fixed_rival(data, source, start, parts)
        if fixed:  # No row has shaped it, so there is no head to start from, and no validation set.
            head = np.zeros((1, fixed.coder.n_components + 1))
            state = {**fixed.state, "head": head, "labels": None, "held_out": 0.0}
        else:
            if data.columns and (plain := _warps_of_X(parts.warps, layout)):
                parts = replace(parts, warps=plain)
            elif data.columns:
                layout = replace(layout, typed=True)
            state = self._learned_state(parts, source.targets, validation)
        if not layout.typed:
            data.warn_about_X()
        state |= {"kind": LEARNED, "settings": self.settings, "sample": identity}
        state |= _importance_state(parts.importances, data) | layout_state(layout)
        return FeatureMap.from_state(state)

    def _input(self, data: Dataset, validation: ValidationSet, task: str | None) -> LearningInput:
        """Describe y, and say which columns are categories and times."""
        if data.y is None:
            raise InputError(
                "LearnedRFF requires y to be passed, but the target y is None. Pass y, or a table "
                "with a target (--target), or use QuantizedRFF, which needs none."
            )
        of_table = data.schema.task if data.schema and data.labels else None
        targets: Targets
        if (self.task or task or of_table or infer_task(data.y)) == "regress":
            targets = Quantities(data.y.row_shape)
        else:
            require_one_label(data.y)
            labels = label_totals(data.y).index
            require_classes(list(labels))
            targets = Classes(labels.to_numpy())
        columns = data.typed_columns
        categories = {i for i, column in enumerate(columns) if column.is_categorical}
        categories |= set(self._named_categories(data))
        return LearningInput(
            rows=data.columns or data.X,
            y=data.y,
            weights=data.weights,
            targets=targets,
            validation=validation,
            categories=sorted(categories),
            times=[i for i, column in enumerate(columns) if isinstance(column, Date)],
        )

    def _named_categories(self, data: Dataset) -> list[int]:
        """Return the indices of the columns that `categorical` names."""
        if not self.categorical:
            return []
        names = given = _column_names(data.typed_columns, data.layout)
        # A position also counts the table's columns that are no features.
        if data.columns and data.schema and data.schema.names:
            given = list(data.schema.names)
        found = {key: set(names) & set(find_columns(key, given)) for key in self.categorical}
        if unknown := [key for key in found if not found[key]]:
            raise InputError(
                f"categorical names {unknown}, which the features lack. They are {listed(names)}."
            )
        return [names.index(name) for own in found.values() for name in own]

    def _settings(self, width: int | None, seed: int) -> Settings:
        return Settings(scheme_of(self.quantizer), self.quantizer.noise, width, self.effort, seed)

    def _learn(self, source: LearningInput, start: Start, identity: str) -> LearnedParts:
        with Stage("learn", None, "steps") as stage:
            schedule, buffers = with_pairs(start.schedule, source, stage)
            loss, levels = schedule.goal.loss, schedule.variables.counts
            parameters = self.settings, schedule.settings.seed, type(loss).__name__, loss.parameter
            identity = digest(identity, parameters, levels)
            ensemble = Ensemble(
                schedule, buffers, start.validation, stage, self.checkpoint, identity
            )
            return ensemble.learn(start.probe)

    def stand_in(self, first_rows: Dataset, n: int) -> tuple[Coder, float]:
        """Return an untrained map as wide as n rows can make it, and the seconds to learn that."""
        if self.fitted:
            return self.fitted.coder, 0.0
        X, ones = first_rows.X.gathered(), np.ones(len(first_rows.X))
        sample = RawSample(X, ones[:, None], ones, ones < 0, np.arange(len(ones)))
        settings = self._settings(self.width or (_FIXED_COMPONENTS if n <= FEW_ROWS else None), 0)
        schedule = begin(Survey(sample, [], n, ""), [], [], SquaredError(), 1, settings).schedule
        rows, seconds = schedule.goal.compact(schedule.variables, sample), 0.0
        for cycle in map(schedule.cycle, range(schedule.max_cycles)):
            member = training.begin(cycle, 0, None, None)
            training.advance(cycle, member, range(1), 0, rows)  # Compiling is not part of the rate.
            start = time.perf_counter()
            training.advance(cycle, member, range(_TIMED_STEPS), 0, rows)
            seconds += (time.perf_counter() - start) * cycle.steps / _TIMED_STEPS
        seconds *= -(-schedule.members // resources().threads)
        members, few = [member.snapshot()] * schedule.members, rows.between(0, 2)
        return self._coder(export(cycle.network, 1.0, few, few, *members), 0), seconds

    def _fixed_rival(
        self, data: Dataset, source: LearningInput, start: Start, parts: LearnedParts
    ) -> FeatureMap | None:
        """Let fixed features compete on few rows, unless X lacks what the map can use."""
        sample, goal = start.few_rows, start.schedule.goal
        if sample is None or data.refusal or self.categorical or (data.schema and data.schema.wide):
            return None
        if data.columns:
            sample = sample._replace(values=rows_at([data.X], sample.numbers)[0])
        if isinstance(source.targets, Classes):
            y = sample.y[:, None] == np.arange(len(source.targets.labels))
        else:
            y = goal.loss.scaled_targets(sample.y, goal.scaler)
        p, seed = self.width or _FIXED_COMPONENTS, source.validation.seed
        return better_fixed_map(sample._replace(y=y), parts.predictions, self.quantizer, p, seed)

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
        self, parts: LearnedParts, targets: Targets, validation: ValidationSet
    ) -> State:
        head = parts.head.copy()
        head[:, :-1] /= self.quantizer.gain
        return coder_state(self._coder(parts, validation.seed)) | {
            "gamma": None,
            "projection": LEARNED,
            "head": head,
            "labels": plain_labels(targets.labels) if isinstance(targets, Classes) else None,
            "held_out": validation.fraction,
        }


def _warps_of_X(warps: Warps, layout: Layout) -> Warps | None:
    """Return a table's warps as functions of its X, unless they need more than X shows.

    Such a map can be saved in an older format, and loses nothing when it is given `table.X`.
    """
    schema = layout.schema
    if warps.levels or warps.gaps is not None or len(warps.times) or not schema or schema.wide:
        return None
    columns, sizes = [schema.typed_columns[index] for index in warps.used], np.diff(warps.starts)
    means, scales = np.repeat([(column.mean, column.scale) for column in columns], sizes, axis=0).T
    used, knots = schema.feature_view.starts[warps.used], (warps.knots - means) / scales
    # X is float32, in which a column with far cells may not tell its other knots apart.
    rising = np.delete(
        np.diff(knots.clip(-_MAX_X, _MAX_X).astype(np.float32)), warps.starts[1:-1] - 1
    )
    return replace(warps, count=layout.count, used=used, knots=knots) if rising.all() else None


def importance_names(layout: Layout) -> list[str]:
    """Return the names of a table's own columns, or of a frame's, or else x0, x1 and so on."""
    return _column_names(layout.schema.typed_columns if layout.schema else (), layout)


def _column_names(columns: Sequence[Column], layout: Layout) -> list[str]:
    given = [column.name for column in columns] or layout.names
    return list(given or (f"x{index}" for index in range(layout.count)))


def _importance_state(importances: np.ndarray, data: Dataset) -> State:
    layout = data.layout
    if not data.columns and (view := layout.feature_view):  # They are for a table's replaced X.
        importances = np.add.reduceat(importances, view.starts)
    names, largest = importance_names(layout), np.argsort(-importances)[:_NAMED_IMPORTANCES]
    named = {names[index]: float(importances[index]) for index in largest}
    return {"column_importances": importances, "importances": named}
