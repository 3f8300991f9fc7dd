import io
import re
import sys

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

import qrff_dask as qd


def drawn(thing):
    ax = Figure().subplots()
    assert qd.plot(thing, ax=ax) is ax
    ax.figure.savefig(io.BytesIO())
    return ax


def test_kernel_error(data):
    found = qd.diagnose(data[0], encoder=qd.QuantizedRFF(64), sample_rows=30)
    errors = drawn(found).collections[0].get_offsets()[:, 1]
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(found.rms_error)


@pytest.mark.slow
def test_accuracy_against_bits(data):
    found = qd.tune(*data, bytes_per_row=16, sample_rows=100, solver="ridge")
    ax = drawn(found)
    assert ax.get_ylabel() == "held-out accuracy"
    assert list(ax.lines[-1].get_ydata()) == [found.score]
    assert {1, 2, 4} <= {line.get_xdata()[0] for line in ax.lines}


def test_learning_curve(store):
    model = qd.KernelSGDClassifier(max_epochs=5).fit(store)
    training, held_out = drawn(model).lines
    assert list(training.get_ydata()) == [entry["training_loss"] for entry in model.history_]
    assert held_out.get_ydata()[0] == model.history_[0]["held_out_loss"]


@pytest.mark.parametrize("count", [1, 99])
def test_null_distribution(store, count):
    result = qd.mmd_test(store[:100], store[100:200], n_permutations=count)
    ax = drawn(result)
    assert sum(bar.get_height() for bar in ax.patches) == count
    assert ax.lines[-1].get_xdata()[0] == result.statistic


def test_refusals(data, monkeypatch):
    for thing in (qd.KernelSGDClassifier(), qd.KernelRidge(), [1]):
        with pytest.raises(qd.InputError, match="plot takes"):
            qd.plot(thing)
    found = qd.diagnose(data[0], encoder=qd.QuantizedRFF(16), sample_rows=2)
    with pytest.raises(qd.InputError, match="one matplotlib Axes"):
        qd.plot(found, ax=Figure())
    monkeypatch.setitem(sys.modules, "matplotlib.axes", None)
    with pytest.raises(qd.InputError, match=r"qrff_dask\[plots\]"):
        qd.plot(found)


def test_both_distributions_of_the_changed_columns(rng):
    a, b = (np.c_[rng.normal(size=(600, 2)), rng.integers(0, 3, 600)] for _ in "ab")
    b[:, 1] += 1
    b[:100, 1], b[:150, 2] = np.nan, 2
    result = qd.mmd_test(a, b, by_column=True)
    ax = drawn(result)
    assert re.fullmatch(r"column 1, size 0\.\d\d, p = 0.001", ax.get_title())
    assert [label.get_text() for label in ax.get_legend().texts][1] == "b, 16.7% missing"
    for line, cells in zip(ax.lines, (a[:, 1], b[100:, 1]), strict=True):
        grid, shares = line.get_data()
        counts = np.histogram(cells, [-np.inf, *grid[1:-1], np.inf])[0]
        assert np.cumsum(shares[:-1]) == pytest.approx(np.cumsum(counts) / 600, abs=0.012)
    figure = qd.plot(result).figure
    pyplot.close(figure)
    _, bars = figure.axes
    assert [label.get_text() for label in bars.get_yticklabels()] == ["0", "1", "2"]
    assert bars.patches[-1].get_width() == pytest.approx(np.mean(b[:, 2] == 2))
