"""SGD beside ridge, and on many workers."""

import argparse
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import qrff_dask as qd
from qrff_dask.solvers.partitions import PartitionPlan
from qrff_dask.solvers.trainer import sgd_epochs
from workflows.benchmarks import datasets
from workflows.benchmarks.common import one_thread, print_table, run_parts, workers

SEEDS = range(5)
WIDE = {"n_components": 512, "quantizer": qd.Phase(8), "gamma": 0.003}


def _learners(regression: bool) -> tuple[type, type]:
    if regression:
        return qd.KernelRidge, qd.KernelSGDRegressor
    return qd.KernelRidgeClassifier, qd.KernelSGDClassifier


def ridge(options: argparse.Namespace) -> None:
    def cell(data: datasets.Split, rows: np.ndarray, regression: bool, settings: dict) -> str:
        X, y, (exact, sgd) = data.X[rows], data.y[rows], _learners(regression)
        encoder = qd.QuantizedRFF(**settings).fit(X)
        models = [exact(encoder=encoder), *(sgd(encoder=encoder, random_state=s) for s in SEEDS)]
        first, *scores = (model.fit(X, y).score(data.X_test, data.y_test) for model in models)
        return f"{first:.3f} {min(scores) - first:+.3f}".replace("-", "−")

    def rows() -> Iterator[list[str]]:
        for name in options.sets:
            files = datasets.SETS[name]
            data = files.load(options.data, options.scratch)
            order = np.random.default_rng(0).permutation(len(data.y))
            cuts = [np.sort(order[:size]) if (size or 0) < len(order) else None for size in sizes]
            yield [
                name,
                *(
                    "" if cut is None else cell(data, cut, files.regression, settings)
                    for settings in ({}, WIDE)
                    for cut in cuts
                ),
            ]

    sizes = 500, 2000, None
    header = [f"{kernel}{size or 'all'}" for kernel in ("", "wide, ") for size in sizes]
    with warnings.catch_warnings(action="ignore"):
        print_table("Ridge's test score, and SGD's worst seed less that", ["set", *header], rows())


def _waves() -> datasets.Split:
    """Five classes, by the quintiles of a sum of forty cosines of eight columns."""
    rng, n = np.random.default_rng(0), 540_000
    X = rng.normal(size=(n + 20_000, 8)).astype(np.float32)
    angles = X @ (0.45 * rng.normal(size=(8, 40))) + rng.uniform(0, 6, 40)
    height = np.cos(angles) @ rng.normal(size=40)
    y = np.digitize(height, np.quantile(height, [0.2, 0.4, 0.6, 0.8]))
    return datasets.Split(X[:n], y[:n], X[n:], y[n:])


def tasks(options: argparse.Namespace) -> None:
    def row(name: str, data: datasets.Split, regression: bool, encoder: qd.QuantizedRFF) -> list:
        store = qd.write_codes(data.X, options.scratch / name, y=data.y, encoder=encoder)
        cells = [f"{name}, {len(store):,} rows"]
        for count in counts:
            model = _learners(regression)[1](n_jobs=count).fit(store)
            plan = PartitionPlan.for_rows(len(store), count, model.buffer_rows)
            assert plan.partitions == count
            rounds = model.n_iter_ + sgd_epochs(len(store), model.max_epochs) * (plan.rounds - 1)
            cells.append(f"{model.score(data.X_test, data.y_test):.4f}, {model.n_iter_}, {rounds}")
        return cells

    def rows() -> Iterator[list]:
        yield row("waves", _waves(), False, qd.QuantizedRFF(1024, quantizer=qd.Phase(6), gamma=0.1))
        for name in ("flights", "kin40k"):
            files = datasets.SETS[name]
            data = files.load(options.data, options.scratch)
            yield row(name, data, files.regression, qd.QuantizedRFF())

    counts = 1, 8, 32, 128
    print_table("Test score, passes and rounds, by `n_jobs`", ["set", *map(str, counts)], rows())


def _epoch_seconds(store: qd.CodeStore, n_jobs: int) -> tuple[float, float]:
    """Of an epoch of SGD and of a whole-data pass."""
    ends: dict[float, float] = {}
    with qd.progress(lambda event: ends.setdefault(event.metrics.get("epoch", 0), event.seconds)):
        qd.KernelSGDClassifier(alpha=0.0, max_epochs=7, tol=None, n_jobs=n_jobs).fit(store)
    lengths = np.diff([ends[epoch] for epoch in range(1, 8)])
    return lengths[:2].min(), lengths[2:].min()


def rounds(options: argparse.Namespace) -> None:
    """A round's cost is that of its rows, and the scheduler's for the round and for each task."""
    X = np.random.default_rng(0).normal(size=(2**16, 8))
    y = X[:, 0] * X[:, 1] > 0
    wide = qd.write_codes(X, options.scratch / "wide", y=y)
    narrow = qd.write_codes(X, options.scratch / "narrow", y=y, encoder=qd.QuantizedRFF(8))
    with one_thread():
        step, sweep = np.divide(_epoch_seconds(wide, 1), len(X))
    with workers(2):
        few, many = (_epoch_seconds(narrow, count)[1] for count in (2, 256))
    task = (many - few) / 254
    costs = [[f"{step * 1e6:.2f}", f"{sweep * 1e6:.2f}", f"{few * 1e3:.0f}", f"{task * 1e3:.2f}"]]
    header = ["SGD, µs a row", "a pass, µs a row", "a round, ms", "a task, ms"]
    print_table("The costs of training with 2,048 components and two classes", header, costs)

    def seconds(n: int, count: int, passes: int = 10) -> float:
        plan = PartitionPlan.for_rows(n, count, 16_384)
        epoch = n * step / plan.replicas + plan.rounds * (few + plan.replicas * task)
        each_pass = n * sweep / count + few + task * count * -(-plan.buffers // 16)
        return sgd_epochs(n, 40) * epoch + passes * each_pass

    counts = 1, 8, 64, 1024
    rows = (
        [
            f"{n:,}",
            *(f"{seconds(n, k):,.0f} ({seconds(n, 1) / seconds(n, k):.0f}×)" for k in counts),
        ]
        for n in (10**6, 10**8, 10**9)
    )
    title = "The seconds that these costs imply for SGD and ten passes, by workers"
    print_table(title, ["rows", *map(str, counts)], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder of the data files")
    parser.add_argument("--sets", nargs="+", choices=datasets.SETS, default=list(datasets.SETS))
    with tempfile.TemporaryDirectory() as folder:
        parser.set_defaults(scratch=Path(folder))
        run_parts(parser, [ridge, tasks, rounds])
