import shutil

import numpy as np
import pytest
import zarr

import qrff_dask as qd
from tests.manual import ROOT, blocks

FIXTURES = ROOT / "tests/fixtures/format-2"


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
    decoding, _, warping = blocks(ROOT / "docs/format.md", "python")
    names, store = {}, qd.open_codes(FIXTURES / "table.zarr")
    exec(decoding + warping, names)
    np.testing.assert_allclose(names["decode"](store.path), store.features(), atol=1e-6)
    X = qd.read(FIXTURES / "rows.csv", like=store).X.compute()
    turns = names["angles"](store.path, X)
    np.testing.assert_allclose(store.encoder.rff(X), np.cos(2 * np.pi * turns), atol=1e-4)
