"""The flags that describe input files and encoders, and the objects that are built from them."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import click

import qrff_dask as qd
from qrff_dask.cli.command import Decorator, Section, notice, option_group, storage_options
from qrff_dask.columns.options import Options
from qrff_dask.errors import InputError

if TYPE_CHECKING:
    from qrff_dask.encoders.base import Encoder
    from qrff_dask.io.table import Table
    from qrff_dask.maps.feature_map import HoldsMap
    from qrff_dask.maps.quantizers.public import Quantizer

Flags: TypeAlias = dict[str, Any]
"""A command's values by the names of their flags. A flag that was not given is None or ()."""

_COLUMN_OPTIONS = ("categorical", "missing")


def _file_option(field: dataclasses.Field) -> Decorator:
    """Return the command-line option for one of the options of `read`."""
    flag, metadata = field.name.replace("_", "-"), field.metadata
    section = Section.COLUMNS if field.name in _COLUMN_OPTIONS else Section.FILES
    shown = {"help": metadata["help"], "metavar": metadata["metavar"]}
    if metadata["type"] is bool:
        return section.option(f"--{flag}/--no-{flag}", default=None, **shown)
    if metadata["type"] is list:
        return section.option(f"--{flag}", multiple=True, **shown)
    kind = click.Choice(metadata["choices"]) if metadata["choices"] else metadata["type"]
    return section.option(f"--{flag}", type=kind, **shown)


def _number_or_word(_: click.Context, __: click.Parameter, text: str | None) -> object:
    """Return a number, a list of numbers if they are separated by commas, or else the text."""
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
store_or_inputs_argument = click.argument(
    "inputs", nargs=-1, required=True, metavar="STORE | INPUT..."
)
file_options = option_group(
    Section.COLUMNS.option(
        "--target", metavar="COL", help="A name, or a position from 0 (-1 is the last)."
    ),
    Section.COLUMNS.option(
        "--targets", metavar="FILE", multiple=True, help="Targets in a file of their own."
    ),
    Section.COLUMNS.option("--drop", metavar="COL", multiple=True, help="Leave this column out."),
    *map(_file_option, dataclasses.fields(Options)),
)
task_option = click.option(
    "--task", type=click.Choice(["classify", "regress"]), help="By default inferred."
)
learn_options = option_group(
    Section.COMMON.switch(
        "--learn", "Fit the kernel to the target: usually more accurate, from fewer bytes."
    ),
    task_option,
)
kernel_options = option_group(
    Section.KERNEL.option("--kernel", help="rbf (the default), laplacian, cauchy or matern."),
    Section.KERNEL.option("--gamma", callback=_number_or_word, help="A number, scale or median."),
    Section.KERNEL.option("--nu", type=float, help="The smoothness of matern."),
    Section.KERNEL.option("--projection", help="auto, gaussian, orthogonal or hadamard."),
    Section.KERNEL.switch("--standardize", "Also scale arrays' columns."),
    click.option("--seed", type=int, help="The seed of every random choice.  [default: 0]"),
)
encoder_options = option_group(
    Section.CODES.option("--components", type=_CountOrAuto(), help="The width of a decoded row."),
    Section.CODES.option(
        "--quantizer",
        metavar="NAME",
        help="beta, sigma-delta, phase, lloyd-max, stochastic, nearest or unquantized.",
    ),
    Section.CODES.option("--bits", type=int, help="Bits for each cosine or angle, 1 to 8."),
    Section.QUANTIZER.option("--block", type=int, help="Cosines for each component."),
    Section.QUANTIZER.option("--scale", callback=_number_or_word, help="Their scale, or stable."),
    Section.QUANTIZER.option("--beta", type=float, help="For beta: between 1 and 2."),
    Section.QUANTIZER.option("--order", type=int, help="For sigma-delta."),
    Section.QUANTIZER.option("--spacing", type=int, help="Of its feedback taps, from order 2."),
    Section.QUANTIZER.switch("--reset", "For sigma-delta: at each block."),
    Section.QUANTIZER.switch("--dither", "For sigma-delta of order 1."),
    kernel_options,
)

FILE_FLAGS = ("target", "targets", "drop", *(field.name for field in dataclasses.fields(Options)))
_NOISE_SHAPING_FLAGS = ("block", "scale", "beta", "order", "spacing", "reset", "dither")
QUANTIZER_FLAGS = ("quantizer", "bits", *_NOISE_SHAPING_FLAGS)
_KERNEL_FLAGS = ("kernel", "gamma", "nu", "projection", "standardize")
ENCODER_FLAGS = ("learn", "components", *QUANTIZER_FLAGS, *_KERNEL_FLAGS)


def given_flags(flags: Flags, names: Sequence[str]) -> Flags:
    """Return those of the named flags that the user gave."""
    return {name: flags[name] for name in names if flags.get(name) not in (None, ())}


def refuse_flags(flags: Flags, names: Sequence[str], reason: str) -> None:
    """Raise an error if one of the named flags was given, because it would have no effect."""
    for name in given_flags(flags, names):
        raise InputError(f"--{name.replace('_', '-')} does not apply: {reason}. Leave it out.")


def make_encoder(flags: Flags, components: int = 2048, quantizer: str = "beta") -> "Encoder":
    """Return the encoder that the flags describe, with its settings checked before any reading.

    `components` and `quantizer` are the defaults for a fixed kernel.
    """
    from qrff_dask.encoders.choice import recipe_of

    encoder: Encoder
    n_components, seed = flags.get("components"), flags["seed"] or 0
    if flags.get("learn"):
        refuse_flags(flags, _KERNEL_FLAGS, "--learn fits the kernel to the target")
        encoder = qd.LearnedRFF(
            "auto" if n_components is None else n_components,
            quantizer=_make_quantizer(flags, "phase"),
            task=flags["task"],
            random_state=seed,
        )
    else:
        if n_components == "auto":
            raise InputError("--components auto needs --learn. Add that, or give a number.")
        if flags["kernel"] != "matern":
            refuse_flags(flags, ["nu"], "it is for --kernel matern")
        encoder = qd.QuantizedRFF(
            components if n_components is None else n_components,
            quantizer=_make_quantizer(flags, quantizer),
            random_state=seed,
            **given_flags(flags, _KERNEL_FLAGS),
        )
    recipe_of(encoder)  # This raises an error for any bad setting.
    return encoder


def _make_quantizer(flags: Flags, default: str) -> "Quantizer":
    from qrff_dask.maps.quantizers.public import QUANTIZERS

    settings = given_flags(flags, QUANTIZER_FLAGS)
    name = settings.pop("quantizer", default)
    kinds = {key.replace("-", ""): kind for key, kind in QUANTIZERS.items()}
    if (kind := kinds.get(name.lower().replace("-", "").replace("_", ""))) is None:
        raise InputError(f"--quantizer must be one of {', '.join(QUANTIZERS)}, got {name!r}.")
    unknown = sorted(settings.keys() - kind().get_params())
    refuse_flags(settings, unknown, f"the quantizer is {name}")
    if settings.get("order", 1) == 1:
        refuse_flags(settings, ["spacing"], "order 1 has a single tap")
    return kind(**settings)


def open_saved(path: str) -> "HoldsMap | None":
    """Return the store or the model at `path`, or None for anything else, such as a data file."""
    from qrff_dask.store.format.documents import CODES, MODEL, read_kind
    from qrff_dask.store.location import locate

    if any(mark in path for mark in "*?") or path.startswith(("http:", "https:")):
        return None
    kind = read_kind(locate(path, storage_options()))
    if kind == CODES:
        return qd.open_codes(path, storage_options=storage_options())
    return qd.load_model(path, storage_options=storage_options()) if kind == MODEL else None


def read_table(
    paths: Sequence[str], flags: Flags, *, like: "HoldsMap | None" = None, target: bool = True
) -> "Table":
    """Read files as the flags say, and print the table's notices.

    Without `target`, every row is kept, and `--target` only names a column to leave out.
    """
    from qrff_dask.io.table import unused_options

    settings: Flags = {
        name: list(value) if isinstance(value, tuple) else value
        for name, value in given_flags(flags, FILE_FLAGS).items()
    }
    if not target:
        refuse_flags(flags, ["targets"], "no targets are read")
        settings["drop"] = [*flags["drop"], *_target_to_drop(flags["target"], like)]
        settings["target"] = False
    table = qd.read(list(paths), like=like, storage_options=storage_options(), **settings)
    for name, reason in unused_options(table).items():
        refuse_flags(flags, [name], reason)
    for text in table.notices:
        notice(text)
    return table


def _target_to_drop(named: str | None, like: "HoldsMap | None") -> list[str]:
    """Return the column that `--target` names, unless the saved schema leaves it out already."""
    from qrff_dask.maps.feature_map import map_of

    if named is None:
        return []
    if like is None or (schema := map_of(like).schema) is None:
        return [named]
    names = schema.names or ()
    by_position = {str(i): names[i] for i in range(-len(names), len(names))}
    return [] if schema.target in (named, by_position.get(named)) else [named]


def open_store_or_table(
    paths: Sequence[str], flags: Flags, *, like: "HoldsMap | None" = None, target: bool = True
) -> "Table | qd.CodeStore":
    """Return the one store that `paths` name, or else the files as a table."""
    store = open_store(paths, flags)
    return read_table(paths, flags, like=like, target=target) if store is None else store


def open_store(paths: Sequence[str], flags: Flags) -> "qd.CodeStore | None":
    """Return the one store that `paths` name, or None if they are files."""
    saved = open_saved(paths[0])
    if saved is None:
        return None
    if not isinstance(saved, qd.CodeStore) or len(paths) > 1:
        raise InputError(f"{paths[0]} is a model or is one of several. Give one store, or files.")
    refuse_flags(flags, (*FILE_FLAGS, "keep"), "a store holds only its codes and targets")
    return saved


def require_targets(table: "Table") -> None:
    if table.y is None:
        raise InputError("The input has no targets. Name them with --target COL or --targets FILE.")
