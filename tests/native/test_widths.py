"""Every vector width gives the same bits. The compiler splits or pads those the machine lacks."""

import os
import subprocess
import sys

import numpy as np
import pytest

import qrff_dask as qd
from qrff_dask.native import processor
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
@pytest.mark.parametrize("lanes", [n for n in processor.WIDTHS if n != processor.LANES])
def test_codes_and_predictions_are_the_same_at_another_width(lanes, tmp_path):
    script = (
        "import sys, numpy; from tests.native.test_widths import processor, results;"
        "numpy.savez(sys.argv[1], lanes=processor.LANES, **results())"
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
    assert processor.widest_lanes() == lanes
