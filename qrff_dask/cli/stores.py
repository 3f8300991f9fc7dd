"""The commands that make stores and look at them."""

from typing import Any

import click

import qrff_dask as qd
from qrff_dask.cli import flags as f
from qrff_dask.cli.session import command, storage
from qrff_dask.errors import InputError


@command()
@f.inputs_argument
@click.option("-o", "--output", required=True, metavar="STORE", help="A path or a URL.")
@click.option("--overwrite", is_flag=True, help="Replace a store, once the new one is complete.")
@click.option("--append", is_flag=True, help="Add the rows to the end of an existing store.")
@click.option("--like", metavar="PATH", help="Use the encoder of this store or model.")
@f.file_options
@f.encoder_options
def encode(
    inputs: tuple[str, ...],
    output: str,
    overwrite: bool,
    append: bool,
    like: str | None,
    **flags: Any,
) -> Any:
    """Encode files into a store. Run it again to resume."""
    if append and (overwrite or like):
        raise InputError("--append keeps the store and its encoder. Drop --overwrite and --like.")
    if not (append or like):
        encoder = f.encoder_from(flags)
        table = f.table_from(inputs, flags)
    else:
        f.refuse(flags, (*f.ENCODER_FLAGS, "seed"), "the encoder is taken as it is")
        saved = f.saved_at(like) if like else qd.open_codes(output, storage_options=storage())
        if saved is None:
            raise InputError(f"--like takes a store or a model, and {like} is neither.")
        table = f.table_from(inputs, flags, like=saved)
        if append:
            return saved.append(table)
        encoder = getattr(saved, "encoder_", saved.encoder)
    return qd.write_codes(
        table, output, encoder=encoder, overwrite=overwrite, storage_options=storage()
    )


@command(computes=False)
@click.argument("path")
@click.option("--watch", is_flag=True, help="First follow the job that is running on the store.")
def info(path: str, watch: bool) -> dict[str, Any]:
    """Describe a store, finished or not, or a model."""
    from qrff_dask.store.documents import MODEL, kind_at
    from qrff_dask.store.inspection import store_facts
    from qrff_dask.store.location import locate
    from qrff_dask.store.manifest import Manifest

    location = locate(path, storage())
    if watch:
        qd.watch(path, storage_options=storage())
    elif kind_at(location) == MODEL:
        return qd.load_model(path, storage_options=storage())._facts()
    return store_facts(location, Manifest.read(location))


@command()
@click.argument("store")
def verify(store: str) -> Any:
    """Read a whole store and list all its damage."""
    from qrff_dask.store.inspection import verify
    from qrff_dask.store.location import locate

    return verify(locate(store, storage()))


@command()
@f.inputs_argument
@f.file_options
@f.encoder_options
def plan(inputs: tuple[str, ...], **flags: Any) -> Any:
    """Show what encoding would cost, and write nothing."""
    encoder = f.encoder_from(flags)
    return qd.plan(f.table_from(inputs, flags), encoder=encoder)
