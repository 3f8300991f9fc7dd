"""Rows keep their labels and weights, whatever shuffle lies behind a Dask frame."""

import itertools

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest

import qrff_dask as qd
from qrff_dask.data.dataset import take_data
from qrff_dask.engine.ordering import in_fixed_order

KEYS = pd.DataFrame({"key": np.arange(40), "more": 1.0})
SHUFFLES = {
    "set_index": lambda f: f.set_index("key"),
    "sort_values": lambda f: f.sort_values("key", ascending=False),
    "merge": lambda f: f.merge(dd.from_pandas(KEYS, npartitions=3), on="key", broadcast=False),
    "shuffle": lambda f: f.shuffle("key"),
    "two in turn": lambda f: f.shuffle("b").sort_values("key").query("a > 5"),
}
FORMS = {
    "frames": lambda f: (f[["a", "b"]], f.y, f.w),
    "arrays": lambda f: (f[["a", "b"]].to_dask_array(), f.y.values, f.w.values),
    "mixed": lambda f: (f[["a", "b"]], *dask.optimize(f.y.values), f.w),
}


@pytest.fixture
def rows(rng):
    """Each row's label and weight can be told from its column a."""
    a = np.arange(1200.0)
    keys = {"b": rng.integers(0, 9, len(a)), "key": rng.integers(0, 40, len(a))}
    return pd.DataFrame({"a": a, **keys, "y": 2 * a, "w": a + 1})


def assert_paired(X, y, w):
    """Each is read in a pass of its own."""
    data = take_data(X, y, w)
    a = data.X.gathered()[:, 0]
    np.testing.assert_array_equal(data.y.gathered(), 2 * a)
    np.testing.assert_array_equal(data.weights.gathered(), a + 1)
    return a


@pytest.mark.parametrize(
    "form", ["frames", *(pytest.param(f, marks=pytest.mark.slow) for f in ("arrays", "mixed"))]
)
@pytest.mark.parametrize("shuffle", SHUFFLES)
def test_rows_keep_their_labels_and_weights(rows, shuffle, form):
    frame = SHUFFLES[shuffle](dd.from_pandas(rows, npartitions=4))
    a = assert_paired(*FORMS[form](frame))
    np.testing.assert_array_equal(np.sort(a), rows.a[6 if "two" in shuffle else 0 :])


@pytest.mark.slow
@pytest.mark.parametrize("method", ["p2p", "tasks"])
def test_a_cluster_gives_the_order_of_a_stable_sort(rows, cluster, method):
    frame = dd.from_pandas(rows, npartitions=4).set_index("key", shuffle_method=method)
    for form in ("frames", "arrays"):
        a = assert_paired(*FORMS[form](frame))
        np.testing.assert_array_equal(a, rows.sort_values("key", kind="stable").a)


@pytest.fixture
def wide_files(rows, tmp_path):
    """Dask reads more of these files into a partition, the fewer columns it needs."""
    dd.from_pandas(rows.assign(unused=0), npartitions=12).to_parquet(tmp_path / "wide")
    frame = dd.read_parquet(tmp_path / "wide")
    assert frame[["a", "b", "key"]].values.npartitions > frame[["y", "key"]].values.npartitions
    return frame


@pytest.mark.slow
@pytest.mark.parametrize("form", ["frames", "arrays"])
@pytest.mark.parametrize("shuffle", ["set_index", "merge"])
def test_columns_that_dask_would_partition_differently(wide_files, shuffle, form):
    parts = FORMS[form](SHUFFLES[shuffle](wide_files))
    if (shuffle, form) == ("merge", "arrays"):
        with pytest.raises(qd.InputError, match="without to_dask_array"):
            take_data(*parts)
    else:
        assert_paired(*parts)


@pytest.mark.slow
@pytest.mark.parametrize("shuffle", ["set_index", "merge"])
def test_separate_calls_agree_on_the_order(wide_files, shuffle):
    frame = SHUFFLES[shuffle](wide_files)
    a = take_data(frame[["a", "b"]]).X.gathered()[:, 0]
    np.testing.assert_array_equal(take_data(frame[["y"]]).X.gathered()[:, 0], 2 * a)
    data = take_data(qd.read(frame, target="y"), weights=frame.w)
    np.testing.assert_array_equal(data.y.gathered(), 2 * a)
    np.testing.assert_array_equal(data.weights.gathered(), a + 1)


@pytest.mark.slow
def test_a_store_resumes_and_takes_labels_later(rows, tmp_path, small_shards):
    rows["y"] = rows.b % 2
    rows["a"] = rows.y + np.linspace(0, 0.1, len(rows))

    def frame():
        return dd.from_pandas(rows, npartitions=4).set_index("key")

    def write():
        X, encoder = frame()[["a", "b"]], qd.QuantizedRFF(256, gamma=1.0)
        return qd.write_codes(X, tmp_path / "codes", encoder=encoder, y=frame().y)

    write()
    next(path for path in (tmp_path / "codes/codes/c").rglob("*") if path.is_file()).unlink()
    with dask.config.set(scheduler="synchronous"):
        store = write()
    np.testing.assert_array_equal(store.targets(), rows.sort_values("key", kind="stable").y)
    model = qd.KernelRidgeClassifier().fit(store, frame().y, sample_weight=frame().w)
    assert model.score(frame()[["a", "b"]], frame().y) == model.score(store) == 1


def test_lazy_results_keep_the_order_that_dask_gives(rows):
    frame = dd.from_pandas(rows, npartitions=4).set_index("key", shuffle_method="tasks")
    X = frame[["a", "b"]]
    encoder = qd.QuantizedRFF(16).fit(rows[["a", "b"]])
    expected = encoder.rff(X.to_dask_array().compute())
    np.testing.assert_allclose(encoder.rff(X).compute(), expected, atol=1e-5)


STATES = {
    "lazy": lambda part: part,
    "persisted": lambda part: part.persist(),
    "computed": lambda part: part.compute(),
    "lazy array": lambda part: part.values,
    "persisted array": lambda part: part.values.persist(),
    "computed array": lambda part: part.compute().to_numpy(),
}


def is_paired_or_refused(X, y, w):
    """Return True if the rows are paired, and False if they are refused with the remedy."""
    try:
        assert_paired(X, y, w)
    except qd.InputError as error:
        if not ("persist the whole frame" in str(error) or "without to_dask_array" in str(error)):
            raise
        return False
    return True


@pytest.mark.slow
@pytest.mark.parametrize("method", ["disk", "tasks"])
@pytest.mark.parametrize("shuffle", SHUFFLES)
def test_any_mix_of_lazy_and_computed_parts_is_paired_or_refused(rows, shuffle, method):
    """The seeds spread the mixes over the shuffles. With no lazy part, no shuffle can be seen."""
    mixes = [mix for mix in itertools.product(STATES, repeat=3) if "lazy" in " ".join(mix)]
    rng = np.random.default_rng([list(SHUFFLES).index(shuffle), len(method)])
    with dask.config.set({"dataframe.shuffle.method": method}):
        frame = SHUFFLES[shuffle](dd.from_pandas(rows, npartitions=3))
        for mix in rng.permutation(mixes)[:2]:
            parts = [STATES[s](part) for s, part in zip(mix, FORMS["frames"](frame), strict=True)]
            all_lazy = all("lazy" in state for state in mix)
            is_bare = shuffle in ("sort_values", "two in turn") and "computed" in " ".join(mix)
            is_certain = all_lazy or (method == "tasks" and not is_bare)
            assert is_paired_or_refused(*parts) or not is_certain, mix


@pytest.mark.slow
@pytest.mark.parametrize("shuffle", ["set_index", "merge"])
def test_parts_that_were_read_apart_from_parquet(wide_files, shuffle):
    with dask.config.set({"dataframe.shuffle.method": "tasks"}):
        X, y, w = FORMS["frames"](SHUFFLES[shuffle](wide_files))
        is_paired_or_refused(X.persist(), y, w)
        assert not is_paired_or_refused(X, y.compute().to_numpy(), w)


@pytest.mark.slow
def test_persisted_parts_on_a_cluster(rows, cluster):
    frame = dd.from_pandas(rows, npartitions=4).set_index("key")
    X, y, w = FORMS["frames"](frame)
    held = X.persist()
    assert_paired(held, y, w)
    # The cluster now has results under the keys of X's tasks, which must not stand in for them.
    assert_paired(X, y.values, w)


def test_a_sort_without_ties_pairs_with_anything(rows):
    frame = dd.from_pandas(rows[::-1], npartitions=3, sort=False).shuffle("b").sort_values("y")
    assert_paired(frame[["a"]], rows.y.to_numpy(), frame.w.compute())


def test_a_persisted_table_is_not_taken_to_be_in_the_order_of_dask(rows):
    frame = dd.from_pandas(rows, npartitions=3).set_index("key", shuffle_method="tasks")
    table = qd.read(frame, target="y")
    held = qd.read(frame.persist(), target="y")
    for X, w in (table.X.persist(), frame.w), (held, frame.w), (table, frame.w.compute()):
        with pytest.raises(qd.InputError, match="equal keys"):
            take_data(X, weights=w)


@pytest.mark.parametrize("shuffle", ["set_index", "shuffle"])
def test_a_table_pairs_with_arrays_that_were_made_from_it(rows, shuffle):
    table = qd.read(SHUFFLES[shuffle](dd.from_pandas(rows, npartitions=2)), target="y")
    for targets in (table.y.compute(), table.y.persist()):
        data = take_data(table.X, targets)
        assert np.corrcoef(data.X.gathered()[:, 0], data.y.gathered())[0, 1] == pytest.approx(1)


def test_parts_that_were_persisted_in_different_orders_are_refused(rows):
    frame = dd.from_pandas(rows, npartitions=2)
    held, turned = frame.persist(), frame.map_partitions(lambda part: part[::-1]).persist()
    assert_paired(held[["a"]], frame.y.persist(), held.w.compute())
    assert not is_paired_or_refused(held[["a"]], turned.y, held.w)
    assert not is_paired_or_refused(held[["a"]], held.y, turned.w.compute())


def test_labels_from_the_whole_computed_frame_are_refused(rows):
    """Dask then sorts all rows at once, and leaves the ties in another order."""
    frame = dd.from_pandas(rows, npartitions=4).sort_values("key", shuffle_method="tasks")
    assert not is_paired_or_refused(frame[["a"]], frame.compute().y, frame.w)


def test_a_shuffle_that_moves_no_row_of_the_result_is_harmless(rows):
    frame = dd.from_pandas(rows, npartitions=3).clear_divisions()
    X = frame[["a"]].assign(keys=frame.key.drop_duplicates(split_out=2).sum())
    assert_paired(X, frame.y, frame.w)
    assert not is_paired_or_refused(frame.shuffle("key")[["a"]], frame.y, frame.w)


POLARS_STEPS = {
    "group_by": lambda f: f.group_by("a").agg(pl.all().mean()),
    "unique": lambda f: f.unique("a"),
    "join": lambda f: f.join(pl.from_pandas(KEYS).lazy(), on="key"),
    "ordered join": lambda f: f.join(pl.from_pandas(KEYS).lazy(), on="key", maintain_order="left"),
    "first groups": lambda f: f.group_by("a").agg(pl.all().mean()).head(500),
    "sorted groups": lambda f: f.group_by("a").agg(pl.all().mean()).sort("a"),
}


@pytest.mark.parametrize("step", POLARS_STEPS)
def test_selections_from_one_lazy_polars_frame(rows, step):
    frame = POLARS_STEPS[step](pl.from_pandas(rows).lazy())
    X, y = in_fixed_order(frame.select("a", "b"), frame.select("y"))
    np.testing.assert_array_equal(y["y"], 2 * X["a"])
    if step in ("ordered join", "sorted groups"):
        assert_paired(frame.select("a"), frame.collect()["y"], frame.collect()["w"])
    else:
        with pytest.raises(qd.InputError, match=r"collect\(\) the whole frame"):
            take_data(frame.select("a"), frame.collect()["y"])
        with pytest.raises(qd.InputError, match=r"collect\(\) the whole frame"):
            take_data(qd.read(frame, target="y"), weights=frame.select("w"))


def test_the_pinned_frame_is_the_callers_frame(rows):
    rows = rows.set_axis(range(5), axis=1).assign(text="x")
    rows["kind"] = rows[1].astype("category")
    numbered = dd.from_pandas(rows.drop(columns=["text", "kind"]), npartitions=4)
    for frame in (
        numbered.shuffle(on_index=True),
        dd.from_pandas(rows, npartitions=4).shuffle("kind"),
    ):
        (pinned,) = in_fixed_order(frame)
        ours, theirs = dask.compute(pinned, frame)
        pd.testing.assert_frame_equal(ours.sort_index(), theirs.sort_index())


def test_a_sort_is_found_in_the_middle_of_a_long_fused_task(rows):
    """Dask names such a task after its ends only, so no key shows the sort."""
    frame = dd.from_pandas(rows, npartitions=1).abs().sort_values("key")
    assert_paired(frame[["a", "b"]].abs().round().fillna(0).values, frame.y.values, frame.w.values)


@pytest.mark.slow
def test_a_shuffle_is_found_in_optimized_arrays(wide_files):
    X, y, _ = FORMS["arrays"](SHUFFLES["merge"](wide_files))
    with pytest.raises(qd.InputError, match="without to_dask_array"):
        take_data(*dask.optimize(X), *dask.optimize(y))
