"""The commands that make and examine stores: `encode`, `plan`, `info` and `verify`."""

from typing import TYPE_CHECKING, Any

import click

import qrff_dask as qd
from qrff_dask.aliases import Description
from qrff_dask.cli.command import (
    command,
    storage_options,
)
from qrff_dask.cli.flags import (
    ENCODER_FLAGS,
    Flags,
    encoder_options,
    file_options,
    inputs_argument,
    learn_options,
    make_encoder,
    open_saved,
    read_table,
    refuse_flags,
    require_targets,
)
from qrff_dask.errors import InputError
from qrff_dask.formatting import HasDescription

if TYPE_CHECKING:
    from qrff_dask.encoders.base import Encoder
    from qrff_dask.io.table import Table


@command()
@inputs_argument
@click.option("-o", "--output", required=True, metavar="STORE", help="A path or a URL.")
@click.option("--overwrite", is_flag=True, help="Replace a store, once the new one is complete.")
@click.option("--append", is_flag=True, help="Add the rows to the end of an existing store.")
@click.option("--like", metavar="PATH", help="Use the encoder of this store or model.")
@learn_options
@file_options
@encoder_options
def encode(
    inputs: tuple[str, ...],
    output: str,
    overwrite: bool,
    append: bool,
    like: str | None,
    **flags: Any,
) -> "qd.CodeStore":
    """Encode files into a store. Run it again to resume."""
    from qrff_dask.encoders.choice import encoder_for
    from qrff_dask.maps.feature_map import map_of

    if append and (overwrite or like):
        raise InputError("--append keeps the store and its encoder. Drop --overwrite and --like.")
    if not (append or like):
        encoder, table = _make_encoder_and_read(inputs, flags)
    else:
        refuse_flags(flags, (*ENCODER_FLAGS, "seed", "task"), "the encoder is taken as it is")
        saved = (
            open_saved(like) if like else qd.open_codes(output, storage_options=storage_options())
        )
        if saved is None:
            raise InputError(f"--like takes a store or a model, and {like} is neither.")
        table = read_table(inputs, flags, like=saved)
        if append and isinstance(saved, qd.CodeStore):
            return saved.append(table)
        encoder = encoder_for(map_of(saved))
    return qd.write_codes(
        table, output, encoder=encoder, overwrite=overwrite, storage_options=storage_options()
    )


def _make_encoder_and_read(inputs: tuple[str, ...], flags: Flags) -> tuple["Encoder", "Table"]:
    if not flags["learn"]:
        refuse_flags(flags, ["task"], "it is for --learn")
    encoder, table = make_encoder(flags), read_table(inputs, flags)
    if flags["learn"]:
        require_targets(table)
    return encoder, table


@command(computes=False)
@click.argument("path")
@click.option("--watch", is_flag=True, help="First follow the job that is running on the store.")
def info(path: str, watch: bool) -> Description:
    """Describe a store, finished or not, or a model."""
    from qrff_dask.store.location import locate
    from qrff_dask.store.read.summary import summarize

    if watch:
        with qd.progress("terminal"):
            qd.watch(path, storage_options=storage_options())
    return summarize(locate(path, storage_options()))


@command()
@click.argument("store")
def verify(store: str) -> HasDescription:
    """Read a whole store and list all its damage."""
    from qrff_dask.store.location import locate
    from qrff_dask.store.read.verification import verify

    return verify(locate(store, storage_options()))


@command()
@inputs_argument
@learn_options
@file_options
@encoder_options
def plan(inputs: tuple[str, ...], **flags: Any) -> HasDescription:
    """Show what encoding would cost, and write nothing."""
    encoder, table = _make_encoder_and_read(inputs, flags)
    return qd.plan(table, encoder=encoder)
