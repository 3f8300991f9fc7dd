"""What a release saves: stores, models, checkpoints, references and pickles.

With release 2 first on the path, this file wrote the fixtures that `test_saved.py` opens:

    PYTHONPATH=RELEASE python tests/saved.py tests/fixtures/release-2
"""

import contextlib
import pickle
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
from sklearn.linear_model import SGDRegressor

import qrff_dask as qd


def uniform(n, column):
    """Numbers from 0 to 1, made from whole numbers because NumPy's random streams may change."""
    counts = np.arange(1, n + 1) + 7001 * column
    return (counts**2 % 99991 * 7919 + counts * column) % 1009 / 1009


def arrays(n=5000):
    """Three numbers and a one-hot category, with a numeric target."""
    a, b, c, kind, noise = (uniform(n, column) for column in range(5))
    X = np.c_[a, 10 * b, c, (4 * kind).astype(int)[:, None] == np.arange(4)]
    return X, (np.abs(8 * a % 2 - 1) + b * X[:, 4] + noise / 4).round(3)


def frame(n=3000):
    """A number with gaps, a category with gaps and a time, with a label."""
    size, town, day, gap = (uniform(n, column) for column in range(4))
    towns = np.array(["Bonn", "Kiel", "Ulm", None], object)[(4 * town).astype(int)]
    return pd.DataFrame(
        {
            "size": np.where(gap < 0.05, np.nan, (100 * size).round(1)),
            "town": towns,
            "day": pd.Timestamp("2020-01-01") + pd.to_timedelta((700 * day).astype(int), "D"),
            "sold": np.where((6 * size % 2 < 1) ^ (towns == "Kiel"), "yes", "no"),
        }
    )


def write_store(name, path):
    """The calls that began the fixtures' stores, and so must resume them."""
    if name == "table":
        return qd.write_codes(qd.read(frame(), target="sold"), path, encoder=qd.LearnedRFF(32))
    if name == "fixed-table":
        return qd.write_codes(qd.read(frame(), target="sold"), path, encoder=qd.QuantizedRFF(16))
    if name == "frame":
        rows = frame()
        return qd.write_codes(rows.iloc[:, :3], path, y=rows.sold, encoder=qd.LearnedRFF(32))
    X, y = arrays()
    encoder = qd.LearnedRFF(32) if name == "arrays" else qd.QuantizedRFF(32, standardize=True)
    return qd.write_codes(X, path, y=y, encoder=encoder)


# By the phase in which each was stopped: the store, the estimator and the epoch.
CHECKPOINTS = {
    "steps": ("fixed", lambda: qd.KernelSGDRegressor(n_jobs=1), 3),
    "search": ("fixed", lambda: qd.KernelSGDRegressor(alpha="auto", n_jobs=1), 6),
    "closing": ("table", lambda: qd.KernelSGDClassifier(alpha=1e-3, tol=None, n_jobs=1), 9),
    "refining": ("arrays", lambda: qd.KernelSGDRegressor(n_jobs=1), 3),
}


def fit_with_own_map(checkpoint):
    """A fit that learns its map itself, which release 2 did not put into the checkpoint."""
    rows, model = frame(), qd.KernelSGDClassifier(encoder=qd.LearnedRFF(32), n_jobs=1)
    return model.fit(rows.iloc[:, :3], rows["sold"], checkpoint=checkpoint)


def outputs(thing):
    """What a fitted object gives for the first rows of the input that it was fitted on."""
    if hasattr(thing, "pvalue"):
        return np.array([thing.pvalue, *dict(sorted(thing.column_pvalues.items())).values()])
    if isinstance(thing, qd.Reference):
        later = frame(600).iloc[300:, :3].assign(town="Ulm")
        return outputs(qd.mmd_test(thing, later, by_column=True))
    X = arrays(50)[0] if thing.n_features_in_ == 7 else frame(50).iloc[:, :3]
    methods = ("predict_proba", "decision_function", "predict", "transform")
    return getattr(thing, next(name for name in methods if hasattr(thing, name)))(X)


def _pickled(models):
    (X, y), small = arrays(300), {"encoder": qd.QuantizedRFF(16)}
    quantizers = "Beta SigmaDelta Phase Stochastic Nearest LloydMax Unquantized"
    return models | {
        "partial_fit": qd.KernelSGDRegressor(**small).partial_fit(X, y),
        "ridge": qd.KernelRidge(**small).fit(X, y),
        "ridge classifier": qd.KernelRidgeClassifier(**small).fit(X, y > 1),
        "pca": qd.KernelPCA(**small).fit(X),
        "incremental": qd.Incremental(SGDRegressor(), **small).fit(X, y),
        **{
            name: qd.QuantizedRFF(8, quantizer=getattr(qd, name)()).fit(X)
            for name in quantizers.split()
        },
    }


def _results():
    X, y = arrays(200)
    return {
        "mmd_test": qd.mmd_test(X[:100], X[100:], by_column=True),
        "plan": qd.plan(X),
        "diagnose": qd.diagnose(X, encoder=qd.QuantizedRFF(16)),
        "tune": qd.tune(X, y, max_components=16, solver="ridge"),
    }


def _stop_at(epoch, stage="train"):
    def listen(event):
        if event.stage == stage and event.state == "running":
            reached = event.metrics.get("epoch") == epoch if epoch else event.done > 0
            if reached:
                raise KeyboardInterrupt

    return qd.progress(listen)


def _write(folder):
    """The patched names are release 2's. They give small shards, and a save after every epoch."""
    import dask

    mock.patch("qrff_dask.engine.scheduler._BLOCK_BYTES", 2**17).start()
    mock.patch("qrff_dask.learn.sgd.checkpoint._WORK_PER_SAVE", 0).start()
    dask.config.set(scheduler="synchronous")
    stores = {n: write_store(n, folder / f"{n}.zarr") for n in ("arrays", "table", "fixed")}
    expected = {
        f"codes of {name}": store.features().compute()[::40] for name, store in stores.items()
    }
    for name in ("arrays", "table", "frame", "fixed-table"):
        with contextlib.suppress(KeyboardInterrupt), _stop_at(None, "encode"):
            write_store(name, folder / f"unfinished-{name}.zarr")
    for phase, (store, make, epoch) in CHECKPOINTS.items():
        expected[f"unbroken {phase}"] = outputs(make().fit(stores[store]))
        with contextlib.suppress(KeyboardInterrupt), _stop_at(epoch):
            make().fit(stores[store], checkpoint=folder / f"checkpoint-{phase}.zarr")
    fit_with_own_map(folder / "checkpoint-own-map.zarr")
    models = {
        "regressor": qd.KernelSGDRegressor().fit(stores["arrays"]),
        "classifier": qd.KernelSGDClassifier().fit(stores["table"]),
        "reference": qd.Reference(
            frame(300).iloc[:, :3], encoder=qd.QuantizedRFF(8), by_column=True
        ),
    }
    for name, model in models.items():
        model.save(folder / f"{name}.zarr")
    pickled = _pickled(models)
    (folder / "fitted.pickle").write_bytes(pickle.dumps(pickled))
    expected |= {name: outputs(thing) for name, thing in pickled.items()}
    results = {name: (result, str(result)) for name, result in _results().items()}
    (folder / "results.pickle").write_bytes(pickle.dumps(results))
    np.savez_compressed(folder / "expected.npz", **expected)


if __name__ == "__main__":
    _write(Path(sys.argv[1]))
