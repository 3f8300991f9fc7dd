import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import qrff_dask as qd
from qrff_dask.data.digests import digest
from tests.conftest import files_of


def flip(path, at):
    data = bytearray(path.read_bytes())
    data[at] ^= 1
    path.write_bytes(data)


def swap(a, b):
    first, second = a.read_bytes(), b.read_bytes()
    a.write_bytes(second), b.write_bytes(first)


def receipt(root, shard):
    return next(root.glob(f"ledger/receipts/*/{shard}.json"))


DAMAGE = {
    "missing": lambda root: (root / "codes/c/1/0").unlink(),
    "empty": lambda root: (root / "codes/c/1/0").write_bytes(b""),
    "truncated": lambda root: (root / "codes/c/1/0").write_bytes(
        (root / "codes/c/1/0").read_bytes()[:-1]
    ),
    "changed": lambda root: flip(root / "codes/c/1/0", 20_000),
    "changed index": lambda root: flip(root / "codes/c/1/0", -9),
    "swapped": lambda root: swap(root / "codes/c/1/0", root / "codes/c/2/0"),
    "swapped with receipts": lambda root: (
        DAMAGE["swapped"](root),
        swap(receipt(root, 1), receipt(root, 2)),
    ),
    "no receipt": lambda root: receipt(root, 1).unlink(),
    "torn receipt": lambda root: receipt(root, 1).write_bytes(b'{"run'),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_every_reader_names_the_shard_and_a_rerun_repairs_it(damage, store, data):
    root, model, sound = (
        Path(store.path),
        qd.KernelRidgeClassifier().fit(store),
        files_of(store.path),
    )
    DAMAGE[damage](root)
    for read in [
        lambda: store.features().compute(),
        lambda: qd.KernelSGDClassifier().fit(store),
        lambda: qd.KernelRidgeClassifier().fit(store),
        lambda: model.predict(store).compute(),
        lambda: qd.gram(store).compute(),
        lambda: qd.feature_gram(store),
        lambda: qd.mmd_test(store, data[0]),
    ]:
        with pytest.raises(qd.StoreError, match=r"Shard [12] of .*codes/c/[12]/0"):
            read()
    assert len(store.verify().problems) == 1 + damage.startswith("swapped")
    qd.write_codes(data[0], root, encoder=qd.QuantizedRFF(128), y=data[1])
    assert files_of(root) == sound


def test_verify_lists_all_the_damage_and_a_rerun_repairs_it(store, data):
    root, sound = Path(store.path), files_of(store.path)
    flip(root / "targets/c/0", 5)
    flip(root / "codes/c/3/0", 500 * 64)  # In the padding after the last row.
    flip(root / "encoder/phases/c/0", 0)
    (root / "codes/zarr.json").unlink()
    problems = store.verify().problems
    for text, key in zip(
        problems, ["phases", "codes/zarr.json", "targets/c/0", "codes/c/3/0"], strict=True
    ):
        assert key in text
    with pytest.raises(qd.StoreError, match="phases"):
        qd.open_codes(root)
    qd.write_codes(data[0], root, encoder=qd.QuantizedRFF(128), y=data[1])
    assert files_of(root) == sound


def test_a_shard_and_receipt_of_a_twin_store_are_noticed(store, data, tmp_path):
    twin = qd.write_codes(-data[0], tmp_path / "twin", encoder=store.encoder, y=data[1])
    shutil.copy(Path(twin.path, "codes/c/1/0"), Path(store.path, "codes/c/1/0"))
    shutil.copy(receipt(Path(twin.path), 1), receipt(Path(store.path), 1))
    with pytest.raises(qd.StoreError, match="Shard 1"):
        store.features().compute()


def edit_root(path, change, reseal=True):
    document = json.loads(Path(path, "zarr.json").read_text())
    attributes = document["attributes"]
    checksum = attributes.pop("checksum")
    change(attributes)
    attributes["checksum"] = digest(attributes) if reseal else checksum
    Path(path, "zarr.json").write_text(json.dumps(document))


@pytest.mark.parametrize(
    ("change", "reseal", "message"),
    [
        (lambda a: a.update(format_version=99), False, "version 99, newer.*Upgrade"),
        (lambda a: a["targets"]["labels"].reverse(), False, "checksum"),
        (lambda a: a["runs"][0].update(stop=10**15), True, "does not follow"),
        (lambda a: a.update(bytes_per_row=10**12), True, "bytes_per_row"),
        (lambda a: a["targets"].update(dtype="object"), True, "not a type of number"),
        (lambda a: a["encoder"]["arrays"]["center"].update(shape=[10**13]), True, "bytes long"),
        (lambda a: a["encoder"]["values"].update(n_components=256), True, "phases should be"),
        (lambda a: a.pop("runs"), True, "damaged"),
    ],
)
def test_metadata_is_checked_before_it_is_used(change, reseal, message, store):
    edit_root(store.path, change, reseal)
    with pytest.raises(qd.StoreError, match=message):
        qd.open_codes(store.path)


def test_a_save_that_fails_leaves_the_old_model(store, data, tmp_path, monkeypatch):
    old, new = (qd.KernelRidgeClassifier(alpha).fit(store) for alpha in (1, 100))
    old.save(tmp_path / "m")
    with monkeypatch.context() as patch:
        patch.setattr("qrff_dask.store.models.write_root", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            new.save(tmp_path / "m")
    assert np.array_equal(qd.load_model(tmp_path / "m").coef_, old.coef_)
    new.save(tmp_path / "m")
    assert np.array_equal(qd.load_model(tmp_path / "m").coef_, new.coef_)
    assert len(list((tmp_path / "m").glob("fit-*"))) == 1


def test_wrong_models_are_refused(store, tmp_path):
    model = qd.KernelRidgeClassifier().fit(store)
    with pytest.raises(qd.StoreError, match="left alone"):
        model.save(store.path)
    with pytest.raises(qd.StoreError, match="is a code store, not a model"):
        qd.load_model(store.path)
    model.save(tmp_path / "m")
    edit_root(tmp_path / "m", lambda a: a.update({"class": "write_codes"}))
    with pytest.raises(qd.StoreError, match="not a model that this release loads"):
        qd.load_model(tmp_path / "m")
    flip(next((tmp_path / "m").glob("fit-*/coef/c/0/0")), 3)
    with pytest.raises(qd.StoreError, match=r"coef.*changed"):
        qd.load_model(tmp_path / "m")
