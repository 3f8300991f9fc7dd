"""`--learn`, on a target that one column of many decides."""

import numpy as np
import pandas as pd
import pytest

import qrff_dask as qd

pytestmark = pytest.mark.slow


@pytest.fixture
def needle(qrff, rng):
    frame = pd.DataFrame(rng.normal(size=(2500, 12))).add_prefix("x")
    frame["y"] = np.digitize(np.sin(3 * frame.x7), [-0.5, 0.5])
    frame[:2000].to_csv("train.csv", index=False)
    frame[2000:].to_csv("test.csv", index=False)


def test_training_finds_the_column_and_says_so(qrff, needle):
    facts = qrff("train train.csv --target y --learn -o model")
    assert "--learn" not in qrff.notices
    assert (facts["kernel"], facts["quantizer"]) == ("learned", "Phase(bits=4)")
    assert next(iter(facts["importances"])) == "x7"
    assert facts["baseline"] < 0.5 < 0.9 < qrff("evaluate model test.csv")["accuracy"]
    assert qrff("info model")["importances"] == facts["importances"]
    assert "x7: 0." in qrff.text("info model")
    assert "x7: 0." in qd.load_model("model")._repr_html_()


def test_planning_and_encoding_take_the_task_and_the_codes(qrff, needle):
    flags = "train.csv --target y --learn --task regress --components 64 --bits 6"
    assert qrff(f"plan {flags}")["bytes_per_row"] == 24
    assert qrff(f"encode {flags} -o codes")["bytes_per_row"] == 24
    assert qd.open_codes("codes").encoder.task == "regress"
    assert qrff("train codes -o model")["task"] == "regress"
    assert "--learn" not in qrff.notices
    assert qrff("evaluate model test.csv")["r2"] > 0.8
    assert qrff("encode test.csv --like model -o more")["kernel"] == "learned"
    assert "--target" in qrff.refusal("encode train.csv --learn -o new")


def test_fixed_features_that_were_kept_are_not_called_learned(qrff, rng):
    pd.DataFrame(rng.normal(size=(100, 3)), columns=list("aby")).to_csv("few.csv", index=False)
    facts = qrff("encode few.csv --target y --learn --components 32 -o few")
    assert qd.open_codes("few").encoder.projection_ != "learned"
    assert facts["kernel"].startswith("fixed")


def test_a_map_is_learned_on_the_given_loss_also_through_a_store(qrff, rng, monkeypatch):
    """Four whole values look like classes, but the loss says that they are quantities."""
    monkeypatch.delattr("qrff_dask.losses.Huber.for_map")
    X = rng.normal(size=(3000, 2))
    rows = np.c_[X, np.digitize(np.sin(3 * X[:, 0]), [-0.5, 0, 0.5])]
    np.savetxt("rows.csv", rows, "%.4g", ",", header="a,b,y", comments="")

    def features(flags):
        qrff(f"train rows.csv --target y --learn --components 16 -o model {flags}")
        return qd.load_model("model").encoder_.transform(pd.DataFrame(X[:20], columns=["a", "b"]))

    huber = features("--loss huber")
    assert np.array_equal(features("--loss huber --store codes"), huber)
    assert not np.array_equal(features("--loss squared_error"), huber)


def test_a_column_that_gives_the_target_away_is_named(qrff, rng):
    y = rng.integers(2, size=60)
    status = np.where(y, "gone", "stayed")
    pd.DataFrame({"x": rng.normal(size=60), "status": status, "y": y}).to_csv("a.csv", index=False)
    qrff("train a.csv --target y --learn -o model")
    assert "'status' alone gives the target away" in qrff.notices
    assert "status: 1, x: 0\n" in qrff.text("info model")
