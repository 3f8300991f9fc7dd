"""Encode, train and test for drift on an existing Dask scheduler.

    python -m workflows.cluster.job tcp://HOST:8786 --train 'train/*.parquet' --new new.csv \\
        --target label -o results

Every worker needs qrff_dask and must see the same paths. If the job is killed, run it again: the
store and the training both resume.
"""

import argparse
import json
from typing import Any

import distributed

import qrff_dask as qd


def job_parser(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--train", required=True, nargs="+", metavar="INPUT", help="the rows to learn from")
    add("--new", required=True, nargs="+", metavar="INPUT", help="later rows, to test for drift")
    add("--target", required=True, metavar="COL")
    add("--regress", action="store_true", help="the target is a quantity, not a class")
    add("--components", type=int, default=2048)
    add("-o", "--output", required=True, metavar="FOLDER", help="a shared folder or a URL")
    return parser


def pipeline(options: argparse.Namespace) -> dict[str, Any]:
    table, folder = qd.read(options.train, target=options.target), options.output.rstrip("/")
    encoder = qd.QuantizedRFF(options.components)
    store = qd.write_codes(table, f"{folder}/codes.zarr", encoder=encoder)

    model = qd.KernelSGDRegressor() if options.regress else qd.KernelSGDClassifier()
    model.fit(store, checkpoint=f"{folder}/checkpoint.zarr").save(f"{folder}/model.zarr")

    # Later batches need only this summary, from qd.load_model, and not the store.
    reference = qd.Reference(store)
    reference.save(f"{folder}/reference.zarr")
    new = qd.read(options.new, like=store)
    return {
        "rows": len(store),
        "score_on_new_rows": None if new.y is None else model.score(new),
        "drift_pvalue": qd.mmd_test(reference, new).pvalue,
    }


def run(cluster: Any, options: argparse.Namespace) -> None:
    """Run the pipeline on `cluster`, which is a scheduler's address or a cluster object."""
    with distributed.Client(cluster) as client, qd.progress("terminal"):
        client.wait_for_workers(options.workers)  # Tasks are sized from the workers.
        print(json.dumps(pipeline(options)))


if __name__ == "__main__":
    parser = job_parser(__doc__)
    parser.add_argument("scheduler", metavar="ADDRESS")
    parser.add_argument("--workers", type=int, default=1, help="wait until so many have joined")
    options = parser.parse_args()
    run(options.scheduler, options)
