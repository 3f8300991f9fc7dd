"""moto as an S3 server that counts requests, and can delay or refuse them.

    python -m workflows.cluster.storage --port 9000 --delay 0.03

`GET /-/requests` gives the number of requests so far.
"""

import argparse
import logging
import os
import subprocess
import sys
import threading
import time
import urllib.request
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from http import HTTPStatus
from pathlib import Path
from typing import Any, NamedTuple
from wsgiref.types import StartResponse, WSGIEnvironment

ROOT = Path(__file__).parents[2]
NO_LOOK_UPS = {  # These keep S3 clients from looking for real credentials.
    "AWS_EC2_METADATA_DISABLED": "true",
    "AWS_CONFIG_FILE": os.devnull,
    "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
}
_COUNT = "/-/requests"


class Request(NamedTuple):
    method: str
    path: str
    conditional: bool


Refusal = tuple[int, str]
"""An HTTP status and S3's code for it."""


def options_for(endpoint: str) -> dict[str, Any]:
    """Return storage options that reach nothing but `endpoint`."""
    os.environ.update(NO_LOOK_UPS)
    region = {"region_name": "us-east-1"}
    return {"key": "dummy", "secret": "dummy", "endpoint_url": endpoint, "client_kwargs": region}


def make_bucket(name: str, options: dict[str, Any]) -> str:
    import s3fs

    s3fs.S3FileSystem(**options).call_s3("create_bucket", Bucket=name)
    return f"s3://{name}"


def request_count(endpoint: str) -> int:
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(endpoint + _COUNT, timeout=30) as response:
        return int(response.read())


class Storage:
    """An S3 server in a thread. Its `rule` sees each request first, and may delay or refuse it."""

    def __init__(self, host: str = "127.0.0.1", port: int = 0, delay: float = 0.0) -> None:
        from moto.server import create_backend_app
        from werkzeug.serving import make_server

        logging.getLogger("werkzeug").setLevel(logging.ERROR)
        self.requests: list[Request] = []
        self.rule: Callable[[Request], Refusal | None] = lambda request: None
        self._delay, self._moto = delay, create_backend_app("s3")
        self._server = make_server(host, port, self._answer, threaded=True)
        self.endpoint = f"http://{host}:{self._server.server_port}"
        threading.Thread(target=self._server.serve_forever, args=[0.05], daemon=True).start()

    def _answer(self, environ: WSGIEnvironment, respond: StartResponse) -> Iterable[bytes]:
        if environ["PATH_INFO"] == _COUNT:
            respond("200 OK", [])
            return [str(len(self.requests)).encode()]
        conditional = "HTTP_IF_MATCH" in environ or "HTTP_IF_NONE_MATCH" in environ
        request = Request(environ["REQUEST_METHOD"], environ["PATH_INFO"], conditional)
        self.requests.append(request)
        time.sleep(self._delay)
        if (refusal := self.rule(request)) is None:
            return self._moto(environ, respond)
        status, code = refusal
        environ["wsgi.input"].read(int(environ.get("CONTENT_LENGTH") or 0))
        respond(f"{status} {HTTPStatus(status).phrase}", [])
        body = f"<Error><Code>{code}</Code><Message>{code}</Message></Error>"
        return [] if status == HTTPStatus.NO_CONTENT else [body.encode()]

    def close(self) -> None:
        self._server.shutdown()
        self._server.server_close()


@contextmanager
def serving(*arguments: str, prefix: Iterable[str] = ()) -> Iterator[str]:
    """Run a server in another process, through any command `prefix`, and yield its endpoint."""
    command = [*prefix, sys.executable, "-m", __spec__.name, *arguments]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, cwd=ROOT, text=True, **pipes) as process:
        try:
            if not (endpoint := process.stdout.readline().strip()):
                raise RuntimeError("moto did not start. Install the extra qrff_dask[test].")
            yield endpoint
        finally:
            process.kill()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--host", default="127.0.0.1")
    parser.add_argument("--port", type=int, default=0)
    parser.add_argument("--delay", type=float, default=0.0, help="seconds added to each request")
    print(Storage(**vars(parser.parse_args())).endpoint, flush=True)
    sys.stdin.read()  # It ends with whoever started it.
