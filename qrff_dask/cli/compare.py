"""The commands that compare two sets of rows: `mmd` and `gram`."""

import click

import qrff_dask as qd
from qrff_dask.aliases import Data, Description
from qrff_dask.cli.command import command
from qrff_dask.cli.flags import ENCODER_FLAGS, FILE_FLAGS, Flags, encoder_options, file_options
from qrff_dask.errors import InputError
from qrff_dask.formatting import HasDescription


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
def mmd(flags: Flags) -> HasDescription:
    """Test whether two files or stores differ in distribution.

    Either may also be a saved Reference.
    """
    paths, encoder = (flags.a, flags.b), None
    sides: list[Data] = [flags.open_saved(path) for path in paths]
    if saved := [side for side in sides if side is not None]:
        flags.refuse(ENCODER_FLAGS, "a store brings its own encoder")
        if len(saved) == len(sides):
            flags.refuse(FILE_FLAGS, "neither side is a file")
        for i, path in enumerate(paths):
            if sides[i] is None:
                sides[i] = flags.read_table([path], saved[0], target=False)
            elif not isinstance(sides[i], qd.CodeStore | qd.Reference):
                raise InputError(f"{path} is a model, which holds no rows. Give a store or a file.")
    else:
        from qrff_dask.io.finding import find_files
        from qrff_dask.io.table import contents_of, row_range
        from qrff_dask.stats.binning import DEFAULT_COMPONENTS

        flags.refuse(["targets"], "the test takes no targets")
        if flags.given(ENCODER_FLAGS):
            encoder = flags.make_encoder(DEFAULT_COMPONENTS, "phase")
        # The files are read together, so that both samples get the same scales and categories.
        table = flags.read_table(paths)
        split = sum(contents_of(table).file_rows[: len(find_files(flags.a, flags.storage_options))])
        sides = [row_range(table, 0, split), row_range(table, split, len(table))]
    return qd.mmd_test(
        *sides,
        n_permutations=flags.permutations,
        random_state=flags.random_state,
        encoder=encoder,
        bandwidths=flags.bandwidth or None,
        by_column=flags.by_column,
    )


@command()
@click.argument("a")
@click.argument("b", required=False)
@click.option("-o", "--output", required=True, metavar="ZARR", help="A float32 Zarr array.")
def gram(flags: Flags) -> Description:
    """Write the kernel matrix of two stores, or of one, to Zarr."""
    from qrff_dask.store.export import replacing_zarr, require_space, write_matrix

    output, options = flags.output, flags.storage_options
    stores = [qd.open_codes(path, storage_options=options) for path in (flags.a, flags.b) if path]
    size = 4 * len(stores[0]) * len(stores[-1])
    require_space(output, size)
    matrix = qd.gram(*stores)
    with replacing_zarr(output, options) as store:
        write_matrix(store, matrix)
    return {"path": output, "rows": matrix.shape[0], "columns": matrix.shape[1], "gram_bytes": size}
