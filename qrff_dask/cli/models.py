"""The commands that train and use models: `train`, `tune`, `predict` and `evaluate`."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NoReturn, cast

import click

import qrff_dask as qd
from qrff_dask.aliases import Description
from qrff_dask.cli.command import (
    Section,
    command,
    notice,
    notice_after_result,
    option_group,
    storage_options,
)
from qrff_dask.cli.flags import (
    ENCODER_FLAGS,
    QUANTIZER_FLAGS,
    Flags,
    encoder_options,
    file_options,
    given_flags,
    inputs_argument,
    kernel_options,
    learn_options,
    make_encoder,
    open_store,
    open_store_or_table,
    read_table,
    refuse_flags,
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
@Section.TRAINING.option(
    "--tune", "tuned", is_flag=True, help="Tune a fixed kernel on a sample first."
)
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
def train(inputs: tuple[str, ...], output: str, tuned: bool, **flags: Any) -> Description:
    """Train a model on a store or on files."""
    from qrff_dask.estimators.tuning import new_model
    from qrff_dask.store.format.documents import MODEL
    from qrff_dask.store.format.ownership import require_ours
    from qrff_dask.store.location import locate

    require_ours(locate(output, storage_options()), MODEL)
    store = open_store(inputs, flags)
    _refuse_inapplicable_flags(flags, tuned=tuned, from_store=store is not None)
    encoder = make_encoder(flags)
    data = read_table(inputs, flags) if store is None else store
    task = _choose_task(data, flags)
    if task == "regress":
        refuse_flags(flags, ["balanced"], "the task is regress")
    if tuned:
        tuning = _run_tuning(data, task, encoder, flags)
        notice(tuning)
        model = tuning.model
    else:
        if flags["learn"]:
            encoder.set_params(task=task)
        model = new_model(task, flags["solver"] or "sgd", encoder=encoder)

    settings = given_flags(flags, ("alpha", "loss", "max_epochs"))
    if uses_sgd := hasattr(model, "partial_fit"):
        settings["random_state"] = flags["seed"] or 0
    else:
        refuse_flags(flags, _SGD_FLAGS, "tuning chose ridge (--solver sgd rules that out)")
    if flags["balanced"]:
        settings["class_weight"] = "balanced"
    scratch_path = f"{output.rstrip('/')}.codes" if uses_sgd else None
    with _training_data(data, model.encoder, flags["store"], scratch_path) as rows:
        if isinstance(rows, qd.CodeStore):
            settings["encoder"] = None  # A store brings its own.
        model.set_params(**settings)
        model.fit(rows, **given_flags(flags, ["checkpoint"]))
        model.save(output, storage_options=storage_options())
    held_out = _held_out_summary(model, weighted=bool(flags["balanced"]))
    if store is None and not flags["learn"]:
        notice_after_result("Try --learn: a kernel fitted to the target is usually more accurate.")
    return {"path": output, "task": task, "rows": len(data), **description_of(model), **held_out}


def _held_out_summary(model: object, *, weighted: bool) -> Description:
    """Return the model's score on the rows that its fit held out, beside a baseline's."""
    from qrff_dask.data.validation import validation_score

    if (result := validation_score(model)) is None:
        notice("This fit held out no rows. Judge the model with `qrff evaluate` on other rows.")
        return {}
    metric = f"weighted_{result.metric}" if weighted else result.metric
    return {f"held_out_{metric}": result.score, "baseline": result.baseline}


def _refuse_inapplicable_flags(flags: Flags, *, tuned: bool, from_store: bool) -> None:
    """Refuse the flags that can be seen to have no effect before the input is read."""
    if from_store:
        refuse_flags(flags, (*ENCODER_FLAGS, "store"), "a store brings its own encoder")
    if tuned:
        refuse_flags(flags, ["learn"], "--tune is for a fixed kernel")
        refuse_flags(flags, ("components", *QUANTIZER_FLAGS, "alpha", "loss"), "--tune chooses it")
    else:
        refuse_flags(flags, _TUNING_FLAGS, "it is for --tune")
    if flags["solver"] == "ridge":
        refuse_flags(flags, _SGD_FLAGS, "the solver is ridge")
        # This is not an error, since a script may give a seed to every command.
        if from_store and flags["seed"] is not None:
            notice("--seed has no effect: ridge on a store draws nothing at random.")


@contextmanager
def _training_data(
    data: "Table | qd.CodeStore",
    encoder: "Encoder",
    store_path: str | None,
    scratch_path: str | None,
) -> Iterator["Table | qd.CodeStore"]:
    """Yield the data to fit, which is a new store at `store_path` if that is given.

    SGD reads its rows many times, so codes that are too large for memory are otherwise written to
    `scratch_path`. That store is deleted once the block has succeeded.
    """
    from qrff_dask.encoders.choice import recipe_of
    from qrff_dask.store.handle import view_of
    from qrff_dask.store.write.replacing import remove_store

    large = len(data) * recipe_of(encoder).bytes_per_row > _MAX_CODE_BYTES_IN_MEMORY
    path = store_path or (scratch_path if large else None)
    if isinstance(data, qd.CodeStore) or path is None:
        yield data
        return
    if not store_path:
        notice(f"The codes go to {path} until the model is saved; --store chooses another place.")
    store = qd.write_codes(data, path, encoder=encoder, storage_options=storage_options())
    yield store
    if not store_path:
        remove_store(view_of(store).location)


def _choose_task(data: "Table | qd.CodeStore", flags: Flags) -> str:
    """Return "classify" or "regress": as `--task` says, as was saved, or as the targets suggest."""
    from qrff_dask.data.targets import infer_task
    from qrff_dask.io.table import Table, contents_of
    from qrff_dask.maps.feature_map import map_of
    from qrff_dask.store.handle import view_of

    if isinstance(data, Table):
        require_targets(data)
        task = flags["task"] or contents_of(data).schema.task
    else:
        y, fitted = view_of(data).rows("targets"), map_of(data)
        saved = fitted.settings.get("task") or (fitted.schema and fitted.schema.task)
        task = flags["task"] or saved or infer_task(y)
    if not flags["task"]:
        notice(f"Task: {task}, inferred from the target (--task overrides it).")
    return str(task)


def _run_tuning(
    data: "Table | qd.CodeStore", task: str, encoder: "Encoder", flags: Flags
) -> "Tuning":
    settings = given_flags(flags, (*_TUNING_FLAGS, "solver"))
    return qd.tune(data, task=task, encoder=encoder, random_state=flags["seed"] or 0, **settings)


@command()
@inputs_argument
@task_option
@_search_options
@file_options
@kernel_options
def tune(inputs: tuple[str, ...], **flags: Any) -> "Tuning":
    """Choose γ, the quantizer and the penalty on a sample."""
    encoder, data = make_encoder(flags), open_store_or_table(inputs, flags)
    return _run_tuning(data, _choose_task(data, flags), encoder, flags)


def _refuse_non_predictor(path: str) -> NoReturn:
    kind = type(qd.load_model(path, storage_options=storage_options())).__name__
    raise InputError(f"{path} is a {kind}, which does not predict.")


@command()
@click.argument("model")
@store_or_inputs_argument
@click.option("-o", "--output", required=True, metavar="FILE", help=".csv, .parquet or .zarr.")
@click.option("--keep", metavar="COL", multiple=True, help="Copy this column, such as an id.")
@click.option("--probabilities", is_flag=True, help="Add a column for each class.")
@click.option("--deviations", is_flag=True, help="Add a ridge regressor's standard deviation.")
@file_options
def predict(
    model: str,
    inputs: tuple[str, ...],
    output: str,
    probabilities: bool,
    deviations: bool,
    **flags: Any,
) -> Description:
    """Write one prediction for each input row, in order."""
    from qrff_dask.cli.predictions import Predictions, check_output
    from qrff_dask.estimators.saved import SavedPredictor
    from qrff_dask.store.location import locate

    check_output(output, inputs)
    fitted = SavedPredictor.at(locate(model, storage_options())) or _refuse_non_predictor(model)
    if probabilities and not fitted.has_probabilities:
        raise InputError("--probabilities needs a classifier trained by sgd with log_loss.")
    if deviations and fitted.kind != "KernelRidge":
        raise InputError("--deviations needs a regressor trained with --solver ridge.")
    data = open_store_or_table(inputs, flags, like=fitted, target=False)
    predictions = Predictions(fitted, len(data))
    if deviations:
        ridge = cast(qd.KernelRidge, qd.load_model(model, storage_options=storage_options()))
        mean, deviation = ridge.predict(data, return_std=True)
        predictions.add("prediction", mean)
        predictions.add("deviation", deviation)
    else:
        predictions.add("prediction", fitted.predict(data))
    if probabilities:
        predictions.add_probabilities(fitted.probabilities(data))
    if flags["keep"]:
        predictions.copy_columns(cast("Table", data), flags["keep"])
    predictions.write(output)
    return {"path": output, "rows": len(data)}


@dataclass(frozen=True)
class Evaluation(Described):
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
def evaluate(model: str, inputs: tuple[str, ...], **flags: Any) -> Evaluation:
    """Score a model on rows whose targets are known.

    The baseline is the accuracy of the commonest class among these rows, or the RMSE of their mean.
    """
    from qrff_dask.estimators.linear import LinearClassifier, LinearRegressor
    from qrff_dask.estimators.metrics import classifier_report, score_model, unseen_labels_warning

    fitted = qd.load_model(model, storage_options=storage_options())
    if not isinstance(fitted, LinearClassifier | LinearRegressor):
        _refuse_non_predictor(model)
    data = open_store_or_table(inputs, flags, like=fitted)
    if not isinstance(data, qd.CodeStore):
        require_targets(data)
    if not isinstance(fitted, LinearClassifier):
        return Evaluation(score_model(fitted, data))
    measures = classifier_report(fitted, data)
    if warning := unseen_labels_warning(measures):
        notice(f"Warning: {warning}")
    return Evaluation(measures)
