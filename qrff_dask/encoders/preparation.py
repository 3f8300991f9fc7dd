"""From a survey to the variables, the goal and the schedule with which learning starts."""

from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from qrff_dask.columns.messages import option_hint, shown
from qrff_dask.data.dataset import Dataset
from qrff_dask.data.sampler import Sampler
from qrff_dask.data.targets import NO_WEIGHT
from qrff_dask.encoders.survey import LearningInput, Survey, run_task, survey
from qrff_dask.engine.events import Stage
from qrff_dask.engine.graph import inline_task
from qrff_dask.errors import InputError, warn
from qrff_dask.losses import Loss
from qrff_dask.maps.learned.initialization import Initialization
from qrff_dask.maps.learned.network import Network
from qrff_dask.maps.learned.raw import RawSample
from qrff_dask.maps.learned.sample import Goal
from qrff_dask.maps.learned.schedule import Schedule, Settings
from qrff_dask.maps.learned.variables import Variables

FEW_ROWS = 2500  # Up to here, learning may well lose to fixed features.
_PROBE_ROWS = 2048
_SCREENED_CLASSES = 32  # If there are too many columns, the commonest classes rank them.
_MIN_REPEATED_SHARE = 0.1  # A wide column is used if this share of its cells have a repeated value.


class Start(NamedTuple):
    """What the client needs of a survey, which stays on its worker.

    `probe` has some rows in a random order, and `few_rows` has all the rows if they are few.
    """

    schedule: Schedule
    validation: RawSample
    probe: RawSample
    few_rows: RawSample | None
    digest: str


def prepare(
    data: Dataset, source: LearningInput, named: list[int], loss: Loss, settings: Settings
) -> tuple[Dataset, LearningInput, Start]:
    """Survey the rows, and return them without the wide columns that can only be memorized.

    The categories at the indices `named` are kept in any case.
    """
    surveyed, columns = survey(source), data.typed_columns
    with Stage("choose variables", 1, "steps") as stage:
        shares = dict(zip(source.categories, run_task(stage, _repeated, surveyed), strict=True))
        rare = {c for c, share in shares.items() if share < _MIN_REPEATED_SHARE} - set(named)
        left_out = {c for c in rare if columns and not columns[c].width}
        kept = [c for c in range(source.rows.row_shape[0]) if c not in left_out]
        if left_out and data.schema:
            data = data.with_schema(data.schema.keeping_wide([columns[c].name for c in kept]))
            categories = [kept.index(c) for c in source.categories if c not in left_out]
            source = replace(source, rows=data.columns or data.X, categories=categories)
        for c in sorted(left_out):
            _warn_left_out(data, columns[c].name)
        used = [c not in left_out for c in shares]
        narrowed = inline_task(_narrowed, surveyed, kept, used) if left_out else surveyed
        kinds = source.categories, source.times
        start = run_task(stage, begin, narrowed, *kinds, loss, source.targets.outputs, settings)
    return data, source, start


def _warn_left_out(data: Dataset, name: str) -> None:
    """Give the learner's reason, in place of the one for which X leaves the column out."""
    subject = f"Left out column {shown(name)}:"
    data.X_warnings[:] = [text for text in data.X_warnings if not text.startswith(subject)]
    warn(
        f"{subject} its values hardly ever repeat, like an identifier's. To keep it: "
        f"{option_hint('categorical', [name])}."
    )


def _repeated(surveyed: Survey) -> list[float]:
    """Return the share of each category's filled cells whose value occurs more than once."""
    shares = []
    for keys, counts in surveyed.levels:
        is_gap = np.isnan(keys)
        filled = max(1, surveyed.rows - counts[is_gap].sum())
        shares.append(float(counts[~is_gap & (counts > 1)].sum() / filled))
    return shares


def _narrowed(surveyed: Survey, columns: list[int], categories: list[bool]) -> Survey:
    sample = surveyed.sample._replace(values=surveyed.sample.values[:, columns])
    return surveyed._replace(sample=sample, levels=list(compress(surveyed.levels, categories)))


def begin(
    surveyed: Survey,
    categories: list[int],
    times: list[int],
    loss: Loss,
    outputs: int,
    settings: Settings,
) -> Start:
    """Choose the variables, the units of the targets and the size of the first frequencies."""
    sample, rows = surveyed.sample, surveyed.rows
    if not len(sample.y):
        raise InputError(f"No row was sampled to learn from. {NO_WEIGHT}")
    goal = Goal.from_sample(sample, loss, outputs)
    if loss.task == "classify":
        commonest = np.argsort(-np.bincount(sample.y), kind="stable")[:_SCREENED_CLASSES]
        targets = (sample.y[:, None] == commonest).astype(np.float32)
    else:
        targets = loss.scaled_targets(sample.y, goal.scaler)
    levels = dict(zip(categories, surveyed.levels, strict=True))
    variables = Variables.from_sample(sample.values, targets, times, levels, rows)

    # The sample was drawn with the seed itself, and this order must be independent of that.
    probe = sample.take(Sampler(settings.seed + 1).first(sample.numbers, _PROBE_ROWS))
    network = Network(variables, goal, settings.scheme, 2)
    initialization = Initialization.from_rows(network, goal.compact(variables, probe))
    validation = sample.take(np.flatnonzero(sample.is_validation))
    is_few = len(sample.y) == rows + len(validation.y) <= FEW_ROWS
    schedule = Schedule(settings, variables, goal, initialization, rows)
    return Start(schedule, validation, probe, sample if is_few else None, surveyed.digest)
