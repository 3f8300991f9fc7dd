"""Time `qrff_dask.read` against pyarrow's streaming CSV reader, then encode in little memory.

    python -m workflows.benchmarks.reading --gigabytes 2

It also reads and encodes 10,000 small files, beside pandas.
The files are written to a temporary folder (set TMPDIR to choose where), and removed at the end.
"""

import argparse
import io
import os
import tempfile
import time
from pathlib import Path

import dask
import dask.array
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

import qrff_dask as qd
from workflows.benchmarks.common import fastest, peak_memory, print_table, workers


def write_csv(path: Path, size: float, columns: int) -> None:
    """About `size` bytes of numbers with six decimals, and a label of two classes."""
    rng = np.random.default_rng(0)
    with path.open("wb") as file:
        file.write(",".join([*(f"x{j}" for j in range(columns)), "label\n"]).encode())
        while file.tell() < size:
            X = rng.normal(size=(columns, 10_000)).round(6)
            table = pa.table([*X, (X[0] * X[1] > 0).astype(int)], names=[""] * (columns + 1))
            text = io.BytesIO()
            pyarrow.csv.write_csv(table, text, pyarrow.csv.WriteOptions(include_header=False))
            file.write(text.getvalue())


def stream(path: Path, threads: int) -> int:
    """With the types declared, which makes pyarrow twice as fast as when it infers them."""
    pa.set_cpu_count(threads)
    types = dict.fromkeys(pyarrow.csv.open_csv(path).schema.names, pa.float64())
    convert = pyarrow.csv.ConvertOptions(column_types=types, null_values=[""])
    options = pyarrow.csv.ReadOptions(use_threads=threads > 1, block_size=2**18)
    return sum(batch.num_rows for batch in pyarrow.csv.open_csv(path, options, None, convert))


def load(X: dask.array.Array, y: dask.array.Array) -> None:
    """Make every block of X and y, and keep only a corner of each."""
    corners = X.map_blocks(lambda block: block[:1, :1].copy(), chunks=(1, 1))
    dask.compute(corners, y.map_blocks(lambda block: block[:1].copy(), chunks=(1,)))


def compare(path: Path, threads: int, repeats: int) -> None:
    with dask.config.set(scheduler="threads", num_workers=threads):
        table = qd.read(path, target="label")  # This also pays for imports and warms the cache.
        passes = {
            "pyarrow": lambda: stream(path, threads),
            "scan": lambda: qd.read(path, target="label"),
            "load": lambda: load(table.X, table.y),
        }
        seconds = fastest(passes, repeats)
    print_table(
        f"Passes over the file, threads: {threads}",
        ["pass", "seconds", "over pyarrow"],
        ([name, f"{s:.2f}", f"{s / seconds['pyarrow']:.2f}"] for name, s in seconds.items()),
    )


def encode(path: Path) -> None:
    with workers(2, "1GiB") as client:
        before, start = set(client.nthreads()), time.perf_counter()
        table = qd.read(path, target="label")
        store = qd.write_codes(table, path.with_suffix(".zarr"), encoder=qd.QuantizedRFF(256))
        seconds = time.perf_counter() - start
        peaks = client.run(peak_memory)
        print(
            f"\nTwo workers of 1 GiB scanned and encoded {len(store):,} rows in {seconds:.1f} s; "
            f"peak memory {max(peaks.values()) / 2**20:.0f} MiB; "
            f"restarts {len(before - set(peaks))}"
        )


def many_small_files(folder: Path, count: int, repeats: int) -> None:
    """Files of 50 rows, each with eight numbers, a category and a label."""
    rng = np.random.default_rng(0)
    folder.mkdir()
    for number in range(count):
        X = rng.normal(size=(8, 50)).round(6)
        columns = [*X, rng.choice(["north", "south", "west"], 50), (X[0] > 0).astype(int)]
        table = pa.table(columns, names=[*(f"x{j}" for j in range(8)), "side", "label"])
        pyarrow.csv.write_csv(table, folder / f"part-{number}.csv")

    def read_and_encode() -> None:
        table, path = qd.read(folder, target="label"), folder.with_suffix(".zarr")
        qd.write_codes(table, path, encoder=qd.QuantizedRFF(256), overwrite=True)

    first = qd.read(folder / "part-0.csv", target="label")
    qd.QuantizedRFF(256).fit(first).encode(first).compute()  # Imports and compiled loops.
    passes = {"scan": lambda: qd.read(folder, target="label"), "scan and encode": read_and_encode}
    passes["pandas.read_csv of each"] = lambda: [pd.read_csv(path) for path in folder.iterdir()]
    with dask.config.set(scheduler="threads", num_workers=1):
        seconds = fastest(passes, repeats)
    print_table(
        f"{count:,} small files, one thread",
        ["pass", "seconds", "ms a file"],
        ([name, f"{s:.2f}", f"{1000 * s / count:.2f}"] for name, s in seconds.items()),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--gigabytes", type=float, default=2.0, help="the size of the CSV")
    parser.add_argument("--columns", type=int, default=32, help="the number of features")
    parser.add_argument("--threads", type=int, nargs="+", default=sorted({1, os.cpu_count() or 1}))
    parser.add_argument("--repeats", type=int, default=2, help="the fastest of these counts")
    parser.add_argument("--files", type=int, default=10_000, help="the number of small files")
    parser.add_argument("--small-only", action="store_true", help="skip the large CSV")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        if arguments.files:
            many_small_files(Path(folder, "small"), arguments.files, arguments.repeats)
        if arguments.small_only:
            return
        path = Path(folder, "rows.csv")
        write_csv(path, arguments.gigabytes * 1e9, arguments.columns)
        print(f"{path.stat().st_size / 1e9:.3f} GB of CSV, {arguments.columns} features")
        for threads in arguments.threads:
            compare(path, threads, arguments.repeats)
        encode(path)


if __name__ == "__main__":
    main()
