import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import zarr

import qrff_dask as qd

ENCODE = "encode train.csv --target ring --components 64 -o codes"


@pytest.mark.slow
def test_the_demo(tmp_path):
    command = [sys.executable, "-m", "qrff_dask", "demo", "-o", "out", "--json"]
    facts = json.loads(subprocess.check_output(command, cwd=tmp_path))
    assert facts["accuracy"] > 0.97
    assert facts["float32_bytes"] == 8 * facts["codes_bytes"]
    assert facts["pvalue_shifted_rows"] < 0.01 < facts["pvalue_test_rows"]
    assert qd.open_codes(facts["store"]).verify()


def test_the_plan_is_what_encoding_does(qrff, table, small_shards):
    flags = "train.csv --target ring --components 100 --quantizer sigma-delta --order 2 --block 15"
    plan = qrff(f"plan {flags}")
    assert not Path("codes").exists()
    facts = qrff(f"encode {flags} -o codes")
    assert plan["bytes_per_row"] == facts["bytes_per_row"] == 88
    assert (plan["rows"], plan["tasks"]) == (facts["rows"], facts["shards"])
    assert plan["store_bytes"] == facts["codes_bytes"]
    assert "larger than narrow" in qrff.text(f"plan {flags}")


def test_damage_is_listed_and_repaired(qrff, table, small_shards):
    qrff(ENCODE)
    Path("codes/codes/c/0/0").unlink()
    Path("codes/targets/c/1").write_bytes(b"")
    assert len(qrff("verify codes", code=1)["problems"]) == 2
    assert "Shard" in qrff.refusal("train codes -o model")
    qrff(ENCODE)
    assert "no damage" in qrff.text("verify codes")


def test_append_and_overwrite(qrff, table):
    qrff(ENCODE)
    assert qrff("encode test.csv --append -o codes")["rows"] == 2000
    assert qd.open_codes("codes").targets().compute().tolist() == table.ring.tolist()
    assert "--overwrite" in qrff.refusal(f"{ENCODE} --bits 3")
    assert qrff(f"{ENCODE} --bits 3 --overwrite")["bytes_per_row"] == 48
    assert "does not apply" in qrff.refusal(f"{ENCODE} --quantizer phase --block 4")
    assert "does not apply" in qrff.refusal("train codes -o model --components 8")


def test_info_shows_how_far_an_unfinished_store_has_come(qrff, data, small_shards):
    X, encoder = data[0].copy(), qd.QuantizedRFF(128).fit(data[0])
    X[-1] = np.nan
    with pytest.raises(qd.InputError, match="NaN"):
        qd.write_codes(X, "codes", encoder=encoder)
    facts = qrff("info codes")
    assert not facts["complete"]
    assert facts["pending_rows_written"] < facts["pending_rows"] == 2000
    assert "unfinished" in qrff.refusal("verify codes")


def test_mmd_of_files_and_stores(qrff, table):
    table[1500:].assign(c=table.c + 0.5).to_csv("moved.csv", index=False)
    qrff(ENCODE)
    qd.Reference(qd.open_codes("codes")).save("reference")
    for first in ("train.csv", "codes", "reference"):
        same, moved = (qrff(f"mmd {first} {second}") for second in ("test.csv", "moved.csv"))
        assert moved["pvalue"] < 0.01 < same["pvalue"]
        assert (same["rows_a"], same["rows_b"]) == (1500, 500)
    assert qrff("mmd train.csv moved.csv --bandwidth 0.5 --bandwidth 2")["different"]
    qrff("encode test.csv --target ring --components 64 -o other")
    assert "different encoder" in qrff.refusal("mmd codes other")


def test_gram(qrff, table, monkeypatch, small_shards):
    qrff(ENCODE)
    qrff("gram codes -o K.zarr")
    Z = qd.open_codes("codes").features().compute()
    np.testing.assert_allclose(zarr.open_array("K.zarr")[:], Z @ Z.T, atol=1e-5)
    assert "not an earlier result" in qrff.refusal("gram codes -o codes")
    monkeypatch.setattr("shutil.disk_usage", lambda path: type("Usage", (), {"free": 10**6}))
    assert "would take 9 MB" in qrff.refusal("gram codes -o L.zarr")


@pytest.mark.slow
def test_s3_and_a_scheduler(qrff, table, s3, cluster):
    import s3fs

    url, options = s3
    s3fs.S3FileSystem(**options).put_file("train.csv", f"{url}/train.csv")
    flags = f"--scheduler {cluster.scheduler.address}"
    for key, value in options.items():
        flags += (
            f" --storage-option '{key}={value if isinstance(value, str) else json.dumps(value)}'"
        )
    qrff(f"encode {url}/train.csv --target ring --components 128 -o {url}/codes {flags}")
    qrff(f"train {url}/codes --solver ridge -o {url}/model {flags}")
    for name in ("out.csv", "out.zarr"):
        assert qrff(f"predict {url}/model test.csv -o {url}/{name} {flags}")["rows"] == 500
    assert len(zarr.open_group(f"{url}/out.zarr", storage_options=options)["prediction"][:]) == 500
    assert qrff(f"evaluate {url}/model test.csv {flags}")["accuracy"] > 0.8
