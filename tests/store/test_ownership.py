"""Paths are literal, only the format's own keys are removed, and removals are confirmed."""

import errno
import os
import shutil
import subprocess
from contextlib import contextmanager

import numpy as np
import pytest
import zarr

import qrff_dask as qd
from qrff_dask.store import export
from qrff_dask.store.location import Local, locate
from qrff_dask.store.write.replacing import remove_store

X = np.random.default_rng(0).normal(size=(40, 3))
Y = X[:, 0]


def write_result(url, options, value):
    with export.replacing_zarr(url, options) as store:
        group = zarr.create_group(store, attributes=export.RESULT_ATTRIBUTES)
        group.create_array(f"is{value}", data=np.full(5, value), dimension_names=["row"])


def test_patterns_in_a_path_are_just_characters(folder):
    name = "run[1]*?::x"
    neighbour = "run1ab::x"  # What the pattern would match.
    for path in (neighbour, name):
        folder.write(f"{path}/codes", X, Y)
    before = folder.files(neighbour)
    store = folder.write(f"{name}/codes", X[:9], overwrite=True)
    assert np.array_equal(store.features().compute(), store.encoder.transform(X[:9]))
    with export.replacing_file(f"{folder.url}/{name}/out.csv", folder.options) as file:
        file.write(b"new")
    remove_store(folder.at(f"{name}/codes"))
    assert folder.files(name) == {"out.csv": b"new"}
    assert folder.files(neighbour) == before


FOREIGN = ["input.npy", "model/zarr.json", "codes/notes.txt", "codes/c/0.bak", "ledger/mine"]


def test_an_overwrite_and_a_discard_keep_foreign_files(folder):
    folder.write("s", X, np.c_[Y, Y])
    folder.at("s").put_files({key: [b"mine"] for key in FOREIGN})
    folder.write("s", -X, Y, overwrite=True)
    folder.write("fresh", -X, Y)
    foreign = dict.fromkeys(FOREIGN, b"mine")
    assert folder.files("s") == folder.files("fresh") | foreign
    remove_store(folder.at("s"))
    assert folder.files("s") == foreign
    assert folder.location.names() == ["fresh", "s"]


def test_an_array_called_targets_is_not_a_targetless_stores_own(tmp_path):
    qd.write_codes(X, tmp_path, encoder=qd.QuantizedRFF(8))
    zarr.create_array(tmp_path / "targets", data=Y)
    qd.write_codes(-X, tmp_path, encoder=qd.QuantizedRFF(8), overwrite=True)
    with pytest.raises(qd.StoreError, match="no part of the store"):
        qd.write_codes(X, tmp_path, y=Y, overwrite=True)
    assert np.array_equal(zarr.open_array(tmp_path / "targets")[:], Y)


def test_a_store_that_has_the_replacements_name_is_left_alone(tmp_path):
    for name in ("s", "s.replacement"):
        qd.write_codes(X, tmp_path / name, encoder=qd.QuantizedRFF(8))
    assert len(qd.write_codes(X[:7], tmp_path / "s", overwrite=True)) == 7
    assert len(qd.open_codes(tmp_path / "s.replacement")) == 40


def test_a_replacement_that_release_1_left_is_taken_up(tmp_path):
    """Killed between its two renames, it left the new store beside nothing."""
    qd.write_codes(X, tmp_path / "s.replacement", encoder=qd.QuantizedRFF(8))
    assert qd.write_codes(X, tmp_path / "s", encoder=qd.QuantizedRFF(8), overwrite=True).verify()
    assert os.listdir(tmp_path) == ["s"]


def test_a_save_removes_the_earlier_model_and_nothing_else(folder):
    url, foreign = f"{folder.url}/m[0]", ["fit-notes/a", "encoder-v2.txt"]
    for alpha in (1, 2):
        model = qd.KernelRidge(alpha, encoder=qd.QuantizedRFF(8)).fit(X, Y)
        model.save(url, storage_options=folder.options)
        folder.at("m[0]").put_files(
            {key: [b"mine"] for key in foreign} if alpha == 1 else {"b": []}
        )
    assert len([name for name in folder.at("m[0]").names() if name.startswith("fit-")]) == 2
    assert set(foreign) <= set(folder.files("m[0]"))


def test_a_result_replaces_only_an_earlier_result(folder):
    url = f"{folder.url}/out[1].zarr"
    write_result(url, folder.options, 1)
    folder.at("out[1].zarr").put("notes/c/0", b"mine")
    write_result(url, folder.options, 2)
    keys = {"zarr.json", "is2/zarr.json", "is2/c/0", "notes/c/0"}
    assert set(folder.files()) == {f"out[1].zarr/{key}" for key in keys}


@pytest.mark.slow
def test_a_bucket_s_root_is_overwritten_within_that_bucket(moto, bucket):
    moto.files.call_s3("put_object", Bucket=moto.url[5:], Key="made/", Body=b"")
    assert bucket.write("made", X).verify()  # Into an empty folder, as a console makes them.
    remove_store(bucket.at("made"))
    moto.files.call_s3("delete_object", Bucket=moto.url[5:], Key="made/")
    for rows in (X, X[:5]):
        store = qd.write_codes(rows, moto.url, overwrite=True, storage_options=moto.options)
    assert len(store) == 5
    assert {request.path.split("/")[1] for request in moto.server.requests} == {moto.url[5:]}
    assert store.verify()
    assert bucket.at("ledger").names() == ["receipts", "zarr.json"]


@pytest.mark.slow
def test_an_overwrite_needs_no_access_beside_the_store(moto, bucket):
    bucket.write("s", X)
    moto.server.rule = lambda r: (403, "AccessDenied") if ".replacement" in r.path else None
    assert len(bucket.write("s", X[:5], overwrite=True)) == 5


@pytest.mark.slow
@pytest.mark.parametrize("answer", [(403, "AccessDenied"), (204, "")])
def test_without_the_right_to_delete_all_but_overwriting_works(answer, moto, bucket):
    moto.server.rule = lambda request: answer if request.method == "DELETE" else None
    with pytest.warns(UserWarning, match="s3:DeleteObject"):  # noqa: PT031
        assert len(bucket.write("s", X).append(X)) == 80
        with pytest.raises(qd.StoreError, match="s3:DeleteObject"):
            bucket.write("s", X[:5], overwrite=True)
    assert len(bucket.open("s")) == 80


def test_a_removal_of_many_keys_is_confirmed_too(monkeypatch):
    location, keys = locate("memory://confirmed/s"), [f"codes/c/{i}" for i in range(50)]
    location.put_files({key: [b"x"] for key in keys})
    delete = location.fs.rm_file
    monkeypatch.setattr(location.fs, "rm_file", lambda path: path.endswith("/7") or delete(path))
    with pytest.raises(qd.StoreError, match="codes/c/7 is still there"):
        location.remove(*keys)
    assert location.keys("") == ["codes/c/7"]


@contextmanager
def mounted(*arguments):
    if not shutil.which("mount") or subprocess.run(["mount", *arguments]).returncode:
        pytest.skip("mounting needs privileges")
    try:
        yield
    finally:
        subprocess.run(["umount", "--lazy", arguments[-1]], check=True)


@pytest.mark.parametrize("how", [("-t", "tmpfs", "tmpfs"), ("--bind", "real")])
def test_a_mount_point_can_be_a_store(how, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    os.mkdir("real"), os.mkdir("volume")
    with mounted(*how, tmp_path / "volume"):
        os.mkdir("volume/lost+found")
        qd.write_codes(X, "volume", encoder=qd.QuantizedRFF(8))
        assert len(qd.write_codes(X[:5], "volume", overwrite=True)) == 5
        assert sorted(os.listdir("volume")) == [
            "codes",
            "encoder",
            "ledger",
            "lost+found",
            "zarr.json",
        ]
    assert sorted(os.listdir()) == ["real", "volume"]


def test_a_file_system_without_folder_syncs_or_hard_links(tmp_path, monkeypatch):
    def refuse(number):
        raise OSError(number, os.strerror(number))

    fsync = os.fsync
    monkeypatch.setattr(os, "link", lambda *_: refuse(errno.EPERM))
    monkeypatch.setattr(os, "fsync", lambda fd: refuse(number) if os.path.isdir(fd) else fsync(fd))
    number = errno.EINVAL
    for rows in (X, X[:5]):
        assert qd.write_codes(rows, tmp_path / "s", overwrite=True).verify()
    number = errno.EIO  # A real failure is no such limit.
    with pytest.raises(qd.StoreError, match="Input/output error"):
        qd.write_codes(X, tmp_path / "t")


def test_every_file_and_folder_is_synced_before_the_root_appears(tmp_path, monkeypatch):
    synced, at_commit, fsync, rename = set(), set(), os.fsync, os.replace

    def commit(source, path):
        if path == str(tmp_path / "zarr.json"):
            at_commit.update(synced)
        rename(source, path)

    monkeypatch.setattr(os, "fsync", lambda fd: (fsync(fd), synced.add(os.fstat(fd).st_ino)))
    monkeypatch.setattr(os, "replace", commit)
    qd.write_codes(np.tile(X, (80, 1)), tmp_path, y=np.tile(Y, 80))
    kept = [path for path in tmp_path.rglob("*") if path.name != "partial"]
    assert {path.stat().st_ino for path in kept} <= at_commit


@pytest.mark.parametrize("path", ["{}", "file://{}", "local://{}", "simplecache::file://{}"])
def test_every_spelling_of_a_local_path_is_local(path, tmp_path):
    assert locate(path.format(tmp_path)) == Local(str(tmp_path))
