"""`qrff demo`: the whole pipeline on scikit-learn's bundled digits, and a learned kernel."""

import os
import tempfile

import click

import qrff_dask as qd
from qrff_dask.aliases import Facts
from qrff_dask.cli.session import command
from qrff_dask.facts import facts_of


@command(workers=2)
@click.option("-o", "--output", metavar="FOLDER", help="By default a new temporary folder.")
def demo(output: str | None) -> Facts:
    """Encode, train and test digits, and learn a kernel for a table, on a local cluster."""
    import dask.array
    import numpy as np
    from sklearn.datasets import load_digits
    from sklearn.model_selection import train_test_split

    folder = output or tempfile.mkdtemp(prefix="qrff-demo-")
    X, X_test, y, y_test = train_test_split(*load_digits(return_X_y=True), random_state=0)
    store = qd.write_codes(dask.array.from_array(X, 256), os.path.join(folder, "codes.zarr"), y=y)
    model = qd.KernelSGDClassifier().fit(store)
    model.save(os.path.join(folder, "model.zarr"))
    facts = facts_of(store)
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
        **_learned_kernel(),
    }


def _learned_kernel() -> Facts:
    """Friedman's table, in which only the first 5 of 30 columns matter."""
    from sklearn.datasets import make_friedman1

    X, y = make_friedman1(12_000, 30, noise=0.5, random_state=0)
    facts = {}
    for name, encoder in (("fixed", qd.QuantizedRFF()), ("learned", qd.LearnedRFF())):
        model = qd.KernelSGDRegressor(encoder=encoder).fit(X[:10_000], y[:10_000])
        facts[f"table_r2_{name}"] = model.score(X[10_000:], y[10_000:])
        facts[f"table_row_{name}_bytes"] = model.encoder_.bytes_per_row_
    ranked = model.encoder_.feature_importances_.argsort()
    return facts | {"columns_that_matter": sorted(ranked[-5:].tolist())}
