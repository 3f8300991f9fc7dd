"""The commands that make and examine stores: `encode`, `plan`, `info` and `verify`."""

from typing import TYPE_CHECKING

import click

import qrff_dask as qd
from qrff_dask.aliases import Description
from qrff_dask.cli.command import command
from qrff_dask.cli.flags import (
    ENCODER_FLAGS,
    Flags,
    encoder_options,
    file_options,
    inputs_argument,
    learn_options,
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
def encode(flags: Flags) -> "qd.CodeStore":
    """Encode files into a store. Run it again to resume."""
    from qrff_dask.encoders.choice import encoder_for
    from qrff_dask.maps.feature_map import map_of

    output, like, options = flags.output, flags.like, flags.storage_options
    if flags.append and (flags.overwrite or like):
        raise InputError("--append keeps the store and its encoder. Drop --overwrite and --like.")
    if flags.append or like:
        flags.refuse((*ENCODER_FLAGS, "seed", "task"), "the encoder is taken as it is")
    if flags.append:
        store = qd.open_codes(output, storage_options=options)
        return store.append(flags.read_table(flags.inputs, store))
    if not like:
        encoder, table = _make_encoder_and_read(flags)
    elif (saved := flags.open_saved(like)) is None:
        raise InputError(f"--like takes a store or a model, and {like} is neither.")
    else:
        encoder, table = encoder_for(map_of(saved)), flags.read_table(flags.inputs, saved)
    store = qd.write_codes(
        table, output, encoder=encoder, overwrite=flags.overwrite, storage_options=options
    )
    flags.report_features(table, store)
    return store


def _make_encoder_and_read(flags: Flags) -> tuple["Encoder", "Table"]:
    if not flags.learn:
        flags.refuse(["task"], "it is for --learn")
    encoder, table = flags.make_encoder(), flags.read_table(flags.inputs)
    if flags.learn:
        require_targets(table)
    return encoder, table


@command(computes=False)
@click.argument("path")
@click.option("--watch", is_flag=True, help="First follow the job that is running on the store.")
def info(flags: Flags) -> Description:
    """Describe a store, finished or not, or a model."""
    from qrff_dask.store.read.summary import summarize

    if flags.watch:
        with qd.progress("terminal"):
            qd.watch(flags.path, storage_options=flags.storage_options)
    return summarize(flags.locate(flags.path))


@command()
@click.argument("store")
def verify(flags: Flags) -> HasDescription:
    """Read a whole store and list all its damage."""
    from qrff_dask.store.read.verification import verify

    return verify(flags.locate(flags.store))


@command()
@inputs_argument
@learn_options
@file_options
@encoder_options
def plan(flags: Flags) -> HasDescription:
    """Show what encoding would cost, and write nothing."""
    encoder, table = _make_encoder_and_read(flags)
    return qd.plan(table, encoder=encoder)
