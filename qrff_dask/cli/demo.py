"""`qrff demo`: the whole pipeline on scikit-learn's bundled digits."""

import os
import tempfile
from typing import Any

import click

import qrff_dask as qd
from qrff_dask.cli.session import command


@command(workers=2)
@click.option("-o", "--output", metavar="FOLDER", help="By default a new temporary folder.")
def demo(output: str | None) -> dict[str, Any]:
    """Encode, train and test 1,797 digits on a local cluster."""
    import dask.array
    import numpy as np
    from sklearn.datasets import load_digits
    from sklearn.model_selection import train_test_split

    folder = output or tempfile.mkdtemp(prefix="qrff-demo-")
    X, X_test, y, y_test = train_test_split(*load_digits(return_X_y=True), random_state=0)
    store = qd.write_codes(dask.array.from_array(X, 256), os.path.join(folder, "codes.zarr"), y=y)
    model = qd.KernelSGDClassifier().fit(store)
    model.save(os.path.join(folder, "model.zarr"))
    facts = store._facts()
    return {
        "training_rows": len(store),
        "accuracy": model.score(X_test, y_test),
        "codes_bytes": facts["codes_bytes"],
        "float32_bytes": facts["float32_bytes"],
        "times_smaller": facts["float32_bytes"] / facts["codes_bytes"],
        # The training rows against the test rows, and against those moved a pixel to the right.
        "pvalue_test_rows": qd.mmd_test(store, X_test).pvalue,
        "pvalue_shifted_rows": qd.mmd_test(store, np.roll(X_test, 1, axis=1)).pvalue,
        "store": store.path,
        "model": os.path.abspath(os.path.join(folder, "model.zarr")),
    }
