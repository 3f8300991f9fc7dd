"""Five epochs of SGD from S3 against the same from a local disk.

S3 is moto, in a process of its own on loopback, with a delay added to every request.
"""

import argparse
import tempfile
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import qrff_dask as qd
from qrff_dask.store.format.manifest import Manifest
from qrff_dask.store.location import locate
from workflows.benchmarks.common import fastest, one_thread, print_table
from workflows.cluster.storage import make_bucket, options_for, request_count, serving

EPOCHS = 5


def train(url: str, options: dict[str, Any] | None, models: list[Any]) -> None:
    model = qd.KernelSGDClassifier(max_epochs=EPOCHS, tol=None)
    models.append(model.fit(qd.open_codes(url, storage_options=options)))


def rows(args: argparse.Namespace, folder: str, endpoint: str) -> Iterator[list[str]]:
    X = np.random.default_rng(0).standard_normal((args.rows, 16), np.float32)
    angle = np.arctan2(X[:, 0], X[:, 1]) / (2 * np.pi) % 1
    options = options_for(endpoint)
    for classes in args.classes:
        local = locate(f"{folder}/{classes}")
        remote = locate(f"{make_bucket(f'classes-{classes}', options)}/codes", options)
        qd.write_codes(X, local.url, y=(angle * 2 * classes).astype(int) % classes)
        for key in local.keys(""):
            remote.put(key, local.get(key))
        models: list[Any] = []
        fits = {"local": partial(train, local.url, None, models)}
        fits["S3"] = partial(train, remote.url, options, models)
        qd.KernelSGDClassifier(max_epochs=2).fit(qd.open_codes(local.url)[:8192])  # A warm-up.
        before = request_count(endpoint)
        seconds = fastest(fits, args.repeats)
        requests = (request_count(endpoint) - before) / args.repeats
        if not all(np.array_equal(model.coef_, models[0].coef_) for model in models):
            raise SystemExit("The model depends on where its store is kept.")
        by_chunk = 2 * EPOCHS * -(-args.rows // Manifest.read(local).chunk_rows)
        times = [f"{seconds[name]:.1f} s" for name in fits]
        ratio = f"{seconds['S3'] / seconds['local']:.2f}"
        yield [str(classes), *times, ratio, f"{requests:,.0f}", f"{by_chunk:,}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=2**19)
    parser.add_argument("--classes", type=int, nargs="+", default=[2, 10])
    parser.add_argument("--delay", type=float, default=0.03, help="seconds for each request")
    parser.add_argument("--repeats", type=int, default=2, help="the fastest of these counts")
    args = parser.parse_args()
    title = f"{EPOCHS} epochs over {args.rows:,} rows on one thread, {args.delay:g} s a request"
    header = ["classes", "local", "S3", "ratio", "requests", "at one for each chunk of each array"]
    with (
        tempfile.TemporaryDirectory() as folder,
        serving("--delay", str(args.delay)) as endpoint,
        one_thread(),
    ):
        print_table(title, header, rows(args, folder, endpoint))
