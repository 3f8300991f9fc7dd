"""Every vector width gives the same bits. The compiler splits or pads those the machine lacks."""

import os
import subprocess
import sys

import numpy as np
import pytest

import qrff_dask as qd
from qrff_dask.native import jit
from tests import promises
from tests.manual import ROOT


def results():
    found = promises.codes()
    for d in (9, 300):
        X = np.random.default_rng(0).normal(size=(20, d))
        model = qd.KernelRidge(1.0, encoder=qd.QuantizedRFF(600, quantizer=qd.Phase()))
        model.fit(X, X[:, :2]).coef_ = np.random.default_rng(1).normal(size=(2, 600))
        model.intercept_ = np.zeros(2)
        found[f"predictions from {d} columns"] = model.predict(X)
    for quantizer in (qd.Beta(), qd.Phase(3), qd.Nearest(), qd.Beta(1, 1.9, 14)):
        encoder = qd.QuantizedRFF(70, quantizer=quantizer)
        found[f"decoded {quantizer!r}"] = encoder.fit_transform(X)
    return found


@pytest.mark.slow
@pytest.mark.parametrize("lanes", [n for n in jit.WIDTHS if n != jit.LANES])
def test_codes_and_predictions_are_the_same_at_another_width(lanes, tmp_path):
    script = (
        "import sys, numpy; from tests.native.test_widths import jit, results;"
        "numpy.savez(sys.argv[1], lanes=jit.LANES, **results())"
    )
    environment = os.environ | {"QRFF_LANES": str(lanes)}
    command = [sys.executable, "-c", script, tmp_path / "other.npz"]
    subprocess.run(command, check=True, cwd=ROOT, env=environment)
    with np.load(tmp_path / "other.npz") as other:
        assert other["lanes"] == lanes
        assert [name for name, own in results().items() if (own != other[name]).any()] == []


@pytest.mark.parametrize(
    ("features", "lanes"),
    [("+avx,+avx2,+avx512f", 16), ("+avx,+avx2,-avx512f", 8), ("-avx,+sse2", 4), ("+neon", 4)],
)
def test_the_width_follows_the_processor(features, lanes, monkeypatch):
    monkeypatch.setattr("numba.config.CPU_FEATURES", features)
    assert jit.widest_lanes() == lanes


@pytest.mark.slow
def test_16_lanes_work_on_a_processor_without_avx512(tmp_path):
    script = (
        "import numpy as np, qrff_dask as qd;"
        "Z = qd.QuantizedRFF(64, quantizer=qd.Phase()).fit_transform(np.eye(4));"
        "assert np.allclose((Z**2).sum(axis=1), np.sinc(1 / 16) ** -2)"
    )
    settings = {"QRFF_LANES": "16", "NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    subprocess.run([sys.executable, "-c", script], check=True, cwd=ROOT, env=os.environ | settings)
