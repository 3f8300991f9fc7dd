"""The flags that describe input files and encoders, and the objects that they stand for."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeAlias, TypeGuard

import click

import qrff_dask as qd
from qrff_dask.cli.help import Decorator, Section, option, options
from qrff_dask.cli.session import notice, storage
from qrff_dask.columns.options import Options
from qrff_dask.errors import InputError

if TYPE_CHECKING:
    from qrff_dask.columns.table import Table
    from qrff_dask.encoders.base import Encoder
    from qrff_dask.maps.feature_map import HoldsMap
    from qrff_dask.maps.quantizers.base import Quantizer

Flags: TypeAlias = dict[str, Any]
"""Values by the flags' names. One that was not given is None or ()."""

_COLUMN_OPTIONS = ("categorical", "missing")


def _file_option(field: dataclasses.Field) -> Decorator:
    flag, about = field.name.replace("_", "-"), field.metadata
    section = Section.COLUMNS if field.name in _COLUMN_OPTIONS else Section.FILES
    shown = {"help": about["help"], "metavar": about["metavar"]}
    if about["type"] is bool:
        return option(section, f"--{flag}/--no-{flag}", default=None, **shown)
    if about["type"] is list:
        return option(section, f"--{flag}", multiple=True, **shown)
    kind = click.Choice(about["choices"]) if about["choices"] else about["type"]
    return option(section, f"--{flag}", type=kind, **shown)


def _number_or_word(_: click.Context, __: click.Parameter, text: str | None) -> object:
    try:
        numbers = [float(part) for part in (text or "").split(",")]
    except ValueError:
        return text
    return numbers if len(numbers) > 1 else numbers[0]


class _CountOrAuto(click.ParamType):
    name = "integer"

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> object:
        return value if value == "auto" else click.INT.convert(value, param, ctx)


inputs_argument = click.argument("inputs", nargs=-1, required=True, metavar="INPUT...")
file_options = options(
    option(
        Section.COLUMNS,
        "--target",
        metavar="COL",
        help="A name, or a position from 0 (-1 is the last).",
    ),
    option(
        Section.COLUMNS,
        "--targets",
        metavar="FILE",
        multiple=True,
        help="Targets in a file of their own.",
    ),
    option(Section.COLUMNS, "--drop", metavar="COL", multiple=True, help="Leave this column out."),
    *map(_file_option, dataclasses.fields(Options)),
)
task_option = click.option(
    "--task", type=click.Choice(["classify", "regress"]), help="By default inferred."
)
learn_options = options(
    click.option(
        "--learn",
        is_flag=True,
        default=None,
        help="Fit the kernel to the target: usually more accurate, from fewer bytes.",
    ),
    task_option,
)
kernel_options = options(
    option(Section.KERNEL, "--kernel", help="rbf (the default), laplacian, cauchy or matern."),
    option(Section.KERNEL, "--gamma", callback=_number_or_word, help="A number, scale or median."),
    option(Section.KERNEL, "--nu", type=float, help="The smoothness of matern."),
    option(Section.KERNEL, "--projection", help="auto, gaussian, orthogonal or hadamard."),
    option(
        Section.KERNEL,
        "--standardize",
        is_flag=True,
        default=None,
        help="Also scale arrays' columns.",
    ),
    click.option("--seed", type=int, help="The seed of every random choice.  [default: 0]"),
)
encoder_options = options(
    option(Section.CODES, "--components", type=_CountOrAuto(), help="The width of a decoded row."),
    option(
        Section.CODES,
        "--quantizer",
        metavar="NAME",
        help="beta, sigma-delta, phase, lloyd-max, stochastic, nearest or unquantized.",
    ),
    option(Section.CODES, "--bits", type=int, help="Bits for each cosine or angle, 1 to 8."),
    option(Section.QUANTIZER, "--block", type=int, help="Cosines for each component."),
    option(Section.QUANTIZER, "--scale", callback=_number_or_word, help="Their scale, or stable."),
    option(Section.QUANTIZER, "--beta", type=float, help="For beta: between 1 and 2."),
    option(Section.QUANTIZER, "--order", type=int, help="For sigma-delta."),
    option(Section.QUANTIZER, "--spacing", type=int, help="Of its feedback taps, from order 2."),
    option(
        Section.QUANTIZER,
        "--reset",
        is_flag=True,
        default=None,
        help="For sigma-delta: at each block.",
    ),
    option(
        Section.QUANTIZER,
        "--dither",
        is_flag=True,
        default=None,
        help="For sigma-delta of order 1.",
    ),
    kernel_options,
)

FILE_FLAGS = ("target", "targets", "drop", *(field.name for field in dataclasses.fields(Options)))
_SHAPING_FLAGS = ("block", "scale", "beta", "order", "spacing", "reset", "dither")
QUANTIZER_FLAGS = ("quantizer", "bits", *_SHAPING_FLAGS)
_KERNEL_FLAGS = ("kernel", "gamma", "nu", "projection", "standardize")
ENCODER_FLAGS = ("learn", "components", *QUANTIZER_FLAGS, *_KERNEL_FLAGS)


def given(flags: Flags, names: Sequence[str]) -> Flags:
    return {name: flags[name] for name in names if flags.get(name) not in (None, ())}


def refuse(flags: Flags, names: Sequence[str], reason: str) -> None:
    """A flag that would have no effect is an error."""
    for name in given(flags, names):
        raise InputError(f"--{name.replace('_', '-')} does not apply: {reason}. Leave it out.")


def encoder_from(flags: Flags, components: int = 2048, quantizer: str = "beta") -> "Encoder":
    """An encoder whose settings are checked, before any file is read.

    The defaults are those of a fixed kernel.
    """
    from qrff_dask.encoders.choice import recipe_of

    encoder: Encoder
    width, seed = flags.get("components"), flags["seed"] or 0
    if flags.get("learn"):
        refuse(flags, _KERNEL_FLAGS, "--learn fits the kernel to the target")
        encoder = qd.LearnedRFF(
            "auto" if width is None else width,
            quantizer=_quantizer_from(flags, "phase"),
            task=flags["task"],
            random_state=seed,
        )
    else:
        if width == "auto":
            raise InputError("--components auto needs --learn. Add that, or give a number.")
        if flags["kernel"] != "matern":
            refuse(flags, ["nu"], "it is for --kernel matern")
        encoder = qd.QuantizedRFF(
            components if width is None else width,
            quantizer=_quantizer_from(flags, quantizer),
            random_state=seed,
            **given(flags, _KERNEL_FLAGS),
        )
    recipe_of(encoder)
    return encoder


def _quantizer_from(flags: Flags, default: str) -> "Quantizer":
    from qrff_dask.maps.quantizers.base import QUANTIZERS

    settings = given(flags, QUANTIZER_FLAGS)
    name = settings.pop("quantizer", default)
    kinds = {key.replace("-", ""): kind for key, kind in QUANTIZERS.items()}
    if (kind := kinds.get(name.lower().replace("-", "").replace("_", ""))) is None:
        raise InputError(f"--quantizer must be one of {', '.join(QUANTIZERS)}, got {name!r}.")
    refuse(settings, sorted(settings.keys() - kind().get_params()), f"the quantizer is {name}")
    if settings.get("order", 1) == 1:
        refuse(settings, ["spacing"], "order 1 has a single tap")
    return kind(**settings)


def saved_at(path: str) -> "HoldsMap | None":
    """The store or the model at `path`, or None if it is something else, such as a data file."""
    from qrff_dask.store.format.documents import CODES, MODEL, kind_at
    from qrff_dask.store.location import locate

    if any(mark in path for mark in "*?") or path.startswith(("http:", "https:")):
        return None
    kind = kind_at(locate(path, storage()))
    if kind == CODES:
        return qd.open_codes(path, storage_options=storage())
    return qd.load_model(path, storage_options=storage()) if kind == MODEL else None


def is_store(data: object) -> "TypeGuard[qd.CodeStore]":
    return isinstance(data, qd.CodeStore)


def table_from(
    paths: Sequence[str], flags: Flags, *, like: "HoldsMap | None" = None, target: bool = True
) -> "Table":
    """Without `target`, every row is kept, and `--target` only names a column to leave out."""
    from qrff_dask.columns.idle import idle_options

    settings: Flags = {
        name: list(value) if isinstance(value, tuple) else value
        for name, value in given(flags, FILE_FLAGS).items()
    }
    if not target:
        refuse(flags, ["targets"], "no targets are read")
        settings["drop"] = [*flags["drop"], *_unknown_target(flags["target"], like)]
        settings["target"] = False
    table = qd.read(list(paths), like=like, storage_options=storage(), **settings)
    for name, reason in idle_options(table).items():
        refuse(flags, [name], reason)
    for text in table.notices:
        notice(text)
    return table


def _unknown_target(named: str | None, like: "HoldsMap | None") -> list[str]:
    """The column to drop for `--target`, unless the saved schema leaves it out already."""
    from qrff_dask.maps.feature_map import map_of

    schema = None if like is None else map_of(like).schema
    if named is None or schema is None:
        return [] if named is None else [named]
    names = schema.names or ()
    positions = {str(i): names[i] for i in range(-len(names), len(names))}
    return [] if schema.target in (named, positions.get(named)) else [named]


def data_from(
    paths: Sequence[str], flags: Flags, *, like: "HoldsMap | None" = None, target: bool = True
) -> "Table | qd.CodeStore":
    """One store, or the files as a table."""
    store = store_from(paths, flags)
    return table_from(paths, flags, like=like, target=target) if store is None else store


def store_from(paths: Sequence[str], flags: Flags) -> "qd.CodeStore | None":
    """The one store that `paths` name, or None if they are files."""
    saved = saved_at(paths[0])
    if saved is None:
        return None
    if not is_store(saved) or len(paths) > 1:
        raise InputError(f"{paths[0]} is a model or is one of several. Give one store, or files.")
    refuse(flags, (*FILE_FLAGS, "keep"), "a store holds only its codes and targets")
    return saved


def require_targets(table: "Table") -> None:
    if table.y is None:
        raise InputError("The input has no targets. Name them with --target COL or --targets FILE.")
