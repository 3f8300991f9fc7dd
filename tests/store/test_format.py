import json
import shutil

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import xarray
import xxhash
import zarr

import qrff_dask as qd
from tests.manual import ROOT, blocks

FIXTURES = ROOT / "tests/fixtures/format-1"


@pytest.mark.parametrize(
    "quantizer",
    [
        qd.Beta(),
        qd.Beta(3, 1.5, 9),
        qd.Beta(1, (1 + 5**0.5) / 2, 8),
        qd.SigmaDelta(1, 2, 15),
        qd.LloydMax(3),
        qd.Phase(5),
        qd.Unquantized(),
    ],
)
def test_the_format_page_is_enough_to_decode_a_store(quantizer, data, tmp_path, small_shards):
    source, names = blocks(ROOT / "docs/format.md", "python")[0], {}
    assert "qrff" not in source
    exec(source, names)
    X = data[0]
    encoder = qd.QuantizedRFF(30, quantizer=quantizer)
    store = qd.write_codes(X[:1234], tmp_path / "s", encoder=encoder).append(X[1234:])
    np.testing.assert_allclose(names["decode"](store.path), encoder.transform(X), atol=1e-6)


def test_shards_written_in_several_parts(rng, tmp_path):
    X = rng.normal(size=(7000, 3))
    store = qd.write_codes(X[:2500], tmp_path / "s").append(X[2500:])
    assert store.verify()
    assert np.array_equal(zarr.open_group(store.path)["codes"][:], store.encoder.encode(X))


def test_the_hadamard_projection_is_as_the_page_says(rng, tmp_path):
    X = rng.normal(size=(5, 70))
    store = qd.write_codes(X, tmp_path / "s", encoder=qd.QuantizedRFF(650, projection="hadamard"))
    saved = {name: array[:] for name, array in zarr.open_group(store.path)["encoder"].arrays()}
    S, H = saved["signs"], scipy.linalg.hadamard(128)
    u = np.pad((X - saved["center"]) * saved["scale"], ((0, 0), (0, 58)))
    runs = [(((u * S[0]) @ H * S[r]) @ H * S[r + 1]) @ H for r in range(1, len(S), 2)]
    turns = np.hstack(runs)[:, :1300] * saved["radii"] + saved["phases"]
    np.testing.assert_allclose(store.encoder.rff(X), np.cos(2 * np.pi * turns), atol=2e-5)


def test_the_digests_are_as_the_page_says():
    path, digest = FIXTURES / "appended.zarr", xxhash.xxh3_64_hexdigest
    group = zarr.open_group(path, mode="r")
    root = dict(group.attrs)
    checksum, run = root.pop("checksum"), root["runs"][0]
    assert checksum == digest(json.dumps(root, sort_keys=True, separators=(",", ":")).encode())
    receipt = (path / f"ledger/receipts/{run['name']}/0.json").read_bytes()
    assert run["seals"][:16] == digest(receipt)
    assert json.loads(receipt)["codes"][:16] == digest(group["codes"][: root["chunk_rows"]])
    assert xarray.open_zarr(path, consolidated=False).targets.shape == (60, 2)


def test_format_1_still_opens_and_means_the_same(tmp_path):
    expected = np.load(FIXTURES / "expected.npz")
    X, table = (
        expected["X"],
        qd.read(FIXTURES / "rows.csv", like=qd.open_codes(FIXTURES / "table.zarr")),
    )
    for name, rows in (("table", table), ("appended", X)):
        store = qd.open_codes(FIXTURES / f"{name}.zarr")
        assert store.verify()
        np.testing.assert_array_equal(store.features().compute(), expected[name])
        assert np.mean(np.asarray(store.encoder.transform(rows)) == expected[name]) > 0.99
    np.testing.assert_array_equal(store.targets().compute(), X[:, :2])

    classifier, ridge, reference = (
        qd.load_model(FIXTURES / f"{name}.zarr") for name in ("classifier", "ridge", "reference")
    )
    np.testing.assert_allclose(
        classifier.predict_proba(table), expected["probabilities"], atol=1e-4
    )
    labels = qd.open_codes(FIXTURES / "table.zarr").targets().compute()
    assert labels.tolist() == pd.read_csv(FIXTURES / "rows.csv").sold.tolist()
    np.testing.assert_allclose(ridge.predict(X, return_std=True), expected["ridge"], atol=1e-4)
    assert qd.mmd(reference, X + 1) == pytest.approx(expected["mmd"], rel=0.01)

    grown = qd.open_codes(shutil.copytree(store.path, tmp_path / "copy")).append(X, X[:, :2])
    assert grown.verify()
    assert ridge.predict(grown).compute().shape == (120, 2)
