import warnings
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import xarray
import zarr

import qrff_dask as qd
from qrff_dask.compat.readings import read_as_release
from qrff_dask.store.location import Local
from tests.conftest import files_of


def encoder():
    return qd.QuantizedRFF(128)


@pytest.fixture
def written(monkeypatch):
    """The shards that are written from here on."""
    keys, put = [], Local.put_files

    def counting(self, files):
        keys.extend(key for key in files if key.startswith("codes/c"))
        put(self, files)

    monkeypatch.setattr(Local, "put_files", counting)
    return keys


def failing_at(X, row):
    """X, read one row block at a time, of which the one with `row` cannot be read."""

    def load(block, block_info):
        start, stop = block_info[0]["array-location"][0]
        if start <= row < stop:
            raise OSError("the input went away")
        return block

    return da.from_array(X, (100, -1)).map_blocks(load, meta=X[:0])


@pytest.fixture
def unfinished(data, tmp_path, small_shards):
    X, y = data
    fitted = encoder().fit(X)
    with da.core.config.set(scheduler="sync"), pytest.raises(OSError, match="went away"):
        qd.write_codes(failing_at(X, 700), tmp_path / "cut.zarr", encoder=fitted, y=y)
    return tmp_path / "cut.zarr"


def test_a_store_holds_the_codes_the_targets_and_the_encoder(store, data):
    X, y = data
    opened = qd.open_codes(store.path)
    assert np.array_equal(opened.features().compute(), store.encoder.transform(X))
    assert np.array_equal(opened.encoder.encode(X), encoder().fit(X).encode(X))
    assert opened[777:1300][5:-3].targets().compute().tolist() == y[782:1297].tolist()
    assert len(opened) == 2000
    assert opened.verify()


def test_plain_zarr_and_xarray_open_it(store, data):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        group = zarr.open_group(store.path, mode="r")
        assert np.array_equal(group["codes"][:], store.encoder.encode(data[0]))
        assert np.array_equal(group["encoder/center"][:], store.encoder._map.state["center"])
        dataset = xarray.open_zarr(store.path, consolidated=False)
    assert group["codes"].shards == (512, 64)
    labels = np.array(dataset.attrs["targets"]["labels"])
    assert np.array_equal(labels[dataset["targets"].values], data[1])


@pytest.mark.slow
def test_the_bytes_are_the_same_for_any_chunking_and_scheduler(store, data, tmp_path, cluster):
    X, y = data
    uneven = da.from_array(X, ((1, 0, 700, 1299), (3, 1)))
    unknown = da.from_array(X, 333)[da.ones(2000, chunks=333) > 0]
    for i, (rows, scheduler) in enumerate(
        [(uneven, cluster), (unknown, cluster), (X, cluster), (uneven, "threads")]
    ):
        with da.core.config.set(scheduler=scheduler):
            qd.write_codes(rows, tmp_path / str(i), encoder=encoder(), y=da.from_array(y, 450))
        assert files_of(tmp_path / str(i)) == files_of(store.path)


def test_each_shard_is_written_once_even_if_all_zero(data, tmp_path, small_shards, written):
    qd.write_codes(da.from_array(data[0], 77), tmp_path / "s", encoder=encoder(), y=np.zeros(2000))
    assert sorted(written) == [f"codes/c/{i}/0" for i in range(4)]
    assert len(list((tmp_path / "s/targets/c").iterdir())) == 4


@pytest.mark.parametrize(
    "y",
    [
        np.arange(6) > 2,
        np.arange(12.0).reshape(6, 2),
        np.arange(6, dtype=">i2"),
        np.array([1, 2.5] * 3, object),
    ],
)
def test_targets_come_back_as_they_were(y, tmp_path):
    assert np.array_equal(qd.write_codes(np.eye(6), tmp_path / "s", y=y).targets().compute(), y)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda X, y: (np.where(X[1999, 2] == X, np.nan, X), y), "NaN at row 1999, column 2"),
        (lambda X, y: (X, np.r_[np.ones(1999), np.inf]), "y has infinity at row 1999"),
        (lambda X, y: (X, [*y[:-1], None]), "missing value .* at row 1999"),
        (lambda X, y: (X, y[:-1]), "X has 2,000 rows but y has 1,999"),
        (lambda X, y: (X[:0], y[:0]), "empty"),
        (lambda X, y: (X[:, :3], y), "X has 3 features"),
        (lambda X, y: (X, np.array([1, "a"] * 1000, object)), "mixes text with numbers"),
    ],
)
def test_bad_input_leaves_no_store_that_opens(change, message, data, tmp_path, small_shards):
    X, y = change(*data)
    with pytest.raises(qd.InputError, match=message):
        qd.write_codes(X, tmp_path / "s", encoder=encoder().fit(data[0]), y=y)
    with pytest.raises(qd.StoreError, match=r"unfinished|nothing there"):
        qd.open_codes(tmp_path / "s")


def test_resuming_writes_only_what_is_missing(unfinished, store, data, written):
    done = {f"codes/c/{path.stem}/0" for path in unfinished.glob("ledger/receipts/*/*")}
    qd.write_codes(data[0], unfinished, encoder=encoder(), y=data[1])
    assert sorted([*written, *done]) == [f"codes/c/{i}/0" for i in range(4)]
    assert done
    assert files_of(unfinished) == files_of(store.path)


def test_resuming_without_a_seed_takes_the_stored_encoder(data, tmp_path):
    first, second = (qd.QuantizedRFF(8, random_state=None) for _ in range(2))
    for each in (first, second):
        qd.write_codes(data[0], tmp_path / "s", encoder=each)
    assert np.array_equal(first.encode(data[0]), second.encode(data[0]))


@pytest.mark.parametrize("finished", [True, False])
def test_other_input_or_settings_are_refused(finished, unfinished, store, data):
    X, y = data
    path = store.path if finished else unfinished
    before = files_of(path)
    for rows, targets, using, message in [
        (X + 1, y, encoder(), "fitted to other values"),
        (X[::-1], y, store.encoder, "values in rows .* differ"),
        (X, np.roll(y, 1), encoder(), "values in rows .* differ"),
        (X[:-1], y[:-1], store.encoder, "2,000 rows, and X has 1,999"),
        (X, None, encoder(), "targets differ"),
        (X, y, qd.QuantizedRFF(64), "n_components is 128, not 64"),
        (X, y, qd.QuantizedRFF(128, random_state=1), "random_state is 0, not 1"),
    ]:
        with pytest.raises(qd.StoreError, match=f"{message}.*overwrite=True"):
            qd.write_codes(rows, path, encoder=using, y=targets)
    assert files_of(path) == before


def test_overwriting_keeps_the_old_store_until_the_new_is_complete(store, data, tmp_path):
    X, before = data[0], files_of(store.path)
    old = store.features()
    with pytest.raises(qd.InputError):
        qd.write_codes(X, store.path, encoder=qd.QuantizedRFF(-1), overwrite=True)
    with pytest.raises(OSError, match="went away"):
        qd.write_codes(failing_at(X, 1900), store.path, encoder=store.encoder, overwrite=True)
    assert files_of(store.path) == before
    new = qd.write_codes(-X, store.path, encoder=store.encoder, y=data[1], overwrite=True)
    assert np.array_equal(new.features().compute(), store.encoder.transform(-X))
    assert [path.name for path in tmp_path.iterdir()] == ["codes.zarr"]
    with pytest.raises(qd.StoreError):
        old.compute()


@pytest.mark.parametrize("overwrite", [False, True])
def test_what_is_not_a_store_is_never_touched(overwrite, data, tmp_path):
    (tmp_path / "notes").mkdir()
    (tmp_path / "notes/ledger").write_text("mine")
    zarr.create_array(tmp_path / "input.zarr", data=data[0])
    qd.KernelRidge(encoder=encoder()).fit(data[0], data[0][:, 0]).save(tmp_path / "model")
    before = files_of(tmp_path)
    for name in ("notes", "notes/ledger", "input.zarr", "model"):
        with pytest.raises(qd.StoreError, match="left alone"):
            qd.write_codes(data[0], tmp_path / name, overwrite=overwrite)
    with pytest.raises(qd.StoreError, match="nothing there"):
        qd.open_codes(tmp_path / "typo")
    assert files_of(tmp_path) == before
    assert not (tmp_path / "typo").exists()


@pytest.mark.slow
def test_relative_paths_and_file_urls_reach_workers(data, tmp_path, monkeypatch, cluster):
    monkeypatch.chdir(tmp_path)
    qd.write_codes(zarr.create_array("x.zarr", data=data[0]), "s", encoder=encoder())
    assert qd.open_codes(f"file://{tmp_path}/s").verify()


def test_appending_after_a_short_shard(store, data):
    X, y = data
    earlier, other = qd.open_codes(store.path), qd.open_codes(store.path)
    store.append(X[:3], ["new"] * 3)
    other.append(da.from_array(X[:1200], 500), y=y[:1200])
    whole = qd.open_codes(store.path)
    assert np.array_equal(
        whole.features().compute(), store.encoder.transform(np.vstack([X, X[:3], X[:1200]]))
    )
    assert whole.targets().compute().tolist() == [*y, "new", "new", "new", *y[:1200]]
    assert zarr.open_group(store.path)["codes"].shape == (3203, 64)
    assert whole.verify()
    assert np.array_equal(earlier.features().compute(), whole[:2000].features().compute())
    assert len(qd.write_codes(X, store.path, encoder=encoder(), y=y)) == 3203


def test_a_failed_append_adds_nothing_and_blocks_nothing(store, data):
    X, y = data
    before = store.features().compute()
    with da.core.config.set(scheduler="sync"), pytest.raises(OSError, match="went away"):
        store.append(failing_at(X, 700), y)
    assert np.array_equal(qd.open_codes(store.path).features().compute(), before)
    assert store.verify()
    store.append(-X[:10], y[:10])
    assert np.array_equal(store[2000:].features().compute(), store.encoder.transform(-X[:10]))
    assert store.verify()
    assert len(list(Path(store.path, "codes/c").iterdir())) == 4


def test_an_append_with_a_start_can_be_repeated(store, data):
    X, y = data
    for _ in range(2):
        assert len(store.append(X[:600], y[:600], start=2000)) == 2600
    before = files_of(store.path)
    Path(store.path, "codes/c/3/0").unlink()
    qd.write_codes(X, store.path, encoder=encoder(), y=y)
    store.append(X[:600], y[:600], start=2000)
    assert files_of(store.path) == before
    with pytest.raises(qd.StoreError, match="differ"):
        store.append(-X[:600], y[:600], start=2000)
    with pytest.raises(qd.InputError, match="start=2600"):
        store.append(X, y, start=5)


def test_appended_targets_must_fit(store, data, tmp_path):
    with pytest.raises(qd.InputError, match="y must be given"):
        store.append(data[0])
    with pytest.raises(qd.InputError, match="targets are text"):
        store.append(data[0], np.ones(2000))
    counts = qd.write_codes(data[0][:2], tmp_path / "counts", y=[1, 2])
    with pytest.raises(qd.InputError, match=r"1\.5 at row 1"):
        counts.append(data[0][:2], [1, 1.5])


@pytest.mark.slow
def test_stores_and_models_on_s3(s3, data, small_shards, cluster):
    (bucket, options), (X, y) = s3, data
    url = f"{bucket}/codes.zarr"
    qd.write_codes(X[:10], url, encoder=encoder(), storage_options=options)
    qd.write_codes(
        X[:1500], url, encoder=encoder(), y=y[:1500], overwrite=True, storage_options=options
    )
    store = qd.open_codes(url, storage_options=options).append(X[1500:], y[1500:])
    assert np.array_equal(store.features().compute(), store.encoder.transform(X))
    model = qd.KernelSGDClassifier(max_epochs=2).fit(store)
    model.save(f"{bucket}/model.zarr", storage_options=options)
    assert qd.load_model(f"{bucket}/model.zarr", storage_options=options).score(
        X, y
    ) == model.score(X, y)
    store._view.location.remove("codes/c/1/0")
    store._view.location.put("targets/c/2", b"")
    assert [text.split(" of ")[0] for text in store.verify().problems] == ["Shard 1", "Shard 2"]
    assert store._view.location.sibling(".replacement").names() == []


def test_a_store_begun_from_release_1_s_reading_of_a_file_resumes(tmp_path, rng):
    cells = [*rng.normal(size=300), 1e20]
    (tmp_path / "t.csv").write_text(
        "a,b\n" + "".join(f"{v},{i % 7}\n" for i, v in enumerate(cells))
    )
    table = qd.read(tmp_path / "t.csv")
    path = qd.write_codes(read_as_release(1, table), tmp_path / "s", encoder=encoder()).path
    before = files_of(path)
    Path(path, "codes/c/0/0").unlink()
    with pytest.warns(UserWarning, match="begun by release 1"):
        qd.write_codes(table, path, encoder=encoder())
    assert files_of(path) == before
    with pytest.raises(qd.StoreError, match="different input or settings"):
        qd.write_codes(table, path, encoder=qd.QuantizedRFF(64))


@pytest.mark.slow
def test_another_learned_encoder_is_refused(tmp_path, rng):
    X = rng.normal(size=(400, 3))
    qd.write_codes(X, tmp_path, y=X[:, 0], encoder=qd.LearnedRFF(32))
    with pytest.raises(qd.StoreError, match="learned from other rows"):
        qd.write_codes(X, tmp_path, y=X[:, 0], encoder=qd.LearnedRFF(32).fit(X, X[:, 1]))
