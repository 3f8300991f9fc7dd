import uuid
from types import SimpleNamespace

import pytest
import s3fs

import qrff_dask as qd
from qrff_dask.store.location import locate
from workflows.cluster.storage import Storage, make_bucket, options_for


@pytest.fixture(scope="session")
def _storage():
    storage = Storage()
    yield storage
    storage.close()


@pytest.fixture
def moto(_storage):
    """An empty bucket, on a server whose `requests` can be read and whose `rule` can be set."""
    options = options_for(_storage.endpoint)
    url = make_bucket(f"bucket-{uuid.uuid4().hex}", options)
    _storage.requests.clear()
    files = s3fs.S3FileSystem(**options, use_listings_cache=False)
    yield SimpleNamespace(url=url, options=options, server=_storage, files=files)
    _storage.rule = lambda request: None


class Folder:
    """A local folder or a bucket, in which tests write and open stores by name."""

    def __init__(self, url, options=None):
        self.url, self.options, self.location = url, options, locate(url, options)

    def at(self, name):
        return locate(f"{self.url}/{name}", self.options)

    def write(self, name, X, y=None, components=16, **more):
        more.setdefault("encoder", qd.QuantizedRFF(components))
        return qd.write_codes(X, f"{self.url}/{name}", y=y, storage_options=self.options, **more)

    def open(self, name):
        return qd.open_codes(f"{self.url}/{name}", storage_options=self.options)

    def files(self, name=""):
        keys = self.at(name).keys("")
        return dict(zip(keys, self.location.map_requests(self.at(name).get, keys), strict=True))


@pytest.fixture
def bucket(moto):
    return Folder(moto.url, moto.options)


@pytest.fixture(params=["local", pytest.param("s3", marks=pytest.mark.slow)])
def folder(request, tmp_path):
    return Folder(str(tmp_path)) if request.param == "local" else request.getfixturevalue("bucket")
