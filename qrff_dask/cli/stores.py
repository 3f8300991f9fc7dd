"""The commands that make stores and look at them."""

from typing import TYPE_CHECKING, Any

import click

import qrff_dask as qd
from qrff_dask.aliases import Facts
from qrff_dask.cli import flags as f
from qrff_dask.cli.session import command, storage
from qrff_dask.errors import InputError
from qrff_dask.facts import HasFacts

if TYPE_CHECKING:
    from qrff_dask.columns.table import Table
    from qrff_dask.encoders.base import Encoder


@command()
@f.inputs_argument
@click.option("-o", "--output", required=True, metavar="STORE", help="A path or a URL.")
@click.option("--overwrite", is_flag=True, help="Replace a store, once the new one is complete.")
@click.option("--append", is_flag=True, help="Add the rows to the end of an existing store.")
@click.option("--like", metavar="PATH", help="Use the encoder of this store or model.")
@f.learn_options
@f.file_options
@f.encoder_options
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
        encoder, table = _encoder_and_table(inputs, flags)
    else:
        f.refuse(flags, (*f.ENCODER_FLAGS, "seed", "task"), "the encoder is taken as it is")
        saved = f.saved_at(like) if like else qd.open_codes(output, storage_options=storage())
        if saved is None:
            raise InputError(f"--like takes a store or a model, and {like} is neither.")
        table = f.table_from(inputs, flags, like=saved)
        if append and f.is_store(saved):
            return saved.append(table)
        encoder = encoder_for(map_of(saved))
    return qd.write_codes(
        table, output, encoder=encoder, overwrite=overwrite, storage_options=storage()
    )


def _encoder_and_table(inputs: tuple[str, ...], flags: f.Flags) -> tuple["Encoder", "Table"]:
    if not flags["learn"]:
        f.refuse(flags, ["task"], "it is for --learn")
    encoder, table = f.encoder_from(flags), f.table_from(inputs, flags)
    if flags["learn"]:
        f.require_targets(table)
    return encoder, table


@command(computes=False)
@click.argument("path")
@click.option("--watch", is_flag=True, help="First follow the job that is running on the store.")
def info(path: str, watch: bool) -> Facts:
    """Describe a store, finished or not, or a model."""
    from qrff_dask.store.format.facts import facts_at
    from qrff_dask.store.location import locate

    if watch:
        with qd.progress("terminal"):
            qd.watch(path, storage_options=storage())
    return facts_at(locate(path, storage()))


@command()
@click.argument("store")
def verify(store: str) -> HasFacts:
    """Read a whole store and list all its damage."""
    from qrff_dask.store.location import locate
    from qrff_dask.store.read.inspection import verify

    return verify(locate(store, storage()))


@command()
@f.inputs_argument
@f.learn_options
@f.file_options
@f.encoder_options
def plan(inputs: tuple[str, ...], **flags: Any) -> HasFacts:
    """Show what encoding would cost, and write nothing."""
    encoder, table = _encoder_and_table(inputs, flags)
    return qd.plan(table, encoder=encoder)
