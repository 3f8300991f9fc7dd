"""The commands that train models."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import click

import qrff_dask as qd
from qrff_dask.aliases import Facts
from qrff_dask.cli import flags as f
from qrff_dask.cli.help import Section, option, options
from qrff_dask.cli.session import command, last_notice, notice, storage
from qrff_dask.facts import facts_of

if TYPE_CHECKING:
    from qrff_dask.columns.table import Table
    from qrff_dask.encoders.base import Encoder
    from qrff_dask.estimators.tuning import Tuning

_MOST_CODE_BYTES_IN_MEMORY = 2**27

_search_options = options(
    option(
        Section.TRAINING, "--solver", type=click.Choice(["sgd", "ridge"]), help="By default sgd."
    ),
    option(
        Section.TRAINING,
        "--bytes-per-row",
        type=int,
        help="The budget when tuning.  [default: 4096]",
    ),
    option(
        Section.TRAINING, "--max-components", type=int, help="The widest to try.  [default: 8192]"
    ),
)
_TUNING_FLAGS = ("bytes_per_row", "max_components")
_SGD_FLAGS = ("loss", "max_epochs", "checkpoint")


@command()
@click.argument("inputs", nargs=-1, required=True, metavar="STORE | INPUT...")
@click.option("-o", "--output", required=True, metavar="MODEL", help="A path or a URL.")
@f.learn_options
@option(
    Section.TRAINING, "--tune", "tuned", is_flag=True, help="Tune a fixed kernel on a sample first."
)
@_search_options
@option(Section.TRAINING, "--alpha", type=float, help="The L2 penalty.")
@option(
    Section.TRAINING,
    "--loss",
    help="For sgd: log_loss, hinge, squared_hinge, squared_error or huber.",
)
@option(Section.TRAINING, "--max-epochs", type=int, help="For sgd.")
@option(
    Section.TRAINING,
    "--balanced",
    is_flag=True,
    default=None,
    help="Give every class the same weight.",
)
@option(
    Section.TRAINING,
    "--checkpoint",
    metavar="PATH",
    help="For sgd: save progress here, and resume from it.",
)
@option(Section.CODES, "--store", metavar="PATH", help="Keep the files' codes in this store.")
@f.file_options
@f.encoder_options
def train(inputs: tuple[str, ...], output: str, tuned: bool, **flags: Any) -> Facts:
    """Train a model on a store or on files."""
    from qrff_dask.estimators.tasks import new_model
    from qrff_dask.store.format.documents import MODEL, require_ours
    from qrff_dask.store.location import locate

    require_ours(locate(output, storage()), MODEL)
    store = f.store_from(inputs, flags)
    _refuse_idle_flags(flags, tuned=tuned, stored=store is not None)
    encoder = f.encoder_from(flags)
    data = f.table_from(inputs, flags) if store is None else store
    task = _task(data, flags)
    if task == "regress":
        f.refuse(flags, ["balanced"], "the task is regress")
    if tuned:
        tuning = _tuning(data, task, encoder, flags)
        notice(tuning)
        model = tuning.model
    else:
        if flags["learn"]:
            encoder.set_params(task=task)
        model = new_model(task, flags["solver"] or "sgd", encoder=encoder)

    settings = f.given(flags, ("alpha", "loss", "max_epochs"))
    if by_sgd := hasattr(model, "partial_fit"):
        settings["random_state"] = flags["seed"] or 0
    else:
        f.refuse(flags, _SGD_FLAGS, "tuning chose ridge (--solver sgd rules that out)")
    if flags["balanced"]:
        settings["class_weight"] = "balanced"
    scratch = f"{output.rstrip('/')}.codes" if by_sgd else None
    with _codes(data, model.encoder, flags["store"], scratch) as rows:
        model.set_params(**settings, **({"encoder": None} if f.is_store(rows) else {}))
        model.fit(rows, **f.given(flags, ["checkpoint"]))
        model.save(output, storage_options=storage())
    judged = _held_out_facts(model, weighted=bool(flags["balanced"]))
    if store is None and not flags["learn"]:
        last_notice("Try --learn: a kernel fitted to the target is usually more accurate.")
    return {"path": output, "task": task, "rows": len(data), **facts_of(model), **judged}


def _held_out_facts(model: object, *, weighted: bool) -> Facts:
    from qrff_dask.solvers.held_out import held_out_score

    if (found := held_out_score(model)) is None:
        notice("This fit held out no rows. Judge the model with `qrff evaluate` on other rows.")
        return {}
    metric = f"weighted_{found.metric}" if weighted else found.metric
    return {f"held_out_{metric}": found.score, "baseline": found.baseline}


def _refuse_idle_flags(flags: f.Flags, *, tuned: bool, stored: bool) -> None:
    """All that can be refused before the input is read."""
    if stored:
        f.refuse(flags, (*f.ENCODER_FLAGS, "store"), "a store brings its own encoder")
    if tuned:
        f.refuse(flags, ["learn"], "--tune is for a fixed kernel")
        f.refuse(flags, ("components", *f.QUANTIZER_FLAGS, "alpha", "loss"), "--tune chooses it")
    else:
        f.refuse(flags, _TUNING_FLAGS, "it is for --tune")
    if flags["solver"] == "ridge":
        f.refuse(flags, _SGD_FLAGS, "the solver is ridge")
        if stored and flags["seed"] is not None:  # No error, as a script may seed every command.
            notice("--seed has no effect: ridge on a store draws nothing at random.")


@contextmanager
def _codes(
    data: "Table | qd.CodeStore", encoder: "Encoder", kept: str | None, scratch: str | None
) -> Iterator["Table | qd.CodeStore"]:
    """The data to fit. SGD reads it many times, so codes too large for memory go to `scratch`."""
    from qrff_dask.encoders.choice import recipe_of
    from qrff_dask.store.handle import view_of
    from qrff_dask.store.write.replacing import discard

    large = len(data) * recipe_of(encoder).bytes_per_row > _MOST_CODE_BYTES_IN_MEMORY
    path = kept or (scratch if large else None)
    if f.is_store(data) or path is None:
        yield data
        return
    if not kept:
        notice(f"The codes go to {path} until the model is saved; --store chooses another place.")
    store = qd.write_codes(data, path, encoder=encoder, storage_options=storage())
    yield store
    if not kept:
        discard(view_of(store).location)


def _task(data: "Table | qd.CodeStore", flags: f.Flags) -> str:
    from qrff_dask.columns.table import Table, contents_of
    from qrff_dask.data.supervision import infer_task
    from qrff_dask.maps.feature_map import map_of
    from qrff_dask.store.handle import view_of

    if isinstance(data, Table):
        f.require_targets(data)
        task = flags["task"] or contents_of(data).schema.task
    else:
        y, fitted = view_of(data).rows("targets"), map_of(data)
        known = fitted.settings.get("task") or (fitted.schema and fitted.schema.task)
        task = flags["task"] or known or infer_task(y)
    if not flags["task"]:
        notice(f"Task: {task}, inferred from the target (--task overrides it).")
    return str(task)


def _tuning(
    data: "Table | qd.CodeStore", task: str, encoder: "Encoder", flags: f.Flags
) -> "Tuning":
    settings = f.given(flags, (*_TUNING_FLAGS, "solver"))
    return qd.tune(data, task=task, encoder=encoder, random_state=flags["seed"] or 0, **settings)


@command()
@f.inputs_argument
@f.task_option
@_search_options
@f.file_options
@f.kernel_options
def tune(inputs: tuple[str, ...], **flags: Any) -> "Tuning":
    """Choose γ, the quantizer and the penalty on a sample."""
    encoder, data = f.encoder_from(flags), f.data_from(inputs, flags)
    return _tuning(data, _task(data, flags), encoder, flags)
