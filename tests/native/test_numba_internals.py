"""A numba or an LLVM that renames or ignores something undocumented gives a clear error."""

import errno
import re
import runpy
import shutil

import llvmlite.binding
import numba
import numpy as np
import pytest
from llvmlite import ir
from numba.core import caching, cpu, extending, options
from numba.core.base import BaseContext
from numba.core.dispatcher import Dispatcher

import qrff_dask as qd
from qrff_dask.native import jit, numba_internals, vectors
from tests.manual import ROOT

SOURCE = """
from qrff_dask.native.arrays import Floats, Out
from qrff_dask.native.jit import loop
from qrff_dask.native.vectors import load, multiply_add, prefetch, rint, store

@loop
def change(x: Out[Floats]):
    prefetch(x, 0)
    store(x, 0, rint(multiply_add(load(x, 0, 4), 2, -3.25)))
"""


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Compile and run a loop as a new process would, with nothing checked yet."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / "one_loop.py").write_text(SOURCE)

    def run():
        numba_internals._check_compiler.cache_clear()
        x = np.arange(4, dtype=np.float32)
        runpy.run_path(str(tmp_path / "one_loop.py"), run_name=__name__)["change"](x)
        return x.tolist()

    return run


def refused(cause):
    versions = re.escape(f"numba {numba.__version__} and llvmlite {llvmlite.__version__}")
    return pytest.raises(qd.QrffError, match=f"{versions}: .*{cause}.*pip install")


def test_the_installed_versions_pass_every_check(run):
    assert run() == [-3, -1, 1, 3]


@pytest.mark.parametrize(
    ("owner", "name"),
    [
        (numba.config, "DISABLE_JIT"),
        (Dispatcher, "stats"),
        (BaseContext, "make_array"),
        (BaseContext, "cast"),
    ],
)
def test_a_name_that_compiling_needs_is_gone(run, monkeypatch, owner, name):
    monkeypatch.delattr(owner, name)
    with refused(name):
        run()


@pytest.mark.parametrize(
    ("owner", "name"),
    [
        (extending.models, "PrimitiveModel"),
        (numba.config, "CPU_FEATURES"),
        (numba.config, "ENABLE_AVX"),
    ],
)
def test_a_name_that_importing_needs_is_gone(monkeypatch, owner, name):
    monkeypatch.setattr(numba.config, "CPU_FEATURES", None)
    monkeypatch.delattr(owner, name)
    with refused(name):
        runpy.run_path(numba_internals.__file__)["cpu_features"]()


@pytest.mark.parametrize("fate", ["unknown", "ignored"])
@pytest.mark.parametrize("name", ["_nrt", "no_cfunc_wrapper", "no_cpython_wrapper", "forceinline"])
def test_an_option_is_unknown_or_ignored(run, monkeypatch, name, fate):
    apply = options.TargetOptions._apply

    def changed(self, flags, given):
        others = {key: value for key, value in given.items() if key != name}
        apply(self, flags, others if fate == "ignored" else given)

    monkeypatch.setattr(options.TargetOptions, "_apply", changed)
    if fate == "unknown":
        monkeypatch.setattr(cpu.CPUTargetOptions, name, None)
    with refused(f"setting {name} has no effect" if fate == "ignored" else f"Unrecognized.*{name}"):
        run()


def test_literal_arguments_are_not_preferred(run, monkeypatch):
    monkeypatch.setattr("numba.extending.intrinsic", lambda prefer_literal: extending.intrinsic)
    with refused("prefer_literal has no effect"):
        run()


def test_the_vector_width_is_not_written(run, monkeypatch):
    written = ir.FunctionAttributes._to_list

    def known_only(self, result_type):
        return [text for text in written(self, result_type) if "=" not in text]

    monkeypatch.setattr(ir.FunctionAttributes, "_to_list", known_only)
    with refused("prefer-vector-width has no effect"):
        run()


@pytest.mark.skipif(not jit.LANES == jit.widest_lanes() == 16, reason="needs AVX-512")
def test_llvm_honours_the_vector_width():
    @numba.njit("void(float32[::1])")
    def double(x):
        vectors.prefer_wide()
        for i in range(x.size):
            x[i] *= np.float32(2)

    assert "zmm" in double.inspect_asm(double.signatures[0])


@pytest.mark.parametrize("name", ["rint", "fmuladd", "prefetch"])
def test_an_intrinsic_is_unknown(run, monkeypatch, name):
    parse = llvmlite.binding.parse_assembly
    monkeypatch.setattr(
        "llvmlite.binding.parse_assembly",
        lambda text, *rest: parse(text.replace(f"llvm.{name}.", "llvm.renamed."), *rest),
    )
    with refused(f"no intrinsic llvm.{name}"):
        run()


def test_cache_files_are_not_named_after_the_function(run, monkeypatch):
    monkeypatch.setattr(caching.CacheImpl, "filename_base", "renamed")
    for _ in range(2):  # The second run finds the files of the first.
        with refused("no cache files"):
            run()


@pytest.mark.parametrize("trouble", ["full", "read-only", "cleaned", "unwritten"])
def test_trouble_with_the_cache_folder_stops_nothing(run, monkeypatch, tmp_path, trouble):
    save = caching.IndexDataCacheFile.save

    def fail(*_):
        raise OSError(errno.ENOSPC if trouble == "full" else errno.EROFS, trouble)

    def save_and_lose(*arguments):
        save(*arguments)
        shutil.rmtree(tmp_path / "cache")

    if trouble == "read-only":
        monkeypatch.setattr(caching._CacheLocator, "ensure_cache_path", fail)
    else:
        saves = {"full": fail, "cleaned": save_and_lose, "unwritten": lambda *_: None}
        monkeypatch.setattr(caching.IndexDataCacheFile, "save", saves[trouble])
    assert run() == [-3, -1, 1, 3]
    assert not list(tmp_path.rglob("*.nbc"))


def test_compiling_is_switched_off(run, monkeypatch):
    monkeypatch.setattr(numba.config, "DISABLE_JIT", 1)
    with pytest.raises(qd.QrffError, match="Unset NUMBA_DISABLE_JIT"):
        run()


def test_no_other_module_uses_llvmlite_or_the_inside_of_numba():
    inside = r"(core|np|cpython|extending|config|_\w+)\b"
    use = rf"(import|from) llvmlite|\bnumba\.{inside}|from numba import .*\b{inside}"
    users = {
        path.relative_to(ROOT / "qrff_dask").as_posix()
        for path in ROOT.glob("qrff_dask/**/*.py")
        if re.search(use, path.read_text("utf-8"))
    }
    assert users == {"native/numba_internals.py"}
