"""The group of all commands, and `qrff demo`, which runs the whole pipeline on bundled data."""

import os
import tempfile

import click

import qrff_dask as qd
from qrff_dask.aliases import Description
from qrff_dask.cli.command import command
from qrff_dask.cli.compare import gram, mmd
from qrff_dask.cli.flags import Flags
from qrff_dask.cli.models import evaluate, predict, train, tune
from qrff_dask.cli.stores import encode, info, plan, verify
from qrff_dask.formatting import description_of


@command(default_workers=2)
@click.option("-o", "--output", metavar="FOLDER", help="By default a new temporary folder.")
def demo(flags: Flags) -> Description:
    """Encode, train and test digits, and learn a kernel for a table, on a local cluster."""
    import dask.array
    import numpy as np
    from sklearn.datasets import load_digits
    from sklearn.model_selection import train_test_split

    folder = flags.output or tempfile.mkdtemp(prefix="qrff-demo-")
    X, X_test, y, y_test = train_test_split(*load_digits(return_X_y=True), random_state=0)
    store = qd.write_codes(dask.array.from_array(X, 256), os.path.join(folder, "codes.zarr"), y=y)
    model = qd.KernelSGDClassifier().fit(store)
    model.save(os.path.join(folder, "model.zarr"))
    summary = description_of(store)
    return {
        "training_rows": len(store),
        "accuracy": model.score(X_test, y_test),
        "codes_bytes": summary["codes_bytes"],
        "float32_bytes": summary["float32_bytes"],
        "times_smaller": summary["float32_bytes"] / summary["codes_bytes"],
        # The training rows are compared with the test rows, and with those shifted by a pixel.
        "pvalue_test_rows": qd.mmd_test(store, X_test).pvalue,
        "pvalue_shifted_rows": qd.mmd_test(store, np.roll(X_test, 1, axis=1)).pvalue,
        "store": store.path,
        "model": os.path.abspath(os.path.join(folder, "model.zarr")),
        **_compare_learned_kernel(),
    }


def _compare_learned_kernel() -> Description:
    """Fit a fixed and a learned kernel to Friedman's table, in which 5 of 30 columns matter."""
    from sklearn.datasets import make_friedman1

    X, y = make_friedman1(12_000, 30, noise=0.5, random_state=0)
    summary = {}
    for name, encoder in (("fixed", qd.QuantizedRFF()), ("learned", qd.LearnedRFF())):
        model = qd.KernelSGDRegressor(encoder=encoder).fit(X[:10_000], y[:10_000])
        summary[f"table_r2_{name}"] = model.score(X[10_000:], y[10_000:])
        summary[f"table_row_{name}_bytes"] = model.encoder_.bytes_per_row_
    ranked = model.encoder_.feature_importances_.argsort()
    return summary | {"columns_that_matter": sorted(ranked[-5:].tolist())}


@click.group(
    name="qrff",
    commands=[demo, encode, info, verify, plan, train, predict, evaluate, tune, mmd, gram],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(qd.__version__)
def main() -> None:
    """Kernel machines on data too large for memory. Try `qrff demo`."""
