from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import zarr

import qrff_dask as qd

TRAIN = "train train.csv --target ring --components 256 -o model"


@pytest.mark.parametrize("solver", ["sgd", "ridge"])
def test_from_a_file_through_a_store_to_predictions(solver, qrff, table):
    assert qrff("encode train.csv --target -1 --components 256 -o codes")["bytes_per_row"] == 128
    assert qrff(f"train codes -o model --solver {solver}")["task"] == "classify"
    assert "Task: classify" in qrff.notices
    scores = qrff("evaluate model test.csv")
    assert scores["rows"] == 500
    assert scores["accuracy"] > 0.8
    table[1500:][list("dcba")].to_csv("unlabelled.csv", index=False)
    qrff("predict model unlabelled.csv -o out.csv")
    right = pd.read_csv("out.csv").prediction.to_numpy() == table.ring[1500:]
    assert right.mean() == pytest.approx(scores["accuracy"])
    qrff("encode test.csv --like model -o test-codes")
    assert qrff("evaluate model test-codes")["accuracy"] > 0.75
    assert qrff("info model")["classes"] == ["inner", "middle", "outer"]


def test_every_output_format_holds_the_same(qrff, table):
    qrff(TRAIN)
    for kind in ("csv", "parquet", "zarr", "zarr"):
        qrff(f"predict model test.csv -o out.{kind} --probabilities")
    model, found = qd.load_model("model"), pd.read_csv("out.csv")
    expected = model.predict_proba(qd.read("test.csv", like=model)).compute()
    np.testing.assert_allclose(found.filter(like="probability_"), expected)
    pd.testing.assert_frame_equal(pd.read_parquet("out.parquet"), found)
    for name, array in zarr.open_group("out.zarr").arrays():
        assert array[:].tolist() == pytest.approx(found[name].tolist())


def test_regression_with_deviations_and_rows_without_a_target(qrff, table):
    table["ring"] = np.where(table.index % 100, np.sin(table.a), np.nan)
    table.to_csv("all.csv", index=False)
    facts = qrff("train all.csv --target ring --components 256 --solver ridge -o model")
    assert (facts["task"], facts["rows"]) == ("regress", 1980)
    scores = qrff("evaluate model all.csv")
    assert qrff("predict model all.csv -o out.csv --deviations")["rows"] == 2000
    found = pd.read_csv("out.csv")
    assert np.nanmean((found.prediction - table.ring) ** 2) ** 0.5 == pytest.approx(scores["rmse"])
    assert scores["r2"] > 0.97
    assert found.deviation.between(0.01, 0.5).all()


@pytest.mark.parametrize("name", ["X.npy", "X.zarr"])
def test_arrays_with_targets_of_their_own(name, qrff, data):
    X, y = data[0], data[0][:, 0] * data[0][:, 1] > 0
    (np.save if name.endswith("npy") else zarr.save_array)(name, X)
    np.save("y.npy", y.astype(int))
    qrff(f"train {name} --targets y.npy --components 256 -o model")
    assert qrff(f"evaluate model {name} --targets y.npy")["accuracy"] > 0.9
    assert "no targets" in qrff.refusal(f"evaluate model {name}")


def test_a_model_from_python_reads_a_plain_file(qrff, data):
    model = qd.KernelRidgeClassifier(encoder=qd.QuantizedRFF(128)).fit(*data)
    model.save("model")
    pd.DataFrame(data[0]).assign(y=data[1]).to_csv("rows.csv", index=False, header=False)
    assert qrff("evaluate model rows.csv --target -1")["accuracy"] == model.score(*data)
    qrff("predict model rows.csv --target -1 -o out.csv")
    assert pd.read_csv("out.csv").prediction.tolist() == model.predict(data[0]).tolist()


def test_labels_are_spelt_as_in_training_and_stay_text(qrff, table):
    for names, written in [
        (["01", "+2", "3.0"], {"01", "+2", "3.0"}),
        (["=1+1", "@x", "\x1b[31m"], {"'=1+1", "'@x", "\x1b[31m"}),
    ]:
        labels = dict(zip(("inner", "middle", "outer"), names, strict=True))
        table.assign(ring=table.ring.map(labels)).to_csv("train.csv", index=False)
        assert "\x1b" not in qrff.text(TRAIN) + qrff.notices
        qrff("predict model test.csv -o out.csv")
        assert set(pd.read_csv("out.csv", dtype=str).prediction) == written


def test_unseen_labels_are_reported(qrff, table):
    qrff(TRAIN)
    table.replace("inner", "core").to_csv("new.csv", index=False)
    assert qrff("evaluate model new.csv")["unseen_label_rows"] == (table.ring == "inner").sum()
    assert "never saw" in qrff.notices


def test_large_codes_go_through_a_store_that_is_removed(qrff, table, monkeypatch):
    monkeypatch.setattr("qrff_dask.cli.models._MAX_CODE_BYTES_IN_MEMORY", 0)
    qrff(TRAIN)
    assert "model.codes" in qrff.notices
    assert not Path("model.codes").exists()
    qrff(f"{TRAIN} --store kept --checkpoint saved --balanced --max-epochs 3")
    assert len(qd.open_codes("kept")) == 1500


@pytest.mark.slow
def test_tuning(qrff, table):
    best = qrff("tune train.csv --target ring --bytes-per-row 32")["best"]
    assert best["bytes_per_row"] <= 32
    facts = qrff("train train.csv --target ring --tune --bytes-per-row 32 -o model")
    assert (facts["gamma"], facts["components"]) == (best["gamma"], best["components"])
    assert "quantizer" in qrff.notices


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("train train.csv -o new", "--target"),
        ("train nowhere.csv --target ring -o new", "nowhere.csv"),
        ("train train.csv --target rink -o new", "rink"),
        ("train train.csv --target ring -o train.csv", "left alone"),
        ("train train.csv --target ring -o new --task regress", "numbers"),
        ("train train.csv --target ring -o new --solver ridge --loss hinge", "does not apply"),
        ("train train.csv --target ring -o new --solver ridge --components 500000", "--solver sgd"),
        ("train train.csv --target ring -o new --memory-limit 1GB", "--workers"),
        ("train train.csv --target ring -o new --workers 1 --memory-limit lots", "memory-limit"),
        ("predict model test.csv -o test.csv", "also an input"),
        ("predict model test.csv -o new.xlsx", ".parquet"),
        ("predict model test.csv -o new.csv --deviations", "--solver ridge"),
        ("mmd model test.csv", "holds no rows"),
        ("evaluate test.csv model", "not a model"),
    ],
)
def test_a_mistake_gives_one_message_and_changes_nothing(line, message, qrff, table):
    if " model" in line:
        qrff(f"{TRAIN} --max-epochs 1")
    before = sorted(Path().iterdir())
    assert message in qrff.refusal(line).splitlines()[-1]
    assert sorted(Path().iterdir()) == before


@pytest.mark.parametrize("task", ["classify", "regress"])
def test_training_ends_with_a_held_out_score_its_baseline_and_a_suggestion(task, qrff, table):
    if task == "regress":
        table["ring"] = np.sin(table.a) + np.random.default_rng(1).normal(0, 0.3, len(table))
    table[:1500].to_csv("train.csv", index=False)
    table[1500:].to_csv("test.csv", index=False)
    *_, score, baseline = (line.rsplit(None, 1) for line in qrff.text(TRAIN).splitlines())
    assert "--learn" in qrff.notices.splitlines()[-1]
    metric = "accuracy" if task == "classify" else "rmse"
    assert (score[0], baseline[0]) == (f"held out {metric}", "baseline")
    later = qrff("evaluate model test.csv")
    assert float(score[1]) == pytest.approx(later[metric], abs=0.08)
    assert float(baseline[1]) == pytest.approx(later["baseline"], abs=0.08)


def test_a_held_out_score_says_when_classes_are_weighted(qrff, table):
    facts = qrff(f"{TRAIN} --balanced")
    assert "held_out_accuracy" not in facts
    assert facts["held_out_weighted_accuracy"] > facts["baseline"]
