"""Encoding and decoding against scikit-learn's RBFSampler, writing, and start-up."""

import argparse
import tempfile
from collections.abc import Iterator
from functools import partial
from typing import Any

import dask.array
import numpy as np
from sklearn.kernel_approximation import RBFSampler

import qrff_dask as qd
from workflows.benchmarks.common import fastest, one_thread, print_table, run_parts, timed, workers
from workflows.benchmarks.startup import startup

WIDTH = 4096
HEIGHTS = (64, 256, 1024, 4096)
SHAPERS = {"Beta()": qd.Beta(), "SigmaDelta()": qd.SigmaDelta()}
PLAIN = {"Phase()": qd.Phase(), "LloydMax()": qd.LloydMax(), "Stochastic()": qd.Stochastic()}


def rows_of(n: int, d: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal((n, d), np.float32)


def in_blocks(function: Any, X: np.ndarray, height: int) -> None:
    for start in range(0, len(X), height):
        function(X[start : start + height])


def peers(X: np.ndarray) -> dict[Any, Any]:
    """RBFSampler and its matrix product alone, each at several block heights."""
    sampler = RBFSampler(gamma="scale", n_components=WIDTH, random_state=0).fit(X)
    out = np.empty((len(X), WIDTH), np.float32)

    def product(block: np.ndarray) -> None:
        np.matmul(block, sampler.random_weights_, out=out[: len(block)])

    return {
        (name, height): partial(in_blocks, function, X, height)
        for name, function in (("sampler", sampler.transform), ("product", product))
        for height in HEIGHTS
    }


def _speed_rows(d: int, options: Any) -> Iterator[list[str]]:
    X = rows_of(options.rows, d)
    calls, encoders = peers(X), {}
    for name, quantizer in (SHAPERS | PLAIN).items():
        for p in {WIDTH, WIDTH // getattr(quantizer, "block", 1)}:
            encoders[name, p] = encoder = qd.QuantizedRFF(p, quantizer=quantizer).fit(X)
            calls[name, p] = partial(encoder.encode, X)
    if d == 64:
        dense = qd.QuantizedRFF(WIDTH // 2, projection="orthogonal").fit(X)
        calls["dense", 0] = partial(dense.encode, X)
    default, codes = encoders["Beta()", WIDTH], encoders["Beta()", WIDTH].encode(X)
    for height in HEIGHTS:
        calls["decode", height] = partial(in_blocks, default.decode, codes, height)
    seconds = fastest(calls, options.repeats)
    sampler, product, decode = (
        min(taken for (name, _), taken in seconds.items() if name == peer)
        for peer in ("sampler", "product", "decode")
    )

    def row(case: str, taken: float, at_width: float | None, multiplies: bool = True) -> list[str]:
        return [
            f"d={d}: {case}",
            f"{taken / len(X) / WIDTH * 1e9:.2f}",
            f"{sampler / taken:.1f}×",
            f"{sampler / at_width:.1f}×" if at_width else "",
            f"{taken / product:.2f}" if multiplies else "",
        ]

    yield row("`RBFSampler`", sampler, sampler)
    for name, quantizer in (SHAPERS | PLAIN).items():
        taken = seconds[name, WIDTH // getattr(quantizer, "block", 1)]
        yield row(f"`{name}`, {default.projection_}", taken, seconds[name, WIDTH])
    if d == 64:
        yield row("`Beta()`, orthogonal", seconds["dense", 0], None)
        yield row("decoding `Beta()`", decode, decode, multiplies=False)


def speed(options: Any) -> None:
    header = ["case", "ns a cosine", "4096 cosines", "4096 components", "time over bare product"]
    with one_thread():
        rows = (row for d in options.columns for row in _speed_rows(d, options))
        print_table("Speed on one thread, in times RBFSampler's", header, rows)


def writing(options: Any) -> None:
    n = 64 * options.rows
    X = rows_of(n, 64)
    encoder = qd.QuantizedRFF().fit(X[:1000])
    lazy = dask.array.random.default_rng(0).standard_normal((2 * n, 64), (16384, 64), dtype="f4")

    def write(rows: Any) -> float:
        with tempfile.TemporaryDirectory() as folder:
            return timed(partial(qd.write_codes, rows, folder, encoder=encoder))[0]

    with one_thread():
        turns = [(timed(partial(encoder.encode, X))[0], write(X)) for _ in range(options.repeats)]
    seconds: dict[Any, float] = dict(zip(("memory", "disk"), np.min(turns, axis=0), strict=True))
    for size in (1, 2):
        with workers(size):
            seconds[size] = min(write(lazy) for _ in range(options.repeats))
    print_table(
        "Writing a store: d=64, the default encoder",
        ["case", "rows a second", "ratio"],
        [
            [name, f"{rows / seconds[key]:,.0f}", f"{seconds[base] / seconds[key]:.2f}"]
            for name, rows, key, base in (
                ("`encode` in memory, one thread", n, "memory", "memory"),
                ("`write_codes` to disk, one thread", n, "disk", "memory"),
                ("`write_codes`, one worker", 2 * n, 1, 1),
                ("`write_codes`, two workers", 2 * n, 2, 1),
            )
        ],
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=4096)
    parser.add_argument("--repeats", type=int, default=9, help="the fastest of these counts")
    parser.add_argument("--columns", type=int, nargs="+", default=[16, 64, 784])
    run_parts(parser, [speed, writing, startup])
