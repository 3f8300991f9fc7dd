"""The flags that commands share, and `Flags`, which builds tables and encoders from them."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from enum import Enum
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import click

import qrff_dask as qd
from qrff_dask.columns.messages import FeatureNotice
from qrff_dask.columns.options import Options
from qrff_dask.errors import InputError
from qrff_dask.formatting import printable

if TYPE_CHECKING:
    from qrff_dask.encoders.base import Encoder
    from qrff_dask.io.table import Table
    from qrff_dask.maps.feature_map import HoldsMap
    from qrff_dask.maps.quantizers.public import Quantizer
    from qrff_dask.store.location import Location

Decorator = Callable[[Callable], Callable]


class Section(Enum):
    """The sections of a command's help, in order. A plain `click.option` goes in the first."""

    COMMON = "Options"
    COLUMNS = "Columns"
    CODES = "Codes"
    TRAINING = "Training"
    KERNEL = "Fixed kernel"
    QUANTIZER = "Noise shaping"
    FILES = "File format, where it is in doubt"
    RUNNING = "Cluster and storage"

    def option(self, *names: str, **settings: Any) -> Decorator:
        """Return a `click.option` that is shown in this section."""
        return click.option(*names, cls=_SectionedOption, section=self, **settings)

    def switch(self, name: str, help: str) -> Decorator:
        """Return an option without a value. It is None unless given, like those with values."""
        return self.option(name, is_flag=True, default=None, help=help)


class _SectionedOption(click.Option):
    def __init__(self, *arguments: Any, section: Section, **settings: Any) -> None:
        super().__init__(*arguments, **settings)
        self.section = section


def option_group(*decorators: Decorator) -> Decorator:
    """Return one decorator that adds several options."""
    return lambda function: functools.reduce(lambda f, d: d(f), reversed(decorators), function)


def _file_option(field: dataclasses.Field) -> Decorator:
    """Return the command-line option for one of the options of `read`."""
    flag, metadata = field.name.replace("_", "-"), field.metadata
    is_about_columns = field.name in ("categorical", "missing", "path_columns")
    section = Section.COLUMNS if is_about_columns else Section.FILES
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
    Section.COMMON.option(
        "--effort", type=float, metavar="F", help="For --learn: scales its time.  [default: 1]"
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
    Section.QUANTIZER.option("--scale", callback=_number_or_word, help="Input scale, or stable."),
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
ENCODER_FLAGS = ("learn", "effort", "components", *QUANTIZER_FLAGS, *_KERNEL_FLAGS)


def notice(text: object) -> None:
    """Print a message on standard error, apart from the command's result."""
    click.echo(printable(str(text)), err=True)


class Flags(SimpleNamespace):
    """A command's arguments and flags, as attributes. A flag that was not given is None or ()."""

    learn = components = None  # Not every command that makes an encoder has these two.

    @property
    def random_state(self) -> int:
        return self.seed or 0

    def given(self, names: Sequence[str]) -> dict[str, Any]:
        """Return those of the named flags that the user gave."""
        values = vars(self)
        return {name: values[name] for name in names if values.get(name) not in (None, ())}

    def refuse(self, names: Sequence[str], reason: str) -> None:
        """Raise an error if one of the named flags was given, because it would have no effect."""
        for name in self.given(names):
            raise InputError(f"--{name.replace('_', '-')} does not apply: {reason}. Leave it out.")

    def make_encoder(self, components: int = 2048, quantizer: str = "beta") -> "Encoder":
        """Return the encoder that the flags describe, with its settings checked before any reading.

        `components` and `quantizer` are the defaults for a fixed kernel.
        """
        from qrff_dask.encoders.choice import recipe_of

        encoder: Encoder
        if self.learn:
            self.refuse(_KERNEL_FLAGS, "--learn fits the kernel to the target")
            encoder = qd.LearnedRFF(quantizer=self._make_quantizer("phase"), task=self.task)
            encoder.set_params(**self.given(["effort"]))
        else:
            self.refuse(["effort"], "it is for --learn")
            if self.components == "auto":
                raise InputError("--components auto needs --learn. Add that, or give a number.")
            if self.kernel != "matern":
                self.refuse(["nu"], "it is for --kernel matern")
            encoder = qd.QuantizedRFF(components, quantizer=self._make_quantizer(quantizer))
        if self.components is not None:
            encoder.set_params(n_components=self.components)
        encoder.set_params(random_state=self.random_state, **self.given(_KERNEL_FLAGS))
        recipe_of(encoder)  # This raises an error for any bad setting.
        return encoder

    def _make_quantizer(self, default: str) -> "Quantizer":
        from qrff_dask.maps.quantizers.public import QUANTIZERS

        settings = self.given(QUANTIZER_FLAGS)
        name = settings.pop("quantizer", default)
        kinds = {key.replace("-", ""): kind for key, kind in QUANTIZERS.items()}
        if (kind := kinds.get(name.lower().replace("-", "").replace("_", ""))) is None:
            raise InputError(f"--quantizer must be one of {', '.join(QUANTIZERS)}, got {name!r}.")
        self.refuse(sorted(settings.keys() - kind().get_params()), f"the quantizer is {name}")
        if settings.get("order", 1) == 1:
            self.refuse(["spacing"], "order 1 has a single tap")
        return kind(**settings)

    def locate(self, path: str) -> "Location":
        from qrff_dask.store.location import locate

        return locate(path, self.storage_options)

    def open_saved(self, path: str) -> "HoldsMap | None":
        """Return the store or the model at `path`, or None for anything else, such as a file."""
        from qrff_dask.store.format.documents import CODES, MODEL, read_kind

        if any(mark in path for mark in "*?") or path.startswith(("http:", "https:")):
            return None
        kind, options = read_kind(self.locate(path)), self.storage_options
        if kind == CODES:
            return qd.open_codes(path, storage_options=options)
        return qd.load_model(path, storage_options=options) if kind == MODEL else None

    def open_store(self) -> "qd.CodeStore | None":
        """Return the one store that the inputs name, or None if they are files."""
        path, *others = self.inputs
        if (saved := self.open_saved(path)) is None:
            return None
        if not isinstance(saved, qd.CodeStore) or others:
            raise InputError(f"{path} is a model or is one of several. Give one store, or files.")
        self.refuse((*FILE_FLAGS, "keep"), "a store holds only its codes and targets")
        return saved

    def read_table(
        self, paths: Sequence[str], like: "HoldsMap | None" = None, *, target: bool = True
    ) -> "Table":
        """Read files as the flags say, and print the table's notices.

        Those about X wait for `report_features` if a kernel is yet to be learned.
        Without `target`, every row is kept, and `--target` only names a column to leave out.
        """
        from qrff_dask.io.table import contents_of, unused_options

        settings: dict[str, Any] = {
            name: list(value) if isinstance(value, tuple) else value
            for name, value in self.given(FILE_FLAGS).items()
        }
        if not target:
            self.refuse(["targets"], "no targets are read")
            settings |= {"target": False, "drop": [*self.drop, *_target_to_drop(self.target, like)]}
        table = qd.read(list(paths), like=like, storage_options=self.storage_options, **settings)
        for name, reason in unused_options(table).items():
            self.refuse([name], reason)
        if not self.learn and (refusal := contents_of(table).refusal):
            raise InputError(refusal)
        about_X_too = not (self.learn or (like is not None and _reads_typed_columns(like)))
        for text in table.notices:
            if about_X_too or not isinstance(text, FeatureNotice):
                notice(text)
        return table

    def report_features(self, table: "Table", fitted: "HoldsMap") -> None:
        """Print the notices about X if `--learn` has ended with a map that reads it."""
        if self.learn and not _reads_typed_columns(fitted):
            for text in table.notices:
                if isinstance(text, FeatureNotice):
                    notice(text)


def _reads_typed_columns(fitted: "HoldsMap") -> bool:
    from qrff_dask.maps.feature_map import map_of

    return map_of(fitted).layout.typed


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


def require_targets(table: "Table") -> None:
    if table.y is None:
        raise InputError("The input has no targets. Name them with --target COL or --targets FILE.")
