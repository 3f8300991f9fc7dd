"""The commands that train models and use them."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import click

import qrff_dask as qd
from qrff_dask.cli import flags as f
from qrff_dask.cli.session import command, notice, options, storage
from qrff_dask.errors import InputError

_MOST_CODE_BYTES_IN_MEMORY = 2**27

_learning_options = options(
    click.option("--task", type=click.Choice(["classify", "regress"]), help="By default inferred."),
    click.option("--solver", type=click.Choice(["sgd", "ridge"]), help="By default sgd."),
    click.option("--bytes-per-row", type=int, help="The budget when tuning.  [default: 4096]"),
    click.option("--max-components", type=int, help="The widest to try.  [default: 8192]"),
)
_TUNING_FLAGS = ("bytes_per_row", "max_components")
_SGD_FLAGS = ("loss", "max_epochs", "checkpoint")


@command()
@click.argument("inputs", nargs=-1, required=True, metavar="STORE | INPUT...")
@click.option("-o", "--output", required=True, metavar="MODEL", help="A path or a URL.")
@click.option("--tune", "tuned", is_flag=True, help="Choose the settings on a sample first.")
@_learning_options
@click.option("--alpha", type=float, help="The L2 penalty.")
@click.option("--loss", help="For sgd: log_loss, hinge, squared_hinge, squared_error or huber.")
@click.option("--max-epochs", type=int, help="For sgd.")
@click.option("--balanced", is_flag=True, default=None, help="Give every class the same weight.")
@click.option(
    "--checkpoint", metavar="PATH", help="For sgd: save progress here, and resume from it."
)
@click.option("--store", metavar="PATH", help="Keep the files' codes in this store.")
@f.file_options
@f.encoder_options
def train(inputs: tuple[str, ...], output: str, tuned: bool, **flags: Any) -> dict[str, Any]:
    """Train a model on a store or on files."""
    from qrff_dask.store.documents import MODEL, require_ours
    from qrff_dask.store.location import locate
    from qrff_dask.tuning.tasks import new_model

    require_ours(locate(output, storage()), MODEL)
    encoder, data = f.encoder_from(flags), f.data_from(inputs, flags)
    if f.is_store(data):
        f.refuse(flags, (*f.ENCODER_FLAGS, "store"), "a store brings its own encoder")
    task = _task(data, flags)
    if tuned:
        f.refuse(flags, ("components", *f.QUANTIZER_FLAGS, "alpha", "loss"), "--tune chooses it")
        tuning = _tuning(data, task, flags)
        notice(tuning)
        model = tuning.model
    else:
        f.refuse(flags, _TUNING_FLAGS, "it is for --tune")
        model = new_model(task, flags["solver"] or "sgd", encoder=encoder)

    settings = f.given(flags, ("alpha", "loss", "max_epochs"))
    if by_sgd := hasattr(model, "partial_fit"):
        settings["random_state"] = flags["seed"] or 0
    else:
        f.refuse(flags, _SGD_FLAGS, "the solver is ridge")
    if task == "regress":
        f.refuse(flags, ["balanced"], "the task is regress")
    elif flags["balanced"]:
        settings["class_weight"] = "balanced"
    with _codes(
        data, model.encoder, flags["store"], by_sgd and f"{output.rstrip('/')}.codes"
    ) as rows:
        model.set_params(**settings, **({"encoder": None} if f.is_store(rows) else {}))
        model.fit(rows, **f.given(flags, ["checkpoint"]))
        model.save(output, storage_options=storage())
    return {"path": output, "task": task, "rows": len(data), **model._facts()}


@contextmanager
def _codes(data: Any, encoder: Any, kept: str | None, scratch: Any) -> Iterator[Any]:
    """The data to fit. SGD reads it many times, so codes too large for memory go to `scratch`."""
    from qrff_dask.encoders.choice import recipe_of
    from qrff_dask.store.create import discard
    from qrff_dask.store.handle import view_of

    size = len(data) * recipe_of(encoder).bytes_per_row
    if f.is_store(data) or not (kept or (scratch and size > _MOST_CODE_BYTES_IN_MEMORY)):
        yield data
        return
    if not kept:
        notice(
            f"The codes go to {scratch} until the model is saved; --store chooses another place."
        )
    store = qd.write_codes(data, kept or scratch, encoder=encoder, storage_options=storage())
    yield store
    if not kept:
        discard(view_of(store).location)


def _task(data: Any, flags: dict[str, Any]) -> str:
    from qrff_dask.store.handle import view_of
    from qrff_dask.tuning.tasks import infer_task

    if f.is_store(data):
        y, schema = view_of(data).rows("targets"), data.encoder._schema
    elif data.y is None:
        raise InputError("Name the column to learn with --target COL, or a file with --targets.")
    else:
        y, schema = data.y, data._schema
    if flags["task"]:
        return flags["task"]
    task = (schema and schema.task) or infer_task(y)
    notice(f"Task: {task}, inferred from the target (--task overrides it).")
    return task


def _tuning(data: Any, task: str, flags: dict[str, Any]) -> Any:
    settings = f.given(flags, (*_TUNING_FLAGS, "solver"))
    seed = flags["seed"] or 0
    return qd.tune(data, task=task, encoder=f.encoder_from(flags), random_state=seed, **settings)


@command()
@f.inputs_argument
@_learning_options
@f.file_options
@f.kernel_options
def tune(inputs: tuple[str, ...], **flags: Any) -> Any:
    """Choose γ, the quantizer and the penalty on a sample."""
    data = f.data_from(inputs, flags)
    return _tuning(data, _task(data, flags), flags)


def _predictor(path: str) -> Any:
    model = qd.load_model(path, storage_options=storage())
    if not hasattr(model, "predict"):
        raise InputError(f"{path} is a {type(model).__name__}, which does not predict.")
    return model


@command()
@click.argument("model")
@click.argument("inputs", nargs=-1, required=True, metavar="STORE | INPUT...")
@click.option("-o", "--output", required=True, metavar="FILE", help=".csv, .parquet or .zarr.")
@click.option("--probabilities", is_flag=True, help="Add a column for each class.")
@click.option("--deviations", is_flag=True, help="Add a ridge regressor's standard deviation.")
@f.file_options
def predict(
    model: str,
    inputs: tuple[str, ...],
    output: str,
    probabilities: bool,
    deviations: bool,
    **flags: Any,
) -> dict[str, Any]:
    """Write one prediction for each input row, in order."""
    from qrff_dask.cli.predictions import Predictions, check_output

    check_output(output, inputs)
    fitted = _predictor(model)
    if probabilities and not hasattr(fitted, "predict_proba"):
        raise InputError("--probabilities needs a classifier trained by sgd with log_loss.")
    if deviations and not isinstance(fitted, qd.KernelRidge):
        raise InputError("--deviations needs a regressor trained with --solver ridge.")
    # A target that is named is only a column to leave out: no row is skipped for lacking it.
    named = flags.pop("target")
    flags["drop"] = (*flags["drop"], *([named] if named and not fitted.encoder_._schema else []))
    data = f.data_from(inputs, flags, like=fitted, target=False)
    Predictions(fitted, data, probabilities, deviations).write(output)
    return {"path": output, "rows": len(data)}


@command()
@click.argument("model")
@click.argument("inputs", nargs=-1, required=True, metavar="STORE | INPUT...")
@f.file_options
def evaluate(model: str, inputs: tuple[str, ...], **flags: Any) -> dict[str, Any]:
    """Score a model on rows whose targets are known."""
    fitted = _predictor(model)
    data = f.data_from(inputs, flags, like=fitted)
    if not f.is_store(data) and data.y is None:
        raise InputError("The input has no targets. Name them with --target COL or --targets FILE.")
    scores = fitted._scores(data)
    if scores.get("unseen_label_rows"):
        notice(f"Warning: {fitted._unseen_text(scores)}")
    return scores
