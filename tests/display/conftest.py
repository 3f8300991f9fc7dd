import pytest


@pytest.fixture(autouse=True)
def _displays_on(monkeypatch):
    monkeypatch.delenv("QRFF_PROGRESS", raising=False)


@pytest.fixture
def no_delay(monkeypatch):
    monkeypatch.setattr("qrff_dask.display.progress._DELAY_SECONDS", 0.0)
