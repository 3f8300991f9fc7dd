import datetime
import gzip
import json

import numpy as np
import openpyxl
import pandas as pd
import pytest

import qrff_dask as qd
from qrff_dask.io.table import contents_of, text_columns


@pytest.fixture
def frame(rng):
    return pd.DataFrame(
        {
            "x": pd.Series(rng.normal(size=60)).mask(rng.random(60) < 0.1),
            "n": rng.integers(1000, 2000, 60),
            "note": rng.choice(['a, "b"', "two\nlines", "é"], 60),
            "ok": rng.random(60) < 0.5,
            "day": pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 999, 60), "h"),
            "y": rng.integers(0, 3, 60),
        }
    )


WRITERS = {
    "a.xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "offset.xlsx": lambda frame, path: frame.to_excel(path, startrow=2, startcol=3),
    "a.jsonl": lambda frame, path: frame.to_json(
        path, orient="records", lines=True, date_format="iso"
    ),
}


@pytest.mark.parametrize("name", WRITERS)
def test_the_values_are_those_of_the_frame(name, frame, tmp_path, small_blocks):
    WRITERS[name](frame, tmp_path / name)
    table, wanted = qd.read(tmp_path / name, target="y"), qd.read(frame, target="y")
    assert table.X.numblocks[0] > 3
    assert table.feature_names == wanted.feature_names
    np.testing.assert_allclose(table.X, wanted.X, atol=1e-6)
    np.testing.assert_array_equal(table.y, frame.y)


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_sheets(tmp_path, save):
    data = [["Report"], [], ["x", "at"], [1, datetime.time(1)], [3, datetime.time(2)], [], ["End."]]
    path = workbook(tmp_path / "a.xlsx", First=[["z"], [1], ["two"], [3]], Data=data)
    with pytest.raises(qd.InputError, match="line 3, column 'z': 'two'"):
        qd.read(path)
    assert "sheets 'First', 'Data'" in qd.read(path, categorical="z").notices[0]
    table = qd.read(path, sheet="data")
    assert table.X.compute().tolist() == [[-1, -1], [1, 1]]
    assert len(qd.read(path, like=table)) == 2
    assert len(qd.read(workbook(tmp_path / "b.xlsx", Other=data[:4]), like=table)) == 1
    with pytest.raises(qd.InputError, match=r"no sheet 'Nope'.*'First', 'Data'"):
        qd.read(path, sheet="Nope")
    with pytest.raises(qd.InputError, match="sheet applies to workbooks"):
        qd.read(save("x\n1\n"), sheet="Data")


def test_a_workbook_names_the_option_that_helps(tmp_path):
    path = workbook(tmp_path / "a.xlsx", Notes=[["By us"]], Data=[["y"], [1.5], ["1 234,5"], [2.5]])
    with pytest.raises(qd.InputError, match=r"--sheet NAME\) to one of 'Data'"):
        qd.read(path, target="y")
    with pytest.raises(qd.InputError, match="--decimal ,"):
        qd.read(path, sheet="Data")
    table = qd.read(path, sheet="Data", decimal=",")
    assert contents_of(qd.read(path, like=table)).load_columns(()).compute().max() == 1234.5


def test_workbooks_that_cannot_be_read(tmp_path, save):
    with pytest.raises(qd.InputError, match="holds no rows"):
        qd.read(workbook(tmp_path / "a.xlsx", Empty=[]))
    with pytest.raises(qd.InputError, match="no workbook, or has a password"):
        qd.read(save(b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(600)))


def lines(*rows):
    return "".join(json.dumps(row) + "\n" for row in rows)


def test_json_objects_lists_and_mixed_values(save):
    text = lines(
        {"x": 1, "at": {"town": "a", "xy": [0, 4]}, "tags": ["p"], "v": None},
        {"at": {"xy": [2, 0], "town": "b"}, "x": "3", "v": {"w": 1}},
        {"at": None, "x": None, "v": {"w": 3}},
    )
    for content in text, gzip.compress(text.replace('"3"', "3").encode()), text.encode("utf-16"):
        table = qd.read(save(content))
        names = ["x", "at.town=a", "at.town=b", "at.xy[0]", "at.xy[1]", "v.w"]
        assert table.feature_names == names
        assert table.X.compute().tolist() == [
            [-1, 1, 0, -1, 1, 0],
            [1, 0, 1, 1, -1, -1],
            [0, 0, 0, 0, 0, 1],
        ]


def test_a_json_key_that_first_shows_late(save):
    rows = [{"x": i % 2, "v": [1, 2], "pad": "-" * 90} for i in range(1500)]
    table = qd.read(save(lines(*rows, {"x": 1, "v": [1], "late": "2020-01-01"})), drop="pad")
    assert table.feature_names == ["x", "late"]
    assert contents_of(table).schema.columns[1].kind == "date"
    assert text_columns(table, ["late"])[1].compute()[-2:, 0].tolist() == ["", "2020-01-01"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('{"x": 1', "is not one whole JSON object"),
        ("[1]", "is not one whole JSON object"),
        ('{"x": "two"}', "'two' is not a finite number"),
    ],
)
def test_a_broken_json_line_is_located(line, message, save):
    with pytest.raises(qd.InputError, match=f"line 4.*{message}"):
        qd.read(save('{"x": 1}\n\n{"x": 2}\n' + line + '\n{"x": 3}\n'))


def test_json_below_a_stray_line_is_no_csv(save):
    with pytest.raises(qd.InputError, match="line 1: 'made today' is not one whole JSON"):
        qd.read(save("made today\n" + lines({"x": 1, "y": 2}, {"x": 2, "y": 3})))
