"""The cache of compiled loops is used when it is sound and current, and only then."""

import runpy
from pathlib import Path

import numba
import numpy as np
import pytest

from qrff_dask.native import jit

SOURCE = """
from qrff_dask.native.jit import loop, writable

@loop(writable("int64"))
def fill(out):
    out[0] = {}
"""


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Load a loop afresh, as a new process would, and return what it writes."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))

    def run(number=7):
        source, out = tmp_path / "one_loop.py", np.zeros(1, np.int64)
        if not source.exists() or source.read_text() != SOURCE.format(number):
            source.write_text(SOURCE.format(number))
        jit._build_tag.cache_clear()
        runpy.run_path(str(source), run_name=__name__)["fill"](out)
        return out[0]

    return run


def zeroed(data):
    return data[:200] + bytes(len(data) // 2) + data[200 + len(data) // 2 :]


@pytest.mark.parametrize("damage", [lambda data: data[:100], lambda data: b"", zeroed])
@pytest.mark.parametrize("suffix", ["nbc", "nbi"])
def test_a_damaged_cache_is_compiled_again(run, tmp_path, suffix, damage):
    run()
    (file,) = Path(tmp_path).rglob(f"*.{suffix}")
    file.write_bytes(broken := damage(file.read_bytes()))
    assert run() == 7
    assert file.read_bytes() != broken
    mended = file.stat().st_ino, file.stat().st_mtime_ns
    assert run() == 7
    assert (file.stat().st_ino, file.stat().st_mtime_ns) == mended


def test_a_changed_loop_gets_a_cache_of_its_own(run, tmp_path):
    assert [run(1), run(2)] == [1, 2]
    assert len(list(tmp_path.rglob("*.nbi"))) == 2
