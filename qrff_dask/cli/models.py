"""The commands that train and use models: `train`, `tune`, `predict` and `evaluate`."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, NoReturn

import click

import qrff_dask as qd
from qrff_dask.aliases import Description
from qrff_dask.cli.command import command
from qrff_dask.cli.flags import (
    ENCODER_FLAGS,
    QUANTIZER_FLAGS,
    Flags,
    Section,
    encoder_options,
    file_options,
    inputs_argument,
    kernel_options,
    learn_options,
    notice,
    option_group,
    require_targets,
    store_or_inputs_argument,
    task_option,
)
from qrff_dask.errors import InputError
from qrff_dask.formatting import (
    Described,
    aligned_text,
    description_of,
    description_text,
    value_text,
)

if TYPE_CHECKING:
    from qrff_dask.encoders.base import Encoder
    from qrff_dask.estimators.tuning import Tuning
    from qrff_dask.io.table import Table

_NEGLIGIBLE_SHARE = 0.01
_MAX_CODE_BYTES_IN_MEMORY = 2**27

_search_options = option_group(
    Section.TRAINING.option(
        "--solver", type=click.Choice(["sgd", "ridge"]), help="By default sgd."
    ),
    Section.TRAINING.option(
        "--bytes-per-row", type=int, help="The budget when tuning.  [default: 4096]"
    ),
    Section.TRAINING.option(
        "--max-components", type=int, help="The widest to try.  [default: 8192]"
    ),
)
_TUNING_FLAGS = ("bytes_per_row", "max_components")
_SGD_FLAGS = ("loss", "max_epochs", "checkpoint")


@command()
@store_or_inputs_argument
@click.option("-o", "--output", required=True, metavar="MODEL", help="A path or a URL.")
@learn_options
@Section.TRAINING.option("--tune", is_flag=True, help="Tune a fixed kernel on a sample first.")
@_search_options
@Section.TRAINING.option("--alpha", type=float, help="The L2 penalty.")
@Section.TRAINING.option(
    "--loss", help="For sgd: log_loss, hinge, squared_hinge, squared_error or huber."
)
@Section.TRAINING.option("--max-epochs", type=int, help="For sgd.")
@Section.TRAINING.switch("--balanced", "Give every class the same weight.")
@Section.TRAINING.option(
    "--checkpoint", metavar="PATH", help="For sgd: save progress here, and resume from it."
)
@Section.CODES.option("--store", metavar="PATH", help="Keep the files' codes in this store.")
@file_options
@encoder_options
def train(flags: Flags) -> Description:
    """Train a model on a store or on files."""
    from qrff_dask.encoders.learned import learn_on
    from qrff_dask.estimators.tuning import new_model
    from qrff_dask.losses import make_loss
    from qrff_dask.store.format.documents import MODEL
    from qrff_dask.store.format.ownership import require_ours

    require_ours(flags.locate(flags.output), MODEL)
    store = flags.open_store()
    _refuse_inapplicable_flags(flags, from_store=store is not None)
    encoder = flags.make_encoder()
    data = store or flags.read_table(flags.inputs)
    task = _choose_task(data, flags, flags.loss)
    if task == "regress":
        flags.refuse(["balanced"], "the task is regress")
    if flags.tune:
        tuning = _run_tuning(data, task, encoder, flags)
        notice(tuning)
        model = tuning.model
    else:
        if flags.learn:
            encoder.set_params(task=task)
        model = new_model(task, flags.solver or "sgd", encoder=encoder)

    settings = flags.given(("alpha", "loss", "max_epochs"))
    if uses_sgd := hasattr(model, "partial_fit"):
        settings["random_state"] = flags.random_state
    else:
        flags.refuse(_SGD_FLAGS, "tuning chose ridge (--solver sgd rules that out)")
    if flags.balanced:
        settings["class_weight"] = "balanced"
    model.set_params(**settings)
    if flags.learn:
        learn_on(model.encoder, make_loss(task, model.get_params()))
    with _training_data(data, model.encoder, flags, uses_sgd) as rows:
        if isinstance(rows, qd.CodeStore):
            model.set_params(encoder=None)  # A store brings its own.
        model.fit(rows, **flags.given(["checkpoint"]))
        model.save(flags.output, storage_options=flags.storage_options)
    if not isinstance(data, qd.CodeStore):
        flags.report_features(data, model)
    if store is None and not flags.learn:
        hint = "Try --learn: a kernel fitted to the target is usually more accurate."
        click.get_current_context().call_on_close(lambda: notice(hint))  # It follows the result.
    summary = {"path": flags.output, "task": task, "rows": len(data), **description_of(model)}
    _report_leak(model, summary.get("importances") or {})
    return summary | _held_out_summary(model, weighted=bool(flags.balanced))


def _report_leak(model: object, importances: dict[str, float]) -> None:
    """Give a notice if the model is all but perfect, and uses only one of its columns."""
    from qrff_dask.data.validation import validation_score

    if len(importances) < 2 or not (result := validation_score(model)):
        return
    error, by_chance = result.score**2, result.baseline**2
    if result.metric == "accuracy":
        error, by_chance = 1 - result.score, 1 - result.baseline
    name, share = max(importances.items(), key=lambda item: item[1])
    if error < _NEGLIGIBLE_SHARE * by_chance and 1 - share < _NEGLIGIBLE_SHARE:
        notice(
            f"Column {name!r} alone gives the target away. If it is not known before the target "
            "is, leave it out with --drop."
        )


def _held_out_summary(model: object, *, weighted: bool) -> Description:
    """Return the model's score on the rows that its fit held out, beside a baseline's."""
    from qrff_dask.data.validation import validation_score

    if (result := validation_score(model)) is None:
        notice("This fit held out no rows. Score the model with `qrff evaluate` on other rows.")
        return {}
    metric = f"weighted_{result.metric}" if weighted else result.metric
    return {f"held_out_{metric}": result.score, "baseline": result.baseline}


def _refuse_inapplicable_flags(flags: Flags, *, from_store: bool) -> None:
    """Refuse the flags that can be seen to have no effect before the input is read."""
    if from_store:
        flags.refuse((*ENCODER_FLAGS, "store"), "a store brings its own encoder")
    if flags.tune:
        flags.refuse(["learn"], "--tune is for a fixed kernel")
        flags.refuse(("components", *QUANTIZER_FLAGS, "alpha", "loss"), "--tune chooses it")
    else:
        flags.refuse(_TUNING_FLAGS, "it is for --tune")
    if flags.solver == "ridge":
        flags.refuse(_SGD_FLAGS, "the solver is ridge")
        # This is not an error, since a script may give a seed to every command.
        if from_store and flags.seed is not None:
            notice("--seed has no effect: ridge on a store draws nothing at random.")


@contextmanager
def _training_data(
    data: "Table | qd.CodeStore", encoder: "Encoder", flags: Flags, uses_sgd: bool
) -> Iterator["Table | qd.CodeStore"]:
    """Yield the data to fit, which is a new store if `--store` asks for one.

    SGD reads its rows many times, so codes that are too large for memory are otherwise written
    beside the model. That store is deleted once the block has succeeded.
    """
    from qrff_dask.encoders.choice import recipe_of
    from qrff_dask.store.write.replacing import remove_store

    large = len(data) * recipe_of(encoder).bytes_per_row > _MAX_CODE_BYTES_IN_MEMORY
    if isinstance(data, qd.CodeStore) or not (flags.store or (uses_sgd and large)):
        yield data
        return
    path = flags.store or f"{flags.output.rstrip('/')}.codes"
    if not flags.store:
        notice(f"The codes go to {path} until the model is saved; --store chooses another place.")
    yield qd.write_codes(data, path, encoder=encoder, storage_options=flags.storage_options)
    if not flags.store:
        remove_store(flags.locate(path))


def _choose_task(data: "Table | qd.CodeStore", flags: Flags, loss: str | None = None) -> str:
    """Return the task: as `--task` or the loss says, as was saved, or as the targets suggest."""
    from qrff_dask.data.targets import infer_task
    from qrff_dask.io.table import Table, contents_of
    from qrff_dask.losses import LOSSES
    from qrff_dask.maps.feature_map import map_of
    from qrff_dask.store.handle import view_of

    given = flags.task or (loss and loss in LOSSES and LOSSES[loss].task)
    if isinstance(data, Table):
        require_targets(data)
        task = given or contents_of(data).schema.task
    else:
        y, fitted = view_of(data).rows("targets"), map_of(data)
        saved = fitted.settings.get("task") or (fitted.schema and fitted.schema.task)
        task = given or saved or infer_task(y)
    if not given:
        notice(f"Task: {task}, inferred from the target (--task overrides it).")
    return str(task)


def _run_tuning(
    data: "Table | qd.CodeStore", task: str, encoder: "Encoder", flags: Flags
) -> "Tuning":
    settings = flags.given((*_TUNING_FLAGS, "solver"))
    return qd.tune(data, task=task, encoder=encoder, random_state=flags.random_state, **settings)


@command()
@inputs_argument
@task_option
@_search_options
@file_options
@kernel_options
def tune(flags: Flags) -> "Tuning":
    """Choose γ, the quantizer and the penalty on a sample."""
    encoder = flags.make_encoder()
    data = flags.open_store() or flags.read_table(flags.inputs)
    return _run_tuning(data, _choose_task(data, flags), encoder, flags)


def _refuse_non_predictor(flags: Flags) -> NoReturn:
    kind = type(qd.load_model(flags.model, storage_options=flags.storage_options)).__name__
    raise InputError(f"{flags.model} is a {kind}, which does not predict.")


@command()
@click.argument("model")
@store_or_inputs_argument
@click.option("-o", "--output", required=True, metavar="FILE", help=".csv, .parquet or .zarr.")
@click.option("--keep", metavar="COL", multiple=True, help="Copy this column, such as an id.")
@click.option("--probabilities", is_flag=True, help="Add a column for each class.")
@click.option("--deviations", is_flag=True, help="Add a ridge regressor's standard deviation.")
@file_options
def predict(flags: Flags) -> Description:
    """Write one prediction for each input row, in order."""
    from qrff_dask.cli.predictions import check_output, write_predictions
    from qrff_dask.estimators.saved import SavedPredictor

    check_output(flags)
    model = SavedPredictor.at(flags.locate(flags.model)) or _refuse_non_predictor(flags)
    if flags.probabilities and not model.has_probabilities:
        raise InputError("--probabilities needs a classifier trained by sgd with log_loss.")
    if flags.deviations and model.kind != "KernelRidge":
        raise InputError("--deviations needs a regressor trained with --solver ridge.")
    data = flags.open_store() or flags.read_table(flags.inputs, model, target=False)
    write_predictions(model, data, flags)
    return {"path": flags.output, "rows": len(data)}


@dataclass(frozen=True)
class EvaluationReport(Described):
    """The result of `evaluate`. As text, it shows the measures that apply, then the confusions."""

    measures: Description

    def _description(self) -> Description:
        return self.measures

    def __str__(self) -> str:
        unseen, confusion = self.measures.get("unseen_label_rows"), self.measures.get("confusion")
        text = description_text(
            self.measures | {"unseen_label_rows": unseen or None, "confusion": None}
        )
        if not confusion:
            return text
        rows = [["true \\ predicted", *confusion]]
        rows += [[label, *counts.values()] for label, counts in confusion.items()]
        return f"{text}\n{aligned_text([[value_text('', cell) for cell in row] for row in rows])}"


@command()
@click.argument("model")
@store_or_inputs_argument
@file_options
def evaluate(flags: Flags) -> EvaluationReport:
    """Score a model on rows whose targets are known.

    The baseline is the accuracy of the commonest class among these rows, or the RMSE of their mean.
    """
    from qrff_dask.estimators.linear import LinearClassifier, LinearRegressor
    from qrff_dask.estimators.metrics import classifier_report, score_model, unseen_labels_warning

    fitted = qd.load_model(flags.model, storage_options=flags.storage_options)
    if not isinstance(fitted, LinearClassifier | LinearRegressor):
        _refuse_non_predictor(flags)
    data = flags.open_store() or flags.read_table(flags.inputs, fitted)
    if not isinstance(data, qd.CodeStore):
        require_targets(data)
    if not isinstance(fitted, LinearClassifier):
        return EvaluationReport(score_model(fitted, data))
    measures = classifier_report(fitted, data)
    if warning := unseen_labels_warning(measures):
        notice(f"Warning: {warning}")
    return EvaluationReport(measures)
