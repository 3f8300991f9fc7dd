import itertools

import pytest

from qrff_dask.io.table import contents_of


@pytest.fixture
def save(tmp_path):
    """Write text or bytes to a new file, and give its path."""
    numbers = itertools.count()

    def write(content, name=None):
        path = tmp_path / (name or f"file{next(numbers)}.csv")
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.fixture
def small_blocks(monkeypatch):
    """Cut files into spans of a few rows."""
    monkeypatch.setattr("qrff_dask.io.text.lines.SPAN_BYTES", 512)
    monkeypatch.setattr("qrff_dask.columns.inputs.CHUNK_BYTES", 1024)


@pytest.fixture
def unscaled():
    """A table's X in the file's own units."""

    def undo(table):
        columns = [c for c in contents_of(table).schema.columns for _ in range(c.width)]
        return table.X.compute().astype(float) * [c.scale for c in columns] + [
            c.mean for c in columns
        ]

    return undo
