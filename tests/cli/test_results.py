"""What `predict` and `evaluate` give a person to use and to judge."""

import csv
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import zarr
from sklearn import metrics

import qrff_dask as qd

TRAIN = "train train.csv --target ring --components 64 --max-epochs 2 -o model"
SPELT = ["007", "1.50", "", "NA", "-3", " two, words ", 'a "b"\nc', "1e5", "é"]
FORMULAS = ["=1+1", "@x", "-A1", "+cmd"]


def cells(path):
    with Path(path).open(newline="", encoding="utf-8") as file:
        return list(csv.reader(file))


def test_kept_columns_are_copied_as_they_were_spelt(qrff, table, small_shards):
    qrff(TRAIN)
    notes = np.resize(SPELT + FORMULAS, 6000).tolist()
    rows = pd.concat([table] * 3).assign(id=[f"{i:05}" for i in range(6000)], **{"=a/b": notes})
    rows["a"] = rows.a.map("{:.3f}".format)
    rows.loc[::7, "ring"] = None
    rows[:2500].to_csv("first.csv", index=False)
    rows[2500:].to_csv("second.csv", index=False)
    predict = "predict model first.csv second.csv"
    qrff(f"{predict} -o plain.csv")
    for kind in ("csv", "parquet", "zarr"):
        qrff(f"{predict} -o out.{kind} --keep id --keep =a/b --keep 0 --keep id")

    header, *found = cells("out.csv")
    ids, texts, features, predictions = map(list, zip(*found, strict=True))
    assert header == ["id", "'=a/b", "a", "prediction"]
    assert (ids, features) == (rows.id.tolist(), rows.a.tolist())
    assert texts == [f"'{note}" if note in FORMULAS else note for note in notes]
    assert predictions == [row[0] for row in cells("plain.csv")[1:]]
    assert pd.read_parquet("out.parquet")["=a/b"].tolist() == notes
    assert zarr.open_group("out.zarr")["=a%2Fb"][:].tolist() == notes


def test_an_id_that_training_dropped_can_be_kept_but_not_a_clashing_name(qrff, table):
    table.assign(id=table.index + 1, prediction=0).to_csv("train.csv", index=False)
    qrff(f"{TRAIN} --drop id --drop prediction")
    qrff("predict model train.csv --keep id --keep ring --probabilities -o out.csv")
    found = pd.read_csv("out.csv")
    assert (found.id.tolist(), found.ring.tolist()) == (list(table.index + 1), list(table.ring))
    assert "clash" in qrff.refusal("predict model train.csv --keep prediction -o new.csv")


def test_a_classifier_is_shown_beside_its_baseline(qrff, table):
    table["ring"] = np.where(table.ring == "outer", "02", "1.0")
    table[:1500].to_csv("train.csv", index=False)
    table[1500:].to_csv("test.csv", index=False)
    qrff(TRAIN)
    qrff("predict model test.csv --probabilities -o out.csv")
    y, out = table.ring[1500:], pd.read_csv("out.csv", dtype={"prediction": str})
    found = qrff("evaluate model test.csv")
    assert found["baseline"] == y.value_counts().max() / 500
    assert found["roc_auc"] == pytest.approx(metrics.roc_auc_score(y == "02", out.probability_02))
    assert found["confusion"]["02"]["1.0"] == np.sum((y.values == "02") & (out.prediction == "1.0"))

    lines = qrff.text("evaluate model test.csv").splitlines()
    names = ["rows", "accuracy", "baseline", "balanced accuracy", "log loss", "roc auc"]
    assert [line.rpartition(" ")[0].strip() for line in lines[:-3]] == names
    assert lines[-1].split() == ["02", *map(str, found["confusion"]["02"].values())]


def test_a_regressor_is_shown_beside_its_baseline(qrff, table):
    table.assign(ring=table.a**2).to_csv("train.csv", index=False)
    qrff(TRAIN)
    found = qrff("evaluate model train.csv")
    assert found["mae"] < found["rmse"] < found["baseline"] == pytest.approx(np.std(table.a**2))


def test_a_marker_and_a_sheet_are_remembered(qrff, table):
    with pd.ExcelWriter("book.xlsx") as book:
        pd.DataFrame({"about": ["rings"]}).to_excel(book, sheet_name="cover", index=False)
        rows = table[:300].assign(ring=table.ring.replace({"inner": "NA", "middle": "Unknown"}))
        rows.to_excel(book, sheet_name="rows", index=False)
    train = TRAIN.replace("train.csv", "book.xlsx")
    assert qrff(f"{train} --sheet rows --missing Unknown")["classes"] == ["NA", "outer"]
    assert qrff("evaluate model book.xlsx --sheet rows")["rows"] == sum(rows.ring != "Unknown")


@pytest.mark.parametrize("predict_from", ["exact", "codes"])
@pytest.mark.parametrize("targets", [(), (1,), (2,)])
def test_the_command_predicts_as_the_saved_model_does(targets, predict_from, qrff, rng):
    X, y = rng.normal(size=(50, 3)), rng.normal(size=(50, *targets))
    model = qd.KernelRidge(encoder=qd.QuantizedRFF(32), predict_from=predict_from).fit(X, y)
    model.save("model")
    np.save("X.npy", X)
    qrff("predict model X.npy -o out.parquet")
    found = pd.read_parquet("out.parquet")
    names = [f"prediction_{i}" for i in range(*targets)] if targets else ["prediction"]
    assert list(found) == names
    assert np.array_equal(found, model.predict(X).reshape(50, -1))
