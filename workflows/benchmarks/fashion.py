"""The part of the learning benchmark that goes from Fashion-MNIST's arrays to a model."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import dask.array
import dask_ml.wrappers
import numpy as np
from sklearn.kernel_approximation import Nystroem, RBFSampler
from sklearn.linear_model import RidgeClassifier, SGDClassifier
from sklearn.pipeline import make_pipeline
from threadpoolctl import threadpool_limits

import qrff_dask as qd
from workflows.benchmarks import datasets
from workflows.benchmarks.common import print_table, timed

WIDTH = 4096


def through_a_store(encoder: Any, X: np.ndarray, y: np.ndarray, path: Path) -> Any:
    return qd.KernelSGDClassifier().fit(qd.write_codes(X, path, encoder=encoder, y=y))


def with_dask_ml(X: np.ndarray, y: np.ndarray, path: Path, alpha: float = 1e-6) -> Any:
    sampler = RBFSampler(gamma="scale", n_components=WIDTH, random_state=0).fit(X)
    rows, labels = dask.array.from_array(X, (4096, -1)), dask.array.from_array(y, 4096)
    with threadpool_limits(1):  # Dask's threads fill the cores.
        features = rows.map_blocks(sampler.transform, chunks=(rows.chunks[0], WIDTH), dtype="f4")
        features.to_zarr(str(path))
    sgd = SGDClassifier(alpha=alpha, n_jobs=-1, random_state=0)
    model = dask_ml.wrappers.Incremental(sgd, random_state=0)
    for _ in range(5):
        model.partial_fit(dask.array.from_zarr(str(path)), labels, classes=np.unique(y))
    return make_pipeline(sampler, model.estimator_)


def with_nystroem(X: np.ndarray, y: np.ndarray, path: Path, alpha: float = 0.01) -> Any:
    features = Nystroem(gamma=1 / (X.shape[1] * X.var()), n_components=WIDTH, random_state=0)
    return make_pipeline(features, RidgeClassifier(alpha)).fit(X, y)


def _rows(data: datasets.Split) -> Iterator[list[str]]:
    wide = qd.QuantizedRFF(16_384, quantizer=qd.Phase(6))
    ways = {
        "`RBFSampler`, Zarr, dask-ml's `Incremental`": with_dask_ml,
        "`Nystroem`, `RidgeClassifier`, in memory": with_nystroem,
        "ours, defaults": partial(through_a_store, qd.QuantizedRFF(WIDTH)),
        "ours, 16,384 `Phase(6)` components": partial(through_a_store, wide),
        "ours, `LearnedRFF()`": partial(through_a_store, qd.LearnedRFF()),
    }
    for quantizer in (qd.Beta(), qd.Phase(6)):  # Compiling is not part of the times.
        qd.QuantizedRFF(WIDTH, quantizer=quantizer).fit_transform(data.X[:9])
    qd.KernelSGDClassifier(encoder=qd.LearnedRFF(64)).fit(data.X[:3000, 400:420], data.y[:3000])
    first = None
    for name, way in ways.items():
        with tempfile.TemporaryDirectory() as folder:
            seconds, model = timed(partial(way, data.X, data.y, Path(folder, "store.zarr")))
            size = sum(path.stat().st_size for path in Path(folder).rglob("*") if path.is_file())
        first = first or (seconds, size)
        yield [
            name,
            f"{model.score(data.X_test, data.y_test):.2%}",
            f"{seconds:.1f} ({seconds / first[0]:.2f})",
            f"{size / 1e6:.0f} ({size / first[1]:.3f})" if size else "",
        ]


def fashion(options: Any) -> None:
    print_table(
        "Fashion-MNIST on all cores, with 4,096 components unless stated",
        ["method", "test accuracy", "seconds (ratio)", "store in MB (ratio)"],
        _rows(datasets.fashion(options.fashion)),
    )
