"""A learned kernel in the plots, the displays and the statistics."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import qrff_dask as qd
from qrff_dask.display.dashboard import dashboard_html
from qrff_dask.display.text import stage_line
from qrff_dask.engine.events import Timeline

pytestmark = pytest.mark.slow


def draw(n, seed):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"town": rng.choice(list("abc"), n), "noise": rng.normal(size=n)})
    return frame.assign(size=rng.uniform(100, 200, n))


@pytest.fixture(scope="module")
def learned():
    frame, events = draw(3000, 0), []
    with qd.progress(events.append):
        encoder = qd.LearnedRFF(64).fit(frame, np.sin(frame["size"] / 8))
    return encoder, events


def test_the_plot_has_the_importances_and_the_warps_in_the_columns_own_units(learned):
    encoder = learned[0]
    ax = qd.plot(encoder)
    pyplot.close(ax.figure)
    assert ax.get_yticklabels()[0].get_text() == "size"
    assert [bar.get_width() for bar in ax.patches] == sorted(encoder.feature_importances_)[::-1]
    assert [warp.get_title() for warp in ax.figure.axes[1:]] == ["Warp of size", "Warp of noise"]
    assert ax.figure.axes[1].lines[0].get_xdata()[[0, -1]] == pytest.approx([100, 200], abs=2)
    with pytest.raises(qd.InputError, match="not fitted"):
        qd.plot(qd.LearnedRFF())


def test_learning_shows_its_steps_and_losses(learned):
    timeline = Timeline()
    for event in learned[1]:
        timeline = timeline.with_event(event)
    stage = next(stage for stage in timeline.stages if stage.stage == "learn")
    assert f"step {stage.done:,}, loss " in stage_line(stage)
    assert "Loss against step" in dashboard_html(timeline)


def test_the_joint_test_sees_what_predicts_the_target_and_the_columns_see_all(learned):
    encoder, a, b = learned[0], draw(1000, 1), draw(1000, 2)
    noisier, larger = b.assign(noise=b["noise"] + 0.4), b.assign(size=b["size"].clip(125))
    assert qd.mmd(a, larger, encoder=encoder) > 5 * qd.mmd(a, noisier, encoder=encoder)
    assert qd.mmd_test(a, noisier, encoder=encoder, by_column=True).column_pvalues["noise"] == 0.001
    assert 0 < qd.diagnose(a, encoder=encoder, sample_rows=50).rms_error < 0.05


def test_an_unfitted_one_is_refused_with_the_remedy():
    X = np.random.default_rng(0).normal(size=(50, 2))
    for call in (qd.diagnose, qd.Reference, lambda X, **given: qd.mmd_test(X, X, **given)):
        with pytest.raises(qd.InputError, match=r"LearnedRFF\(\)\.fit\(X, y\)"):
            call(X, encoder=qd.LearnedRFF())


def test_fixed_features_are_not_written_into_a_learned_store(learned, tmp_path):
    qd.write_codes(draw(50, 1), tmp_path / "codes", encoder=learned[0])
    with pytest.raises(qd.StoreError, match="its kernel is learned"):
        qd.write_codes(draw(50, 1), tmp_path / "codes", encoder=qd.QuantizedRFF(64))
