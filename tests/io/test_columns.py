import numpy as np
import pandas as pd
import pytest

import qrff_dask as qd
from qrff_dask.io.table import contents_of


def column(name, values):
    """A table of one column beside a numeric one."""
    return f"{name},n\n" + "".join(f"{value},{i % 7}\n" for i, value in enumerate(values))


def test_numbers_are_standardized_and_text_is_one_hot(save):
    table = qd.read(save("x,same,kind,ok\n1,7,b,TRUE\n3,7,a,false\n1,7,b,true\n3,7,c,False\n"))
    assert table.feature_names == (
        ["x", "same", "kind=a", "kind=b", "kind=c", "ok=false", "ok=true"]
    )
    assert table.X.dtype == np.float32
    assert table.X.compute()[:2].tolist() == [[-1, 0, 0, 1, 0, 0, 1], [1, 0, 1, 0, 0, 1, 0]]
    assert table.y is None


@pytest.mark.parametrize("blank", ["", "NA", "?", " ? ", "NaN", "null"])
def test_missing_values_are_filled_and_counted(blank, save):
    table = qd.read(save(f"x,kind,n\n1,a,1\n{blank},{blank},2\n3,b,3\n"))
    assert table.X.compute()[:, :3].tolist() == [[-1, 1, 0], [0, 0, 0], [1, 0, 1]]
    assert "Filled in 2 missing values in 'x', 'kind'" in table.notices[0]


def test_a_dash_is_missing_only_among_numbers(save):
    table = qd.read(save("x,kind,y\n1,None,+\n-,a,-\n3,a,-\n"), target="y")
    assert table.X.compute().tolist() == [[-1, 1, 0], [0, 0, 1], [1, 0, 1]]
    assert contents_of(table).labels == ["+", "-"]


@pytest.mark.parametrize(
    "form",
    ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%Y/%m/%d %H:%M", "%d %b %Y", '"%B %d, %Y"'],
)
def test_dates_become_seconds(form, save, unscaled):
    dates = pd.to_datetime(["2024-02-01", "2023-12-25", "2024-03-04"], utc=True)
    table = qd.read(save(column("when", dates.strftime(form))))
    np.testing.assert_allclose(unscaled(table)[:, 0], [d.timestamp() for d in dates], atol=1)


def test_time_zones_count(save, unscaled):
    table = qd.read(save(column("when", ["1970-01-01T02:00:00+01:00", "1970-01-01T00:00:05Z"])))
    assert unscaled(table)[:, 0] == pytest.approx([3600, 5], abs=0.01)


def test_ambiguous_dates_need_the_option_once(save, unscaled):
    path = save(column("when", ["02/01/1970", "03/01/1970"]))
    with pytest.raises(qd.InputError, match=r"line 2, column 'when'.*--day-first"):
        qd.read(path)
    later = qd.read(path, like=qd.read(path, day_first=True))
    assert unscaled(later)[:, 0] == pytest.approx([86400, 2 * 86400])


def test_dates_in_both_orders_are_refused(save):
    with pytest.raises(qd.InputError, match="line 3, column 'when'"):
        qd.read(save(column("when", ["25/01/2020", "01/25/2020", "26/01/2020"])))


def test_identifiers_are_left_out_unless_asked_for(save):
    path = save(column("user", [f"u{i}" for i in range(50)]))
    table = qd.read(path)
    assert table.feature_names == ["n"]
    assert "Left out column 'user'" in table.notices[0]
    assert qd.read(path, categorical=["user", "n"]).X.shape == (50, 57)


def test_one_stray_word_is_an_error_even_in_a_short_column(save):
    with pytest.raises(qd.InputError, match=r"file0.csv, line 3, column 'x': 'two'"):
        qd.read(save(column("x", [1, "two", 3])))


def test_types_are_inferred_on_the_whole_input(save, small_blocks, unscaled):
    rows = ["1,,2"] * 300 + ["1.5,a,more"] * 100
    table = qd.read(save("x,late,doors\n" + "\n".join(rows)))
    assert table.feature_names == ["x", "late=a", "doors=2", "doors=more"]
    np.testing.assert_allclose(unscaled(table)[[0, -1]], [[1, 0, 1, 0], [1.5, 1, 0, 1]], atol=1e-6)


def test_a_large_offset_does_not_swamp_the_spread(save, small_blocks):
    X = qd.read(save(column("x", 10**12 + np.arange(500)))).X.compute()
    assert X[:, 0].std() == pytest.approx(1, rel=1e-5)


def test_chunks_stay_small_after_one_hot(save, monkeypatch):
    monkeypatch.setattr("qrff_dask.columns.inputs.CHUNK_BYTES", 4096)
    table = qd.read(save(column("kind", [f"k{i % 50}" for i in range(500)])), target="n")
    assert max(table.X.chunks[0]) * 50 * 4 <= 4096 + 200
    assert table.X.chunks[0] == table.y.chunks[0]
    assert (table.X.compute().sum(axis=1) == 1).all()


def test_rows_without_a_target_are_skipped_and_counted(save):
    table = qd.read(save("x,y\n1,a\n100,\n3,b\n100,NA\n"), target="y")
    assert table.X.compute().tolist() == [[-1], [1]]
    assert table.notices == ["Skipped 2 rows with no target."]


@pytest.mark.parametrize(
    ("values", "dtype", "task", "labels"),
    [
        (["1", "1.0", "2", "1.0"], "int64", "classify", [1, 2]),
        (["True", "False", "TRUE"], "object", "classify", ["False", "TRUE"]),
        (["1", "a", "b"], "object", "classify", ["1", "a", "b"]),
        ([2**60, 2**60 + 1], "object", "classify", [str(2**60), str(2**60 + 1)]),
        ([i % 100 for i in range(1000)], "int64", "classify", list(range(100))),
        (range(0, 90, 3), "int64", "regress", list(range(0, 90, 3))),
        (np.arange(300) + 0.5, "float64", "regress", None),
    ],
)
def test_targets(values, dtype, task, labels, save):
    table = qd.read(save(column("y", values)), target="y")
    assert (table.y.compute().dtype, contents_of(table).schema.task, contents_of(table).labels) == (
        dtype,
        task,
        labels,
    )


def test_labels_are_written_as_in_training(save):
    schema = contents_of(qd.read(save(column("y", ["+1", "-1.0", "+1"])), target="y")).schema
    assert schema.format_labels(np.array([-1, 1, 1])).tolist() == ["-1.0", "+1", "+1"]


def test_labels_that_look_alike_are_reported(save):
    assert "'Good', 'good'" in qd.read(save(column("y", ["good", "Good"])), target="y").notices[0]


def test_columns_go_by_name_before_position(save):
    path = save("a,0,Big Name,d\n1,2,3,4\n5,6,7,9\n")
    wanted = {"0": "0", 0: "a", "-1": "d", "big_name": "Big Name"}
    assert {key: contents_of(qd.read(path, target=key)).schema.target for key in wanted} == wanted
    assert qd.read(path, drop=["A", -1]).feature_names == ["0", "Big Name"]
    with pytest.raises(qd.InputError, match=r"no column 'e' for the target.*'Big Name'"):
        qd.read(path, target="e")


def test_one_error_names_all_the_columns_of_codes(save):
    rows = "".join(f"{400 + i},{i % 7},{500 + i},{i}\n" for i in range(30))
    path = save(f"a,b,c,d\n{rows}V58,1,E88,5\n401,2,428,unknown\n")
    with pytest.raises(qd.InputError, match=r"line 32.*\(--categorical a,c,d\).*missing="):
        qd.read(path)
    assert qd.read(path, categorical="a,c,d").feature_names[30:32] == ["a=V58", "b"]
    with pytest.raises(qd.InputError, match="no column 'e' for categorical"):
        qd.read(path, categorical="a,c,e")


def test_a_header_below_notes_is_suggested(save):
    with pytest.raises(qd.InputError, match="skip_rows=1"):
        qd.read(save("checked,in,\nname,role,age\n" + "m,coach,47\nn,player,28\n" * 4))


def test_dates_among_day_numbers_are_named(save):
    assert "day numbers" in qd.read(save("d\n" + "15/06/2021\n44362\n" * 9)).notices[0]
    with pytest.raises(qd.InputError, match="day numbers, such as 44362"):
        qd.read(save("d\n" + "15/06/2021\n" * 9 + "44362\n"))


def test_repeated_codes_are_no_identifiers(save):
    table = qd.read(
        save("ward_id,x\n" + "".join(f"{i % 18 * 50},{i % 4 or ''}\n" for i in range(60)))
    )
    assert "18 codes" in table.notices[0]
    assert "--categorical ward_id" in table.notices[0]
    assert "15 missing values in 'x' (25% of the rows)" in table.notices[1]
