"""The learners against scikit-learn and dask-ml, on public data, sorted rows and two workers."""

import argparse
import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg.blas

import qrff_dask as qd
from workflows.benchmarks import datasets
from workflows.benchmarks.common import fastest, one_thread, print_table, run_parts, workers
from workflows.benchmarks.fashion import fashion

# Those that need no flag but the target.
PLAIN_FILES = ("letter", "ijcnn1", "magic", "adult", "wine", "kin40k", "diamonds")


def qrff(*arguments: Any) -> dict[str, Any]:
    command = [sys.executable, "-m", "qrff_dask", *map(str, arguments), "--json"]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


def _score(model: Path, *inputs: Any) -> str:
    scores = qrff("evaluate", model, *inputs)
    return f"{scores['accuracy']:.2%}" if "accuracy" in scores else f"R² {scores['r2']:.4f}"


def _file_arguments(options: Any) -> Iterator[tuple[str, list, list]]:
    """What follows `qrff encode` and `qrff evaluate MODEL` for each set."""
    for name in PLAIN_FILES:
        files = datasets.SETS[name]
        train, test = files.paths(options.data, options.scratch)
        yield name, [train, *(["--target", files.target] if files.target else [])], [test]
    parts = (datasets.fashion_files(options.fashion, part) for part in ("train", "t10k"))
    yield "Fashion-MNIST", *([images, "--targets", labels] for images, labels in parts)


def files(options: Any) -> None:
    def rows() -> Iterator[list[str]]:
        model = options.scratch / "model.zarr"
        for name, train, test in _file_arguments(options):
            store = options.scratch / f"{name}.zarr"
            qrff("encode", *train, "-o", store)
            row = [name]
            for source in (train, [store], [store, "--solver", "ridge"]):
                qrff("train", *source, "-o", model)
                row.append(_score(model, *test))
            yield row

    header = ["set", "`train FILE`", "`encode`, `train`", "`--solver ridge`"]
    print_table("Test scores of the command line's defaults", header, rows())


def tuned(options: Any) -> None:
    def rows() -> Iterator[list[Any]]:
        for name in ("letter", "ijcnn1", "kin40k"):
            data = datasets.SETS[name].load(options.data, options.scratch)
            found = qd.tune(data.X, data.y)
            score = found.model.fit(data.X, data.y).score(data.X_test, data.y_test)
            encoder, loss = found.encoder, getattr(found.model, "loss", "ridge")
            yield [
                name,
                f"{score:.4f}",
                f"{encoder.n_components:,} `{encoder.quantizer!r}`, {loss}",
            ]

    header = ["set", "test accuracy or R²", "chosen"]
    print_table("After `tune` with its defaults, on the training rows", header, rows())


def order(options: Any) -> None:
    def rows() -> Iterator[list[str]]:
        sets = {
            n: datasets.SETS[n].load(options.data, options.scratch) for n in ("letter", "ijcnn1")
        }
        for name, data in (sets | {"Fashion-MNIST": datasets.fashion(options.fashion)}).items():
            shuffled = np.random.default_rng(0).permutation(len(data.y))
            row = [name, f"{len(data.y) / 2048:.0f}"]
            for i, rows in enumerate((shuffled, np.argsort(data.y, kind="stable"))):
                path = options.scratch / f"{name}-{i}"
                store = qd.write_codes(data.X[rows], path, y=data.y[rows])
                model = qd.KernelSGDClassifier(buffer_rows=2048).fit(store)
                row.append(f"{model.score(data.X_test, data.y_test):.2%}")
            yield row

    header = ["set", "store over buffer", "shuffled rows", "sorted by class"]
    print_table("Test accuracy with buffers of 2,048 rows", header, rows())


def scaling(options: Any) -> None:
    data, rows, first = datasets.fashion(options.fashion), [], None
    path = options.scratch / "scaling.zarr"
    store = qd.write_codes(data.X, path, encoder=qd.QuantizedRFF(4096), y=data.y)
    for count in (1, 2):
        with workers(count):
            model = qd.KernelSGDClassifier(max_epochs=10, tol=None)
            seconds = fastest({count: partial(model.fit, store)}, 2)[count]
        first = first or seconds
        score = model.score(data.X_test, data.y_test)
        rows.append([count, f"{score:.2%}", f"{seconds:.1f}", f"{first / seconds:.2f}"])
    header = ["workers", "test accuracy", "seconds", "speed"]
    print_table("Ten epochs of Fashion-MNIST from a store of 4,096 components", header, rows)


def gram(options: Any) -> None:
    def rows() -> Iterator[list[Any]]:
        X = np.random.default_rng(0).normal(size=(32_768, 16))
        for p in (1024, 2048, 4096):
            store = qd.write_codes(X, options.scratch / f"gram-{p}", encoder=qd.QuantizedRFF(p))
            features = store.features().compute()
            calls = {
                "ours": partial(qd.feature_gram, store),
                "ssyrk": partial(scipy.linalg.blas.ssyrk, 1.0, features.T),
            }
            with one_thread():
                ours, ssyrk = fastest(calls, 3).values()
            yield [p, f"{ours:.2f}", f"{ssyrk:.2f}", f"{ssyrk / ours:.0%}"]

    header = ["components", "`feature_gram`, s", "`ssyrk` in memory, s", "share of its speed"]
    print_table("The Gram pass over 32,768 stored rows, on one thread", header, rows())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder of the data files")
    parser.add_argument("--fashion", type=Path, default=Path("/usr/share/datasets/fashion-mnist"))
    with tempfile.TemporaryDirectory() as folder:
        parser.set_defaults(scratch=Path(folder))
        run_parts(parser, [fashion, files, tuned, order, gram, scaling])
