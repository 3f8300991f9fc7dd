"""The `qrff` command. Modules of this layer import the library late, to keep --help quick."""

import click

from qrff_dask import __version__
from qrff_dask.cli import compare, demo, models, results, stores


@click.group(name="qrff", context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__)
def main() -> None:
    """Kernel machines on data too large for memory. Try `qrff demo`."""


for _command in (
    demo.demo,
    stores.encode,
    stores.info,
    stores.verify,
    stores.plan,
    models.train,
    results.predict,
    results.evaluate,
    models.tune,
    compare.mmd,
    compare.gram,
):
    main.add_command(_command)
