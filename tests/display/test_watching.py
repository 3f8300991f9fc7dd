import json
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict

import dask.array
import pytest

import qrff_dask as qd
from qrff_dask.engine.events import Progress, Stage, Timeline
from qrff_dask.store.location import locate
from qrff_dask.store.write.activity import publishing_progress, read_heartbeats

WORD = asdict(Timeline((Progress(1, "train", "running", 3, 10, "rows", 1.0),)))


@pytest.fixture(autouse=True)
def _brisk(monkeypatch):
    monkeypatch.setattr("qrff_dask.store.write.activity._EVERY_SECONDS", 0.02)
    monkeypatch.setattr("qrff_dask.display.watching._POLL_SECONDS", 0.02)
    monkeypatch.setattr("qrff_dask.display.watching._GAP_SECONDS", 0.1)


def watch_beside(job, path, **options):
    """The events seen of a job, which is given a gate that opens once it has been seen."""
    gate, events = threading.Event(), []

    def seen(event):
        events.append(event)
        gate.set()

    with ThreadPoolExecutor(1) as pool, qd.progress(seen):
        future = pool.submit(job, gate)
        try:
            qd.watch(path, wait=120, **options)
        finally:
            gate.set()
        future.result()
    return events


@pytest.mark.slow
@pytest.mark.parametrize("overwrite", [False, True])
def test_watching_an_encoding_from_before_it_starts(data, tmp_path, overwrite):
    X, path = data[0], tmp_path / "codes.zarr"
    encoder = qd.QuantizedRFF(32).fit(X)
    if overwrite:
        qd.write_codes(X[:10], path, encoder=encoder)

    def job(gate):
        rows = dask.array.from_array(X).map_blocks(lambda x: gate.wait() and x, meta=X[:0])
        qd.write_codes(rows, path, encoder=encoder, overwrite=overwrite)

    first = watch_beside(job, path)[0]
    assert (first.stage, first.state, first.total) == ("encode", "running", 2000)
    assert len(qd.open_codes(path)) == 2000
    assert not read_heartbeats(locate(path))


@pytest.mark.slow
def test_watching_a_job_on_s3_that_fails(s3):
    url, options = s3
    location = locate(f"{url}/codes.zarr", options)

    def job(gate):
        with publishing_progress(location), Stage("train", 10):
            gate.wait()
            raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        watch_beside(job, location.url, storage_options=options)
    assert not read_heartbeats(location)


def test_with_no_job_it_says_so_and_creates_nothing(tmp_path, capsys):
    qd.watch(tmp_path / "absent.zarr", wait=0.05)
    assert "No job is running" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("word", "readable"), [(json.dumps(WORD), True), ("{", False), ('{"losses": 1}', False)]
)
def test_a_killed_job_is_given_up(tmp_path, capsys, monkeypatch, word, readable):
    monkeypatch.setattr("qrff_dask.display.watching._SILENCE_SECONDS", 0.1)
    locate(tmp_path).put("ledger/activity.json", word.encode())
    qd.watch(tmp_path, wait=0)
    err = capsys.readouterr().err
    assert "probably killed" in err
    assert ("train: 3 of 10 rows" in err) == readable


def test_wrong_arguments(tmp_path):
    with pytest.raises(qd.InputError, match="path or a URL"):
        qd.watch(3)
    with pytest.raises(qd.InputError, match="wait must be"):
        qd.watch(tmp_path, wait=-1)
