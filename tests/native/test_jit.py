"""The cache of compiled loops is used when it is sound and current, and only then."""

import ast
import os
import runpy
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numba
import numpy as np
import pytest

from qrff_dask.native import jit
from qrff_dask.native.arrays import Doubles, Floats, Out
from tests.manual import ROOT

SOURCE = """
from qrff_dask.native.arrays import Ints, Out
from qrff_dask.native.jit import loop

@loop
def fill(out: Out[Ints]):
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
        jit._cache_tag.cache_clear()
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


class Sink(NamedTuple):
    index: int
    out: Out[Doubles]


@jit.loop
def write_product(x: Floats, pair: tuple[float, Floats], factor: np.float32, on: bool, sink: Sink):
    sink.out[sink.index] = x[0] * pair[0] * pair[1][0] * factor * on


def test_a_loop_takes_the_types_that_it_is_annotated_with():
    x, frozen, out = (
        np.full(2, 2, np.float32),
        np.frombuffer(np.float32(3).tobytes(), "f4"),
        np.zeros(2),
    )
    write_product(frozen, (5.0, x), 0.5, True, Sink(1, out))
    assert out.tolist() == [0, 15]
    for wrong in (x.astype(float), x[None], np.tile(x, 2)[::2]):
        with pytest.raises(TypeError, match="No matching definition"):
            write_product(wrong, (5.0, x), 0.5, True, Sink(1, out))


CALLBACK = """
import numpy as np
from numba import types
from qrff_dask.native.arrays import Doubles2D, Out
from qrff_dask.native.jit import address_of, call_address, callback, loop

@callback(types.CPointer(types.float64), types.float64)
def add(values, number):
    values[1] += number

@loop
def add_to_second_row(address: int, out: Out[Doubles2D]):
    call_address(address, (address_of(out, 2), 1.5))

add_to_second_row(add(), out := np.zeros((2, 2)))
assert out.tolist() == [[0, 0], [0, 1.5]]
"""


@pytest.mark.slow
def test_a_callback_is_called_by_its_address_and_a_second_process_loads_it(tmp_path):
    (tmp_path / "script.py").write_text(CALLBACK)
    settings = {"NUMBA_DEBUG_CACHE": "1", "NUMBA_CACHE_DIR": str(tmp_path), "PYTHONPATH": str(ROOT)}
    command = [sys.executable, tmp_path / "script.py"]
    logs = [subprocess.check_output(command, env=os.environ | settings, text=True) for _ in "12"]
    assert [(log.count("data saved"), log.count("data loaded")) for log in logs] == [(2, 0), (0, 2)]


def names_in(node):
    return {name.id for name in ast.walk(node) if isinstance(name, ast.Name)}


def foreign_names_in_compiled_code(source):
    """The names in a module's compiled functions that come from the package outside `native`."""
    foreign, found, decorators = set(), set(), {"loop", "inline", "callback"}
    for statement in ast.parse(source).body:
        if isinstance(statement, ast.ImportFrom):
            if statement.module.split(".")[0] == "qrff_dask" and ".native" not in statement.module:
                foreign |= {alias.asname or alias.name for alias in statement.names}
        elif isinstance(statement, ast.Assign) and names_in(statement.value) & foreign:
            foreign |= names_in(statement.targets[0])
        elif isinstance(statement, ast.FunctionDef) and any(
            names_in(decorator) & decorators for decorator in statement.decorator_list
        ):
            found |= set().union(*map(names_in, statement.body)) & foreign
    return found


def test_loops_use_only_what_the_cache_tag_covers():
    stale = "from qrff_dask.limits import BLOCK\nHALF = BLOCK // 2\n@inline\ndef f(): return HALF"
    assert foreign_names_in_compiled_code(stale) == {"HALF"}
    for path in ROOT.glob("qrff_dask/**/*.py"):
        assert not foreign_names_in_compiled_code(path.read_text("utf-8")), path
