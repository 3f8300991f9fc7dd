"""The learned kernel beside LightGBM on large and untidy tables, and on workers of 1 GiB."""

import argparse
import tempfile
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import qrff_dask as qd
from workflows.benchmarks import large_tables
from workflows.benchmarks.common import (
    one_thread,
    peak_memory,
    print_table,
    processor_time,
    run_parts,
    timed,
    workers,
)
from workflows.benchmarks.large_tables import Problem, fit_lightgbm, for_lightgbm
from workflows.benchmarks.learned import compile_loops
from workflows.paper.report import style

_TIMED_ROWS = 20_000
_CURVE_ROWS = (100_000, 300_000, 1_000_000, None)
_LEVELS = 1_000_000
_FILE_ROWS = 500_000


def _fit_ours(problem: Problem, rows: np.ndarray, options: Any) -> Any:
    kind = qd.KernelSGDClassifier if problem.classifies else qd.KernelSGDRegressor
    encoder = qd.LearnedRFF(random_state=options.seed, effort=options.effort)
    return kind(encoder=encoder).fit(problem.X[rows], problem.y[rows])


def _compared(problem: Problem, rows: np.ndarray, options: Any) -> list[float]:
    """Both errors, our bytes, both times to fit, and how many times faster we predict."""
    X = for_lightgbm(problem.X)
    tests = X[problem.is_test], problem.X[problem.is_test]
    plain = fit_lightgbm(problem, X, rows, longer=False)
    their_time, longer = processor_time(partial(fit_lightgbm, problem, X, rows, longer=True))
    our_time, ours = processor_time(partial(_fit_ours, problem, rows, options))
    theirs = min(problem.error(problem.predict(peer, tests[0])) for peer in (plain, longer))
    error = problem.error(problem.predict(ours, tests[1]))
    slow, quick = (
        processor_time(partial(problem.predict, model, test[:_TIMED_ROWS]))[0]
        for model, test in zip((longer, ours), tests, strict=True)
    )
    size = ours.encoder_.bytes_per_row_
    return [theirs, error, error / theirs, size, their_time, our_time, slow / quick]


def _table_rows(options: Any) -> Iterator[list[str]]:
    forms, results = (".4f", ".4f", ".2f", ",.0f", ".1f", ".1f", ".0f"), []
    for name in options.tables:
        problem = large_tables.load(name, options.data, options.tuning)
        results.append(_compared(problem, ~problem.is_test, options))
        yield [name, *map(format, results[-1], forms)]
    _, _, ratios, _, theirs, mine, speeds = np.transpose(results)
    error, speed = np.exp(np.log([ratios, speeds]).mean(axis=1))
    yield ["geometric mean", "", "", f"{error:.2f}", "", "", "", f"{speed:.0f}"]
    yield ["all", "", "", "", "", f"{theirs.sum():.1f}", f"{mine.sum():.1f}", ""]


def tables(options: Any) -> None:
    with one_thread(), warnings.catch_warnings(action="ignore"):
        compile_loops()
        header = ["table", "LightGBM", "ours", "ratio", "bytes a row", "LightGBM, s", "ours, s"]
        print_table("Errors, on one thread", [*header, "predict ×"], _table_rows(options))


def rows(options: Any) -> None:
    problem = large_tables.load("flights_3m", options.data, options.tuning)
    order = np.random.default_rng(2).permutation(np.flatnonzero(~problem.is_test))
    sizes, errors = [len(order[:size]) for size in _CURVE_ROWS], []
    with one_thread(), warnings.catch_warnings(action="ignore"):
        for size in sizes:
            chosen = np.isin(np.arange(len(problem.y)), order[:size])
            errors.append(_compared(problem, chosen, options)[:2])
            print(
                f"{size:,} rows: LightGBM {errors[-1][0]:.4f}, ours {errors[-1][1]:.4f}", flush=True
            )
    draw_rows(sizes, errors, options.figure)


def draw_rows(sizes: list[int], errors: list[list[float]], path: Path) -> None:
    figure, axes = style.grid(1, 1, 3.8)
    ax = axes[0, 0]
    for own, label in zip(np.transpose(errors), ("LightGBM", "LearnedRFF"), strict=True):
        ax.plot(sizes, own, marker="o", label=label)
    ax.set(title="flights_3m", xlabel="training rows", ylabel="1 − ROC AUC", xscale="log")
    ax.legend()
    style.save(figure, path)


def _on_workers(
    count: int, files: Any, target: str, kind: type, folder: Path
) -> tuple[Any, list[str]]:
    """Train from Parquet through a store. Return the model, and the time, peak memory and spill."""
    with workers(count, "1GiB") as client:

        def train() -> Any:
            table = qd.read(files, target=target)
            store = qd.write_codes(table, folder / "codes", encoder=qd.LearnedRFF(), overwrite=True)
            return kind().fit(store)

        started = set(client.scheduler_info()["workers"])
        seconds, model = timed(train)
        peaks = client.run(peak_memory)
        spilled = sum(client.run(_spilled_bytes).values())
        assert set(peaks) == started, "a worker was restarted"
    return model, [f"{seconds:.0f}", f"{max(peaks.values()) / 2**20:.0f}", f"{spilled / 2**20:.0f}"]


def _spilled_bytes(dask_worker: Any) -> float:
    metrics = dask_worker.data.cumulative_metrics
    return sum(value for key, value in metrics.items() if key == ("disk-write", "bytes"))


def speedup(options: Any) -> None:
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        run = partial(
            _on_workers,
            files=options.data / "groceries.parquet",
            target="discounted",
            folder=Path(folder),
        )
        results = ([count, *run(count, kind=qd.KernelSGDClassifier)[1]] for count in (2, 1))
        print_table("groceries", ["workers", "seconds", "peak, MiB", "spilled, MiB"], results)


def _generated(seed: int) -> pd.DataFrame:
    """Each of a million items has its own effect, which noise of twice that size hides."""
    effects, rng = np.random.default_rng(0).normal(size=_LEVELS), np.random.default_rng([seed, 1])
    item, x = rng.integers(_LEVELS, size=_FILE_ROWS), rng.normal(size=_FILE_ROWS)
    y = effects[item] + np.sin(2 * x) + 2 * rng.normal(size=_FILE_ROWS)
    return pd.DataFrame({"item": "item-" + pd.Series(item).astype(str), "x": x, "y": y})


def levels(options: Any) -> None:
    def results(folder: Path) -> Iterator[list[str]]:
        files = [folder / f"{seed}.parquet" for seed in range(options.rows // _FILE_ROWS)]
        for seed, file in enumerate(files):
            _generated(seed).to_parquet(file, row_group_size=_FILE_ROWS // 4)
        test = _generated(len(files))
        for own in (files[: len(files) // 10], files):
            model, costs = _on_workers(2, own, "y", qd.KernelSGDRegressor, folder)
            error = np.mean((model.predict(test) - test.y) ** 2)
            yield [f"{len(own) * _FILE_ROWS:,}", f"{error - 4:.3f}", *costs]

    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        header = ["rows", "squared error above the noise", "seconds", "peak, MiB", "spilled, MiB"]
        print_table("A million levels, on two workers", header, results(Path(folder)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder of public files")
    parser.add_argument(
        "--tables", nargs="+", choices=large_tables.NAMES, default=large_tables.NAMES
    )
    parser.add_argument("--tuning", action="store_true", help="test on a part of the training rows")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--effort", type=float, default=1.0)
    parser.add_argument("--rows", type=int, default=30_000_000, help="the generated rows")
    parser.add_argument("--figure", type=Path, default=Path("docs/images/rows.png"))
    run_parts(parser, [tables, rows, speedup, levels])
