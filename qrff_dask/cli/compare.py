"""The commands that compare two sets of rows: `mmd` and `gram`."""

from typing import TYPE_CHECKING

import click

import qrff_dask as qd
from qrff_dask.aliases import Data, Description, Json
from qrff_dask.cli.command import (
    command,
    storage_options,
)
from qrff_dask.cli.flags import (
    ENCODER_FLAGS,
    FILE_FLAGS,
    encoder_options,
    file_options,
    given_flags,
    make_encoder,
    open_saved,
    read_table,
    refuse_flags,
)
from qrff_dask.errors import InputError

if TYPE_CHECKING:
    from qrff_dask.stats.result import MMDResult


@command()
@click.argument("a")
@click.argument("b")
@click.option("--permutations", type=int, default=999, show_default=True, help="How many.")
@click.option(
    "--bandwidth", type=float, multiple=True, help="For files: a factor to test; repeat it."
)
@click.option("--by-column", is_flag=True, help="Test each column too, and name the changed ones.")
@file_options
@encoder_options
def mmd(
    a: str, b: str, permutations: int, bandwidth: tuple[float, ...], by_column: bool, **flags: Json
) -> "MMDResult":
    """Test whether two files or stores differ in distribution.

    Either may also be a saved Reference.
    """
    sides: list[Data] = [open_saved(a), open_saved(b)]
    encoder = None
    if saved := [side for side in sides if side is not None]:
        refuse_flags(flags, ENCODER_FLAGS, "a store brings its own encoder")
        if len(saved) == len(sides):
            refuse_flags(flags, FILE_FLAGS, "neither side is a file")
        for i, path in enumerate((a, b)):
            if sides[i] is None:
                sides[i] = read_table([path], flags, like=saved[0], target=False)
            elif not isinstance(sides[i], qd.CodeStore | qd.Reference):
                raise InputError(f"{path} is a model, which holds no rows. Give a store or a file.")
    else:
        from qrff_dask.io.finding import find_files
        from qrff_dask.io.table import contents_of, row_range
        from qrff_dask.stats.binning import DEFAULT_COMPONENTS

        refuse_flags(flags, ["targets"], "the test takes no targets")
        if given_flags(flags, ENCODER_FLAGS):
            encoder = make_encoder(flags, DEFAULT_COMPONENTS, "phase")
        # The files are read together, so that both samples get the same scales and categories.
        table = read_table([a, b], flags)
        split = sum(contents_of(table).file_rows[: len(find_files(a, storage_options()))])
        sides = [row_range(table, 0, split), row_range(table, split, len(table))]
    return qd.mmd_test(
        *sides,
        n_permutations=permutations,
        random_state=flags["seed"] or 0,
        encoder=encoder,
        bandwidths=bandwidth or None,
        by_column=by_column,
    )


@command()
@click.argument("a")
@click.argument("b", required=False)
@click.option("-o", "--output", required=True, metavar="ZARR", help="A float32 Zarr array.")
def gram(a: str, b: str | None, output: str) -> Description:
    """Write the kernel matrix of two stores, or of one, to Zarr."""
    from qrff_dask.store.export import replacing_zarr, require_space, write_matrix

    stores = [qd.open_codes(path, storage_options=storage_options()) for path in (a, b) if path]
    size = 4 * len(stores[0]) * len(stores[-1])
    require_space(output, size)
    matrix = qd.gram(*stores)
    with replacing_zarr(output, storage_options()) as store:
        write_matrix(store, matrix)
    return {"path": output, "rows": matrix.shape[0], "columns": matrix.shape[1], "gram_bytes": size}
