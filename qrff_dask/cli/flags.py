"""The flags that describe input files and encoders, and the objects that they stand for."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import click

import qrff_dask as qd
from qrff_dask.cli.session import notice, options, storage
from qrff_dask.errors import InputError
from qrff_dask.readers.options import Options


def _file_option(field: dataclasses.Field) -> Callable:
    flag, about = field.name.replace("_", "-"), field.metadata
    if about["type"] is bool:
        return click.option(f"--{flag}/--no-{flag}", default=None, help=about["help"])
    if about["type"] is list:
        return click.option(f"--{flag}", multiple=True, metavar="COL", help=about["help"])
    kind = click.Choice(about["choices"]) if about["choices"] else about["type"]
    return click.option(f"--{flag}", type=kind, help=about["help"])


def _number_or_word(_: click.Context, __: click.Parameter, text: str | None) -> Any:
    try:
        numbers = [float(part) for part in (text or "").split(",")]
    except ValueError:
        return text
    return numbers if len(numbers) > 1 else numbers[0]


inputs_argument = click.argument("inputs", nargs=-1, required=True, metavar="INPUT...")
file_options = options(
    click.option("--target", metavar="COL", help="A name, or a position from 0 (-1 is the last)."),
    click.option(
        "--targets", metavar="FILE", multiple=True, help="Targets in a file of their own."
    ),
    click.option("--drop", metavar="COL", multiple=True, help="Leave this column out."),
    *map(_file_option, dataclasses.fields(Options)),
)
kernel_options = options(
    click.option("--kernel", help="rbf (the default), laplacian, cauchy or matern."),
    click.option("--gamma", callback=_number_or_word, help="A number, scale or median."),
    click.option("--nu", type=float, help="The smoothness of matern."),
    click.option("--projection", help="auto, gaussian, orthogonal or hadamard."),
    click.option("--standardize", is_flag=True, default=None, help="Also scale arrays' columns."),
    click.option("--seed", type=int, help="The seed of every random choice.  [default: 0]"),
)
encoder_options = options(
    click.option("--components", type=int, help="The width of a decoded row."),
    click.option(
        "--quantizer",
        metavar="NAME",
        help="beta, sigma-delta, phase, lloyd-max, stochastic, nearest or unquantized.",
    ),
    click.option("--bits", type=int, help="Bits for each cosine or angle, 1 to 8."),
    click.option("--block", type=int, help="Cosines a component, for beta and sigma-delta."),
    click.option("--scale", callback=_number_or_word, help="Their input scale, or stable."),
    click.option("--beta", type=float, help="For beta: between 1 and 2."),
    click.option("--order", type=int, help="For sigma-delta."),
    click.option("--spacing", type=int, help="For sigma-delta: of the feedback taps."),
    click.option("--reset", is_flag=True, default=None, help="For sigma-delta: at each block."),
    click.option("--dither", is_flag=True, default=None, help="For sigma-delta of order 1."),
    kernel_options,
)

FILE_FLAGS = ("target", "targets", "drop", *(field.name for field in dataclasses.fields(Options)))
QUANTIZER_FLAGS = (
    "quantizer",
    "bits",
    "block",
    "scale",
    "beta",
    "order",
    "spacing",
    "reset",
    "dither",
)
_KERNEL_FLAGS = ("kernel", "gamma", "nu", "projection", "standardize")
ENCODER_FLAGS = ("components", *QUANTIZER_FLAGS, *_KERNEL_FLAGS)


def given(flags: dict[str, Any], names: Sequence[str]) -> dict[str, Any]:
    return {name: flags[name] for name in names if flags.get(name) not in (None, ())}


def refuse(flags: dict[str, Any], names: Sequence[str], reason: str) -> None:
    """A flag that would have no effect is an error."""
    for name in given(flags, names):
        raise InputError(f"--{name.replace('_', '-')} does not apply: {reason}. Leave it out.")


def encoder_from(flags: dict[str, Any], components: int = 2048, quantizer: str = "beta") -> Any:
    from qrff_dask.coding.quantizers.base import QUANTIZERS
    from qrff_dask.encoders.choice import recipe_of

    settings = given(flags, QUANTIZER_FLAGS)
    name = settings.pop("quantizer", quantizer)
    kinds = {key.replace("-", ""): kind for key, kind in QUANTIZERS.items()}
    if (kind := kinds.get(name.lower().replace("-", "").replace("_", ""))) is None:
        raise InputError(f"--quantizer must be one of {', '.join(QUANTIZERS)}, got {name!r}.")
    refuse(settings, sorted(settings.keys() - kind().get_params()), f"the quantizer is {name}")
    encoder = qd.QuantizedRFF(
        given(flags, ["components"]).get("components", components),
        quantizer=kind(**settings),
        random_state=flags["seed"] or 0,
        **given(flags, _KERNEL_FLAGS),
    )
    recipe_of(encoder)  # Before any file is read.
    return encoder


def saved_at(path: str) -> Any:
    """The store or the model at `path`, or None if it is something else, such as a data file."""
    from qrff_dask.store.documents import CODES, MODEL, kind_at
    from qrff_dask.store.location import locate

    if any(mark in path for mark in "*?") or path.startswith(("http:", "https:")):
        return None
    opener = {CODES: qd.open_codes, MODEL: qd.load_model}.get(
        kind_at(locate(path, storage())) or ""
    )
    return opener and opener(path, storage_options=storage())


def is_store(data: Any) -> bool:
    return isinstance(data, qd.CodeStore)


def table_from(paths: Sequence[str], flags: dict[str, Any], **fixed: Any) -> Any:
    settings = {
        k: list(v) if isinstance(v, tuple) else v for k, v in given(flags, FILE_FLAGS).items()
    }
    table = qd.read(list(paths), storage_options=storage(), **settings | fixed)
    for text in table.notices:
        notice(text)
    return table


def data_from(paths: Sequence[str], flags: dict[str, Any], **fixed: Any) -> Any:
    """One store, or the files as a table."""
    saved = saved_at(paths[0])
    if saved is None:
        return table_from(paths, flags, **fixed)
    if not is_store(saved) or len(paths) > 1:
        raise InputError(f"{paths[0]} is a model or is one of several. Give one store, or files.")
    refuse(flags, FILE_FLAGS, "a store holds its own columns and targets")
    return saved
