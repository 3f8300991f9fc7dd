"""The two-sample test by column."""

import json
import re

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import qrff_dask as qd
from qrff_dask.formatting import description_of
from qrff_dask.native.quantiles import N_FEATURES, SCALE
from qrff_dask.stats.columns import testing
from qrff_dask.stats.columns.features import ColumnFeatures
from qrff_dask.stats.reference import summary_of

pytestmark = pytest.mark.filterwarnings("ignore:Column .* (never saw|mixes numbers)")

NARROW = qd.QuantizedRFF(16, quantizer=qd.Phase(), gamma=0.1)


def by_column(a, b, **options):
    if not isinstance(a, qd.Reference) and not isinstance(b, qd.Reference):
        options = {"encoder": NARROW} | options
    return qd.mmd_test(a, b, by_column=True, **options)


def changed(result, level=0.01):
    return [name for name, pvalue in result.column_pvalues.items() if pvalue <= level]


def awkward(rng, n):
    return np.column_stack(
        [
            rng.normal(size=n),
            rng.poisson(1.5, n),
            np.full(n, 7.0),
            rng.random(n) < 0.004,
            np.where(rng.random(n) < 0.1, np.nan, rng.lognormal(0, 1, n)),
        ]
    )


def shop(rng, n):
    towns = np.arange(1, 41) ** -1.5
    return pd.DataFrame(
        {
            "price": rng.lognormal(size=n),
            "town": rng.choice([f"town {i}" for i in range(40)], n, p=towns / towns.sum()),
            "paid": rng.choice(["cash", "card"], n),
            "day": pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(0, 365, n), "D"),
        }
    )


def test_the_sums_match_a_slow_loop(rng):
    cells = np.c_[awkward(rng, 2500), rng.choice([3.0, 8.0, 21.0, np.nan], 2500)]
    cells[-3:, -1] = 37  # No part of the sample.
    features = ColumnFeatures.from_sample(cells[:400], range(6), ["number"] * 5 + ["category"])
    bins = rng.choice(3, 2500, p=[0.9, 0.09, 0.01]).astype(np.uint16)
    found = features.sum_by_bin(cells, np.argsort(bins, kind="stable"), bins, 3)
    expected = np.zeros_like(found.sums)
    for row, index in zip(cells, bins, strict=True):
        for c, (edges, table, _) in enumerate(zip(*features.quantiles, strict=True)):
            bucket = -1 if np.isnan(row[c]) else np.sum(edges <= row[c])
            expected[index, c * N_FEATURES : (c + 1) * N_FEATURES] += table[bucket]
        hits = (
            [-2] if np.isnan(row[5]) else {3: [0], 8: [1], 21: [2], 37: [3 + 37 % 16, -1]}[row[5]]
        )
        expected[index, 5 * N_FEATURES :][hits] += SCALE
    np.testing.assert_array_equal(found.sums, expected)
    assert found.counts[4, -1] == np.isnan(cells[:, 4]).sum()


CHANGES = {
    "mean": lambda x, rng: x + 0.2,
    "spread": lambda x, rng: x * 1.2,
    "bump": lambda x, rng: np.where(rng.random(len(x)) < 0.06, 1.5, x),
    "missing": lambda x, rng: np.where(rng.random(len(x)) < 0.02, np.nan, x),
    "sentinel": lambda x, rng: np.where(rng.random(len(x)) < 0.04, -999999, x),
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("summarized", [False, True])
def test_a_change_in_one_column_is_found_and_named(change, summarized, rng):
    a, b = rng.normal(size=(2, 2000, 12))
    b[:, 7] = CHANGES[change](b[:, 7], rng)
    result = by_column(qd.Reference(a, encoder=NARROW) if summarized else a, b)
    assert changed(result) == [7] == list(result.column_pvalues)[:1]
    assert sorted(result.column_pvalues) == list(range(12))
    assert result.pvalue <= 0.01


def test_a_change_of_correlation_is_found_and_no_column_blamed(rng):
    a, b = rng.normal(size=(2, 1000, 3)) * [1, 1, 1e4]
    b[:, 1] = 0.8 * b[:, 0] + 0.6 * b[:, 1]
    result = qd.mmd_test(a, b, by_column=True)
    assert result.pvalue <= 0.002
    assert not changed(result)


def test_a_constant_that_starts_to_vary(rng):
    a, b = awkward(rng, 1000), awkward(rng, 300)
    b[:20, 2] = 8
    assert changed(by_column(a, b)) == changed(by_column(b, qd.Reference(a))) == [2]


@pytest.mark.slow
@pytest.mark.parametrize("sizes", [(60, 60), (30, 1500), (700, 700)], ids=str)
@pytest.mark.parametrize("summarized", [False, True])
def test_the_level_holds(sizes, summarized, rng):
    """A quick form of the 1,000 trials in workflows/benchmarks/drift.py."""
    overall, least = [], []
    for seed in range(60):
        a, b = (awkward(rng, n) for n in sizes)
        b = qd.Reference(b, encoder=NARROW, random_state=seed) if summarized else b
        result = by_column(a, b, n_permutations=39, random_state=seed)
        overall.append(result.pvalue)
        least.append(min(result.column_pvalues.values()))
        assert result.column_pvalues[2] == 1
    for pvalues in (overall, least):
        assert np.mean(np.array(pvalues) <= 0.05) <= 0.14
        assert 0.4 < np.mean(pvalues) < 0.64


@pytest.mark.parametrize("n", [1, 2, 40, 3000])
def test_identical_samples_give_one(n, rng):
    X = awkward(rng, n)
    result = by_column(X, X)
    assert {result.pvalue, *result.column_pvalues.values()} == {1}
    assert by_column(qd.Reference(X, encoder=NARROW), X).pvalue > 0.5


def test_the_result_ignores_the_form_of_the_rows_and_the_batches(rng, monkeypatch):
    a, b = awkward(rng, 1500), awkward(rng, 1100) * [1.1, 1, 1, 1, 1]
    expected = by_column(a, b, bandwidths=(1, 3))
    monkeypatch.setattr(testing, "_MAX_BATCH_ENTRIES", 9000)
    monkeypatch.setattr("qrff_dask.engine.scheduler._BLOCK_BYTES", 2**14)
    for form in (
        lambda X: da.from_array(X, (301, 2)),
        scipy.sparse.csr_array,
        np.ma.masked_invalid,
    ):
        assert (
            by_column(form(a), form(b), bandwidths=(1, 3)).column_pvalues == expected.column_pvalues
        )
    named = by_column(*(pd.DataFrame(X, columns=list("vwxyz")) for X in (a, b)))
    assert list(named.column_pvalues.values()) == list(expected.column_pvalues.values())
    assert next(iter(named.column_pvalues)) == "v"


@pytest.mark.slow
def test_a_cluster_gives_the_same(rng, request):
    a, b = awkward(rng, 3000), awkward(rng, 2000) + 0.05
    expected = [by_column(side, b) for side in (a, qd.Reference(a))]
    request.getfixturevalue("cluster")
    a, b = da.from_array(a, 700), da.from_array(b, 450)
    for side, wanted in zip((a, qd.Reference(a)), expected, strict=True):
        assert description_of(by_column(side, b))["column_pvalues"] == wanted.column_pvalues


def test_without_the_option_there_are_no_columns(rng):
    a, b = rng.normal(size=(2, 300, 2))
    plain, both = qd.mmd_test(a, b, encoder=NARROW), by_column(a, b)
    assert plain.column_pvalues is None
    assert "column" not in str(plain)
    assert (both.statistic, description_of(both)["joint_pvalue"]) == (plain.statistic, plain.pvalue)


TABLE_CHANGES = {
    "shares": (
        "paid",
        lambda cells, some: cells.mask(some | some[::-1] | np.roll(some, 1), "cash"),
    ),
    "a new category": ("town", lambda cells, some: cells.mask(some, "Newtown")),
    "many new ones": ("paid", lambda cells, some: cells.mask(some, (cells.index % 15).astype(str))),
    "missing text": ("town", lambda cells, some: cells.mask(some)),
    "missing numbers": ("price", lambda cells, some: cells.mask(some)),
    "later dates": ("day", lambda cells, some: cells + pd.Timedelta(days=30)),
}


@pytest.mark.parametrize("change", TABLE_CHANGES)
def test_a_tables_own_columns_are_named(change, rng, tmp_path):
    (name, alter), a, b = TABLE_CHANGES[change], shop(rng, 2000), shop(rng, 1500)
    b[name] = alter(b[name], rng.random(1500) < 0.07)
    qd.Reference(a, encoder=NARROW).save(tmp_path / "reference")
    for side in (a, qd.load_model(tmp_path / "reference")):
        result = by_column(side, b[b.columns[::-1]])
        assert changed(result) == [name]
        assert set(result.column_pvalues) == set(a.columns)


def test_categories_that_the_reference_happened_to_miss_are_no_drift(rng):
    def draw(n):
        return pd.DataFrame({"word": [f"w{k}" for k in rng.zipf(1.6, n).clip(max=400)]})

    a, b = qd.read(draw(400), categorical=["word"]), draw(2000)
    assert by_column(qd.Reference(a, encoder=NARROW), b).column_pvalues["word"] > 0.05


def test_text_json_and_html_list_the_changed_columns_first(rng):
    a, b = (pd.DataFrame(X).add_prefix("<c>") for X in rng.normal(size=(2, 500, 14)))
    result = by_column(a, b.assign(**{"<c>12": b["<c>12"] + 2, "<c>5": b["<c>5"] + 0.5}))
    lines = str(result).splitlines()
    for line, name in zip(lines[1:3], ("<c>12", "<c>5"), strict=True):
        assert re.fullmatch(rf"{name} +0\.\d{{3}} +0.001 +yes", line)
    assert lines[11].startswith("(4 more)")
    description = json.loads(json.dumps(description_of(result)))
    assert next(iter(description.items())) == ("changed_columns", ["<c>12", "<c>5"])
    assert list(description["column_pvalues"].items()) == list(result.column_pvalues.items())
    html = result._repr_html_()
    assert html.index("&lt;c&gt;12") < html.index("&lt;c&gt;5") < html.index("statistic")


def test_a_reference_from_raw_rows_serves_the_joint_test_and_reads_nothing_again(rng, tmp_path):
    a, b = rng.normal(size=(5000, 3)), rng.normal(size=(400, 3))
    reference = qd.Reference(a, encoder=NARROW)
    store = qd.write_codes(a, tmp_path / "codes", encoder=reference.encoder)
    assert qd.mmd(reference, b, unbiased=True) == pytest.approx(
        qd.mmd(store, b, unbiased=True), abs=1e-7
    )
    assert qd.mmd_test(reference, store).pvalue == 1
    assert summary_of(reference).totals.columns.counts.sum() == 3 * (5000 - 625)
    events = []
    with qd.progress(events.append):
        by_column(reference, b)
    assert {(event.stage, event.total) for event in events} == {("MMD", 400)}


def test_refusals_name_the_remedy(store, data, rng):
    X = data[0]
    for side in (store, qd.Reference(store), qd.Reference(X, encoder=NARROW, by_column=False)):
        with pytest.raises(qd.InputError, match=r"raw rows, Reference\(X\)"):
            qd.mmd_test(X, side, by_column=True)
    with pytest.raises(qd.InputError, match="codes alone"):
        qd.Reference(store, by_column=True)
    with pytest.raises(qd.InputError, match="both samples are references"):
        by_column(*[qd.Reference(X, encoder=NARROW)] * 2)
    with pytest.raises(qd.InputError, match="by_column=False"):
        qd.Reference(np.zeros((5, 3000)))
    with pytest.raises(qd.InputError, match="infinity at row 3, column 1"):
        by_column(X, np.where(np.arange(20).reshape(5, 4) == 13, np.inf, 0))
    table = qd.read(shop(rng, 100))
    with pytest.raises(qd.InputError, match=r"not table\.X"):
        by_column(qd.Reference(table, encoder=NARROW), table.X)


def test_another_spelling_of_booleans_is_no_drift(rng):
    rows = pd.DataFrame({"open": rng.random(400) < 0.4, "kind": rng.choice(["p", "q"], 400)})
    reference = qd.Reference(rows)
    expected = by_column(reference, rows).column_pvalues["open"]
    for values in (rows.open.astype(int), np.where(rows.open, "yes", "no")):
        assert by_column(reference, rows.assign(open=values)).column_pvalues["open"] == expected


def test_tables_that_were_read_apart_are_refused_with_the_remedy(rng):
    a, b = (pd.DataFrame({"x": rng.normal(size=50)}) for _ in range(2))
    first = qd.read(a, target=False)
    with pytest.raises(qd.InputError, match="like=first"):
        qd.mmd_test(first, qd.read(b, target=False))
    assert qd.mmd_test(first, qd.read(b, like=first)).pvalue > 0.01


@pytest.mark.parametrize("text", [{}, {"town": "Bonn"}])
def test_a_float32_copy_has_not_changed(text, rng):
    tenths = 0.1 * rng.integers(7, size=(2, 900))
    numbers = {"price": rng.choice([-4.99, 0, 9.99], 900), "sum": tenths[0] + tenths[1]}
    numbers["code"] = rng.choice([2**24 + 1, 30_240_203], 900)
    old = pd.DataFrame(numbers | {"constant": 9.99} | text)
    copy = old.astype({name: "float32" for name in old if name != "town"})
    for a, b in (old, copy), (qd.Reference(old), copy), (qd.Reference(copy), old):
        result = qd.mmd_test(a, b, by_column=True, n_permutations=99)
        assert min(result.pvalue, *result.column_pvalues.values()) > 0.2


def test_a_change_that_float32_cannot_hold_is_found(rng):
    a = np.c_[1e9 + rng.normal(size=900), np.full(900, 20_240_100.0)]
    assert sorted(changed(by_column(a, a + 1))) == [0, 1]


def test_the_size_of_a_change_is_a_difference_of_shares(rng):
    def draw():
        return pd.DataFrame({"shift": rng.random(4000), "gaps": rng.random(4000), "town": "Bonn"})

    a, b = draw(), draw()
    b["shift"] += 0.3
    b.loc[::2, "gaps"], b.loc[::10, "town"] = np.nan, "Ulm"
    sizes = by_column(a, b)._description()["column_sizes"]
    assert sizes == pytest.approx({"gaps": 0.5, "shift": 0.3, "town": 0.1}, abs=0.025)
    assert list(sizes) == ["gaps", "shift", "town"]
