"""Quotes, comments and notes that hide rows or the header, and values that parsers garble."""

import datetime
import json

import numpy as np
import openpyxl
import pandas as pd
import pytest
from openpyxl.utils.datetime import CALENDAR_MAC_1904, CALENDAR_WINDOWS_1900

import qrff_dask as qd
from qrff_dask.compat.readings import read_as_release
from tests.io.test_first_release import interrupted_store
from tests.io.test_untidy_files import HEADER, ROWS, said, same
from workflows import fuzz


def films(delimiter, titles):
    rows = [[titles.get(i, "Film"), str(80 + i), "ab"[i % 2]] for i in range(60)]
    return "".join(delimiter.join(row) + "\n" for row in [["title", "minutes", "y"], *rows])


@pytest.mark.parametrize(
    ("delimiter", "titles"),
    [
        ("\t", {4: '"Giant', 14: 'Lost 12"'}),
        ("\t", {0: '"Giant', 9: '"Al" Y'}),
        ("\t", {50: '"Giant'}),
        (",", {4: '"Giant', 5: 'Lost 12"', 20: '"One, two"'}),
        (";", {4: '"Giant', 55: '"Steps'}),
    ],
)
def test_a_stray_quote_swallows_no_rows(delimiter, titles, save, small_blocks):
    table = qd.read(save(films(delimiter, titles)), target="minutes", drop="title")
    assert table.y.compute().tolist() == list(range(80, 140))
    assert "do not close within their line" in said(table)


@pytest.mark.parametrize("delimiter", ",\t")
def test_cells_of_several_lines_stay_whole(delimiter, save):
    notes = ["Street 1, Flat 2\nTown, State", "a\n# no comment\nb", "plain"]
    frame = pd.DataFrame({"x": [1, 2, 3] * 4, "note": notes * 4, "z": 5})
    table = qd.read(save(frame.to_csv(sep=delimiter, index=False)), target="note")
    assert (table.y.compute().tolist(), table.notices) == (notes * 4, [])


@pytest.mark.parametrize("comment", ["# again", "#again", "% a, b, c, d", '# a,"b', "# run,,"])
def test_comments_among_the_rows(comment, save):
    table = qd.read(save(HEADER + f"{ROWS}{comment}\n" * 2 + ROWS), target="takings")
    same(table, qd.read(save(HEADER + ROWS * 3), target="takings"))
    assert "skipped 2 comment lines" in said(table)


def test_comments_that_outnumber_the_rows_or_come_late(save, monkeypatch):
    text = "# a remark\n" * 220 + HEADER + ROWS.replace("B", "# one\n# two more\n" * 3 + "B")
    assert len(qd.read(save(text), target=-1)) == 9
    monkeypatch.setattr("qrff_dask.io.text.lines.SPAN_BYTES", 2**16)
    table = qd.read(save(HEADER + ROWS * 2000 + "# run,,\n" + ROWS))
    assert len(table) == table.X.compute().shape[0] == 18_009


@pytest.mark.parametrize("cell", ["#ff0000", "# 7", "#N/A", "%", "//host"])
def test_a_row_may_begin_like_a_comment(cell, save):
    assert len(qd.read(save(HEADER + ROWS.replace("B", cell)))) == 9


def test_a_broken_row_among_such_rows_is_no_comment(save):
    with pytest.raises(qd.InputError, match="where the table has 3"):
        qd.read(save(HEADER + ROWS.replace("B", "#f00") + "#0f0,3\n" + ROWS))


@pytest.mark.parametrize(
    "above",
    [
        "The shops,,\nkept,,by us\nchecked,in,\n",
        "year,2020,2021\nopen,5,6\n\n",
        "takings,,\nin,all,shops\n",
        "Target,takings,EUR\nmade,by,us\nsee,the,notes\nand,so,on\nthat,is,all\n",
        "key: a value\n" * 250,
    ],
    ids=range(5),
)
@pytest.mark.parametrize("margins", [("", ""), (",,", ",,,,")])
def test_the_target_finds_its_header(above, margins, save):
    left, right = margins
    text = "".join(left + line + right + "\n" for line in (above + HEADER + ROWS).splitlines())
    same(qd.read(save(text), target="Takings"), qd.read(save(HEADER + ROWS), target="takings"))


def test_a_value_is_not_taken_for_the_name_of_the_target(save):
    with pytest.raises(qd.InputError, match="no column 'D'"):
        qd.read(save(HEADER + "D,1,2\n" + ROWS), target="D")


def hours_workbook(path, hours, formats, epoch=CALENDAR_WINDOWS_1900):
    book = openpyxl.Workbook()
    book.epoch = epoch
    book.active.append(["hours", "y"])
    for row, value in enumerate(hours, 2):
        book.active.append([value / 24, row % 2])
        book.active.cell(row, 1).number_format = formats[row % len(formats)]
    book.save(path)
    return path


@pytest.mark.parametrize("epoch", [CALENDAR_WINDOWS_1900, CALENDAR_MAC_1904])
@pytest.mark.parametrize("formats", [["h:mm"], ["h:mm", "[h]:mm"]])
def test_durations_past_a_day(epoch, formats, tmp_path, unscaled):
    hours = np.array([0.5, 12, 23.5, 24, 25, 48, 99.25, 1500, 3000])
    table = qd.read(hours_workbook(tmp_path / "a.xlsx", hours, formats, epoch), target="y")
    np.testing.assert_allclose(unscaled(table)[:, 0], 3600 * hours, atol=2)
    if len(formats) == 1:
        later = qd.read(hours_workbook(tmp_path / "b.xlsx", hours[4:7], formats, epoch), like=table)
        np.testing.assert_allclose(later.X, table.X[4:7], atol=1e-6)


def test_early_dates_are_no_durations(tmp_path, unscaled):
    days = [datetime.datetime(1900, 3, 5), datetime.datetime(1904, 1, 9)]
    pd.DataFrame({"born": days}).to_excel(tmp_path / "a.xlsx", index=False)
    seconds = [day.replace(tzinfo=datetime.UTC).timestamp() for day in days]
    np.testing.assert_allclose(unscaled(qd.read(tmp_path / "a.xlsx"))[:, 0], seconds)


@pytest.mark.parametrize("fault", ["quotes", "comment", "durations"])
def test_a_store_of_the_former_reading_resumes(fault, save, tmp_path):
    if fault == "durations":
        path = hours_workbook(tmp_path / "a.xlsx", [1, 12, 30], ["h:mm"])
    else:
        quotes = films("\t", {4: '"Giant', 14: 'Lost 12"'})
        path = save(quotes if fault == "quotes" else HEADER + ROWS + "# run,,\n" + ROWS)
    table = qd.read(path)
    shard, codes = interrupted_store(read_as_release(2, table), tmp_path / "s")
    with pytest.warns(UserWarning, match="begun by release 2"):
        qd.write_codes(table, tmp_path / "s", encoder=qd.QuantizedRFF(16))
    assert shard.read_bytes() == codes


def test_null_lines_are_empty_rows_wherever_a_span_begins(save, small_blocks):
    table = qd.read(
        save("".join(f'null\n{{"a": {i}, "y": {i}}}\n' for i in range(150))), target="y"
    )
    assert table.y.compute().tolist() == list(range(150))
    assert "Skipped 150 rows" in said(table)


@pytest.mark.parametrize(("opening", "closing"), [("[", "]"), ('{"]":', "}")])
def test_the_limit_of_depth(opening, closing, save):
    def nested(depth):
        value = opening * depth + "1" + closing * depth
        return save(f'{{"x": 1, "s": "{"[" * 200}"}}\n{{"x": 2, "v": {value}}}\n')

    assert len(qd.read(nested(99))) == 2
    with pytest.raises(qd.InputError, match=r"line 2 nests .* limit of 100 levels"):
        qd.read(nested(100_000))


def test_comments_among_json_lines(save):
    table = qd.read(save('// made today\n{"x": 1, "s": "#"}\n# more\n{"x": 2}\n'), target="x")
    assert table.y.compute().tolist() == [1, 2]
    assert "skipped 2 comment lines" in said(table)


def test_lists_that_begin_with_null(save, unscaled):
    lists = [[None, None], [None, 2], [3, 4], [5, 9]]
    table = qd.read(save("".join(json.dumps({"v": v}) + "\n" for v in lists)))
    np.testing.assert_allclose(unscaled(table), [[4, 5], [4, 2], [3, 4], [5, 9]], atol=1e-5)


@pytest.mark.parametrize("twice", ['"a.b": 0, "a": {"b": 3}', '"a": {"b": 0, "b": 3}'])
def test_keys_that_collide(twice, save):
    rows = '{"a.b": 1, "x": 1}\n{"a": {"b": 2}, "x": 2}\n'
    table = qd.read(save(rows), target="a.b")
    assert (table.y.compute().tolist(), table.notices) == ([1, 2], [])
    table = qd.read(save(f"{rows}{{{twice}}}\n"), target="a.b")
    assert table.y.compute().tolist() == [1, 2, 3]
    assert "'a.b' more than once" in said(table)


@pytest.mark.slow
def test_damaged_files_give_a_table_or_an_input_error():
    assert list(fuzz.failures(0, 60)) == []
