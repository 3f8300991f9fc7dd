"""The client's part in `workflows.cluster.hosts`: one job from S3 to S3, and what it gave.

It prints "encoding" once the first shard is written, and at the end one line of JSON.
"""

import argparse
import hashlib
import json
import socket
import statistics
import time
from typing import Any
from urllib.parse import urlsplit

import distributed
import numpy as np
import pandas as pd
import s3fs

import qrff_dask as qd
from workflows.cluster.storage import make_bucket, options_for

_COLUMNS, _FILES, _NEW_ROWS = 8, 4, 5000


def table_of(rows: int, seed: int, shift: float = 0.0) -> pd.DataFrame:
    X = np.random.default_rng(seed).normal(size=(rows, _COLUMNS))
    X[:, -1] += shift
    frame = pd.DataFrame(X.astype(np.float32)).add_prefix("x")
    return frame.assign(label=np.where(X[:, 0] * X[:, 1] > 0, "same", "opposite"))


def round_trip(endpoint: str) -> float:
    """Return the median milliseconds of TCP's handshake with the storage."""
    server, times = urlsplit(endpoint), []
    for _ in range(5):
        start = time.perf_counter()
        with socket.create_connection((server.hostname, server.port), timeout=30):
            times.append(1000 * (time.perf_counter() - start))
    return statistics.median(times)


def run(bucket: str, rows: int, replicas: int, options: dict[str, Any]) -> dict[str, Any]:
    url, remote = make_bucket(bucket, options), {"storage_options": options}
    for part in range(_FILES):
        table_of(rows // _FILES, part).to_parquet(f"{url}/train/{part}.parquet", **remote)
    table_of(_NEW_ROWS, _FILES, shift=0.05).to_csv(f"{url}/new.csv", index=False, **remote)

    def announce(event: Any) -> None:
        if event.stage == "encode" and event.done:
            print("encoding", flush=True)

    table = qd.read(f"{url}/train/*.parquet", target="label", **remote)
    with qd.progress(announce):
        store = qd.write_codes(table, f"{url}/out/codes", encoder=qd.QuantizedRFF(256), **remote)
    model = qd.KernelSGDClassifier(max_epochs=3, n_jobs=replicas).fit(store)
    model.save(f"{url}/out/model", **remote)
    new = qd.read(f"{url}/new.csv", like=store, **remote)
    score = qd.load_model(f"{url}/out/model", **remote).score(new)
    found = {"score": score, "pvalue": qd.mmd_test(store, new).pvalue}
    report = store.verify()
    files = s3fs.S3FileSystem(**options, use_listings_cache=False)
    for name in ("codes", "model"):
        listed = sorted(files.find(f"{url}/out/{name}", detail=True).items())
        tags = [(path.removeprefix(bucket), entry["ETag"]) for path, entry in listed]
        found[name] = hashlib.sha256(json.dumps(tags).encode()).hexdigest()[:12]
    found |= {"sound": bool(report), "shards": report.shards}
    return found | {"shard_bytes": files.size(f"{url}/out/codes/codes/c/0/0")}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("scheduler", "endpoint", "bucket"):
        parser.add_argument(name)
    parser.add_argument("rows", type=int)
    parser.add_argument("workers", type=int)
    given = parser.parse_args()
    with distributed.Client(given.scheduler, timeout=120) as client:
        client.wait_for_workers(given.workers, timeout=300)
        seen = {"round_trip": round_trip(given.endpoint)}
        seen["hosts"] = len(set(client.run(socket.gethostname).values()))
        result = run(given.bucket, given.rows, given.workers, options_for(given.endpoint))
        seen["hosts_at_end"] = len(client.nthreads())
        print(json.dumps({"result": result, **seen}), flush=True)
