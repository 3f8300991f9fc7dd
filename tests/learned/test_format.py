import shutil

import numpy as np
import pandas as pd
import pytest
import zarr

import qrff_dask as qd
from tests.manual import ROOT, blocks

FIXTURES, FORMAT_3 = ROOT / "tests/fixtures/format-2", ROOT / "tests/fixtures/format-3"


def test_format_2_still_opens_and_means_the_same(tmp_path):
    expected = np.load(FIXTURES / "expected.npz")
    classifier, regressor = (
        qd.load_model(FIXTURES / f"{n}.zarr") for n in ("classifier", "regressor")
    )
    table = qd.read(FIXTURES / "rows.csv", like=classifier)
    for name, rows in (("few", expected["X"]), ("table", table)):
        store = qd.open_codes(FIXTURES / f"{name}.zarr")
        assert store.verify()
        np.testing.assert_array_equal(store.features().compute(), expected[name])
        assert np.mean(np.asarray(store.encoder.transform(rows)) == expected[name]) > 0.99
    np.testing.assert_array_equal(store.encoder.feature_importances_, expected["importances"])
    np.testing.assert_allclose(
        classifier.predict_proba(table), expected["probabilities"], atol=1e-4
    )
    np.testing.assert_allclose(regressor.predict(expected["X"]), expected["regressor"], atol=1e-4)

    grown = qd.open_codes(shutil.copytree(store.path, tmp_path / "copy")).append(table)
    assert grown.verify()
    assert classifier.score(grown) > 0.9


@pytest.mark.parametrize(("encoder", "version"), [(qd.QuantizedRFF(8), 1), (qd.LearnedRFF(8), 2)])
def test_only_learned_maps_are_written_as_format_2(encoder, version, data, tmp_path):
    store = qd.write_codes(data[0][:99], tmp_path / "s", y=data[1][:99], encoder=encoder)
    qd.KernelRidgeClassifier().fit(store).save(tmp_path / "m")
    qd.Reference(store).save(tmp_path / "r")
    assert {zarr.open_group(tmp_path / n).attrs["format_version"] for n in "smr"} == {version}


def test_the_format_page_is_enough_to_decode_and_to_warp():
    decoding, _, warping, _ = blocks(ROOT / "docs/format.md", "python")
    names, store = {}, qd.open_codes(FIXTURES / "table.zarr")
    exec(decoding + warping, names)
    np.testing.assert_allclose(names["decode"](store.path), store.features(), atol=1e-6)
    X = qd.read(FIXTURES / "rows.csv", like=store).X.compute()
    turns = names["angles"](store.path, X)
    np.testing.assert_allclose(store.encoder.rff(X), np.cos(2 * np.pi * turns), atol=1e-4)


def format_3_rows():
    return pd.read_csv(FORMAT_3 / "rows.csv", parse_dates=["when"])


@pytest.mark.filterwarnings("ignore:.*training never saw")
def test_format_3_still_opens_and_means_the_same(tmp_path):
    expected, rows = np.load(FORMAT_3 / "expected.npz"), format_3_rows()
    model, store = qd.load_model(FORMAT_3 / "model.zarr"), qd.open_codes(FORMAT_3 / "store.zarr")
    assert store.verify()
    np.testing.assert_allclose(model.predict(rows), expected["predictions"], atol=1e-4)
    assert np.mean(store.features().compute() == model.encoder_.transform(rows)) > 0.99
    grown = qd.open_codes(shutil.copytree(store.path, tmp_path / "copy")).append(rows)
    assert grown.verify()
    assert model.score(grown) > 0.7


def test_the_format_page_is_enough_to_predict():
    names, path, rows = {}, FORMAT_3 / "model.zarr", format_3_rows()
    decoding, _, warping, predicting = blocks(ROOT / "docs/format.md", "python")
    exec(decoding + warping + predicting, names)
    saved = names["read_group"](path, "encoder")
    assert {"gap_values", "times"} < set(saved)
    assert len(saved["level_pairs"])
    assert saved["level_values"].shape[1] == 2

    def typed(column):
        cells = rows[column["name"]]
        if column["kind"] == "category":
            codes = {text: code for code, text in enumerate(column["categories"])}
            return [np.nan if pd.isna(text) else codes.get(text, -1) for text in cells]
        if column["kind"] == "wide_category":
            return [fnv_1a(text) >> 12 for text in cells]
        return cells.to_numpy("datetime64[s]").astype(int) if column["kind"] == "date" else cells

    columns = saved["schema"]["columns"] + saved["schema"]["wide_columns"]
    X = np.array(list(map(typed, columns)), float).T
    expected = np.load(FORMAT_3 / "expected.npz")["predictions"]
    np.testing.assert_allclose(names["outputs"](path, X)[:, 0], expected, atol=1e-3)

    steps = np.rint(16 * names["angles"](path, X)).astype(int) % 16
    codes = zarr.open_group(FORMAT_3 / "store.zarr", mode="r")["codes"][:]
    assert np.mean(codes == steps[:, 0::2] + 16 * steps[:, 1::2]) > 0.999


def fnv_1a(text):
    state = 0xCBF29CE484222325
    for byte in text.encode():
        state = (state ^ byte) * 0x100000001B3 % 2**64
    return state
