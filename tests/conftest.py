import os
import uuid
from pathlib import Path

import distributed
import numpy as np
import pytest

import qrff_dask as qd

# Set before any worker starts, so that no S3 client ever looks for a metadata service.
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"


def files_of(folder):
    paths = Path(folder).rglob("*")
    return {str(path.relative_to(folder)): path.read_bytes() for path in paths if path.is_file()}


def local_cluster(**options):
    defaults = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    defaults["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    return distributed.LocalCluster(host="127.0.0.1", protocol="tcp", **defaults | options)


@pytest.fixture(scope="session")
def workers():
    with local_cluster() as started:
        yield started


@pytest.fixture
def cluster(workers):
    """A client of two worker processes, current for the length of one test."""
    with distributed.Client(workers) as client:
        yield client


@pytest.fixture(scope="session")
def _s3_endpoint():
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer(ip_address="127.0.0.1", port=0, verbose=False)
    server.start()
    yield f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    server.stop()


@pytest.fixture
def s3(_s3_endpoint):
    """The URL of an empty bucket on loopback, and the storage options that reach it."""
    import s3fs

    options = {
        "key": "testing",
        "secret": "testing",
        "endpoint_url": _s3_endpoint,
        "client_kwargs": {"region_name": "us-east-1"},
    }
    bucket = f"bucket-{uuid.uuid4().hex}"
    s3fs.S3FileSystem(**options).call_s3("create_bucket", Bucket=bucket)
    return f"s3://{bucket}", options


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def small_shards(monkeypatch):
    """Cut stores into shards of a few hundred rows, as workers with little memory would."""
    monkeypatch.setattr("qrff_dask.engine.scheduler._BLOCK_BYTES", 2**16)


@pytest.fixture
def data(rng):
    """2,000 rows in three classes that no line separates."""
    X = rng.normal(size=(2000, 4))
    return X, np.array(["inner", "middle", "outer"])[np.digitize(np.hypot(*X.T[:2]), [0.9, 1.5])]


@pytest.fixture
def store(data, tmp_path, small_shards):
    """`data` in four shards."""
    return qd.write_codes(data[0], tmp_path / "codes.zarr", encoder=qd.QuantizedRFF(128), y=data[1])
