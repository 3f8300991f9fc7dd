"""Files as people and programs write them: each gives the right values, or says what is odd."""

import gzip
import io
import tarfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import qrff_dask as qd
from qrff_dask.io.table import contents_of, text_columns

HEADER = "shop,staff,takings\n"
ROWS = "".join(f"{'ABC'[i % 3]},{3 + i % 5},{20 + 1.5 * i}\n" for i in range(9))


def same(table, other):
    assert table.feature_names == other.feature_names
    np.testing.assert_allclose(table.X, other.X, atol=1e-6)
    np.testing.assert_array_equal(table.y, other.y)


def said(table):
    return " ".join(table.notices)


@pytest.fixture
def clean(save):
    return qd.read(save(HEADER + ROWS), target="takings")


@pytest.mark.parametrize(
    ("text", "notice"),
    [
        (HEADER + ROWS + "Figures are provisional\n", "1 line below"),
        (HEADER + ROWS + "\nSource: the tills, 2024\n(9 rows)\n\n", "2 lines below"),
        (HEADER + ROWS + ",,\nAll rights reserved,,\n", "1 line below"),
        (HEADER + ROWS + "\nWe thank A, B, C, D and E", "1 line below"),
        (HEADER + ROWS + "# 9,3\n", "1 line below"),
        (HEADER + ROWS + "\nNotes\nStaff, if any, are counted\n,,By us\n", "3 lines below"),
        (HEADER + ",people,EUR\n" + ROWS, "1 line of units"),
        (HEADER + "text,int,float\n-,[n],[€]\n" + ROWS, "2 lines of units"),
        ("X1,X2,Y\n" + HEADER + ROWS, "skip_rows=0"),
        ("Place,Size,Size\n" + HEADER + ROWS, "units or further names"),
        (HEADER + ROWS.replace("B,7", HEADER + "B,7"), "repeat the header"),
        ("'" + (HEADER + ROWS).replace(",", "','").replace("\n", "'\n'")[:-1], "single quotes"),
        (HEADER + ROWS.replace("A", "'A'"), "single quotes"),
    ],
    ids=range(13),
)
def test_what_surrounds_the_rows_is_skipped(text, notice, clean, save):
    path = save(text)
    for options in {"target": "takings"}, {"target": -1}, {"like": clean}:
        table = qd.read(path, **options)
        same(table, clean)
        assert notice in said(table)
    assert len(qd.read(save(gzip.compress(text.encode())), like=clean, target=False)) == 9


@pytest.mark.parametrize("end", ["B,4", "B", "\nD,4", "D,4,1,9", "7"])
def test_a_broken_last_row_is_no_footer(end, save):
    with pytest.raises(qd.InputError, match="where the table has 3"):
        qd.read(save(HEADER + ROWS + end))


def test_a_last_row_with_gaps_is_a_row(save):
    assert len(qd.read(save(HEADER + ROWS + "D,,\n"))) == 10
    assert len(qd.read(save('x,note\n1,a\n2,a\n3,"two\nSource: lines"\n'))) == 3


@pytest.mark.parametrize("word", ["more", "five or more"])
def test_sorted_codes_are_no_footer(word, save):
    assert len(qd.read(save("doors,y\n" + "2,a\n4,b\n" * 6 + f"{word},a\n" * 6))) == 18


def test_a_first_row_with_a_word_is_no_row_of_units(save):
    with pytest.raises(qd.InputError, match="line 2, column 'staff': 'few'"):
        qd.read(save(HEADER + "A,few,some\n" + ROWS))


def test_the_name_of_the_target_chooses_between_two_headers(save):
    path = save("a,b\nc,d\n1,2\n3,5\n")
    assert qd.read(path, target="b").feature_names == ["a"]
    assert qd.read(path, target="d").feature_names == ["c"]
    assert qd.read(path, skip_rows=1).feature_names == ["c", "d"]


@pytest.mark.parametrize("late", [HEADER, "'A, B',3,1\n", "A\\, B,3,1\n"])
def test_markup_that_first_shows_late(late, save, monkeypatch):
    monkeypatch.setattr("qrff_dask.io.text.lines.SPAN_BYTES", 2**16)
    table = qd.read(save(HEADER + ROWS * 2000 + late + ROWS), target="shop")
    assert set(table.y.compute()) == {"A", "B", "C"} | ({"A, B"} if late != HEADER else set())
    assert len(table) == table.X.compute().shape[0] == 18_009 + (late != HEADER)


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        (r"one\, two", "one, two"),
        (r'"say \"hi\""', 'say "hi"'),
        (r'"a \"b\", c"', 'a "b", c'),
        (r"'it\'s'", "it's"),
        ("'it''s, \"so\"'", 'it\'s, "so"'),
        (r"C:\new\dir", r"C:\new\dir"),
        ('"C:\\dir\\"', "C:\\dir\\"),
        ("'90s", "'90s"),
        ("O'Neil's", "O'Neil's"),
    ],
)
def test_quotes_and_backslashes(cell, value, save):
    table = qd.read(save(f"y,x\n{cell},1\nb,\\N\nb,3\n"), target="y")
    assert table.y.compute().tolist() == [value, "b", "b"]
    assert table.X.compute().tolist() == [[-1], [0], [1]]


@pytest.mark.parametrize(
    "names",
    [
        "land,2019,2020,2021",
        "1990,2000,2010,2020",
        "land,size,2020,2021,2022",
        "land,1/22/20,1/23/20",
    ],
)
def test_a_header_of_years_or_dates(names, save):
    first, count = ("x" if names[0] == "l" else "7.5"), names.count(",")
    table = qd.read(save(names + "\n" + f"{first}{',4.5' * count}\n" * 3), target=-1)
    assert (len(table), contents_of(table).schema.names) == (3, tuple(names.split(",")))


def test_a_target_may_be_a_year(save):
    assert qd.read(save("land,2020\na,1\nb,2\n"), target="2020").y.compute().tolist() == [1, 2]


@pytest.mark.parametrize("text", ["a,2019,2020\nb,1987,1990\nc,2001,2003\n", "1900,2100\n7,8\n"])
def test_years_may_be_data(text, save):
    assert len(qd.read(save(text))) == text.count("\n")


@pytest.mark.parametrize("form", ["%Y-%m", "%Y/%m", "%m/%Y", "%b %Y", "%B-%Y", "%YM%m"])
def test_months_are_dates(form, save, unscaled):
    months = pd.date_range("2019-11-01", periods=14, freq="MS", tz="UTC")
    table = qd.read(save("month,x\n" + "".join(months.strftime(form) + ",1\n")))
    np.testing.assert_allclose(unscaled(table)[:, 0], [m.timestamp() for m in months], atol=10)


def test_seasons_are_no_months(save):
    table = qd.read(save("season,x\n" + "2010-11,1\n2011-12,2\n2012-13,3\n" * 2))
    assert table.feature_names[:3] == ["season=2010-11", "season=2011-12", "season=2012-13"]


@pytest.mark.parametrize(
    ("text", "notice"),
    [
        ("PassengerId,x\n" + "".join(f"{i},{i % 2}\n" for i in range(1, 9)), "--drop PassengerId"),
        ("x,Sl. No.\n" + "".join(f"{i % 2},{i}\n" for i in range(5, 9)), "--drop 'Sl. No.'"),
        ("".join(f"{i},{i % 2}.5\n" for i in range(30)), "--drop 0"),
        ("born,x\n12/25/68,1\n1/1/99,2\n", "'12/25/68' has a two-digit year"),
        ("sex,x\nMale,1\nmale,2\nFemale,3\n", "such as 'Male', 'male'"),
        (HEADER + ROWS + "Total,43,234\n", "line 11, column 'shop': 'Total' seems to mark"),
        (HEADER + ROWS + ",43,234\n", "totals of 'staff', 'takings'"),
        ("year,x\n2001,1\n2002,2\nTotal,3\n", "1 line below the table, starting 'Total,3'"),
    ],
    ids=range(8),
)
def test_what_may_be_wrong_gets_a_notice(text, notice, save):
    assert notice in said(qd.read(save(text)))


def test_an_ordinary_file_gets_no_notice(save):
    text = "age,count,day,y\n" + "".join(f"{20 + i},{i},3/25/9{i % 9},a\n" for i in range(30))
    assert qd.read(save(text), target="y").notices == []


def test_a_row_without_a_target_does_not_hide_an_index(save):
    table = qd.read(save("id,x,y\n1,5,a\n2,6,\n3,7,b\n4,5,a\n"), target="y")
    assert table.feature_names == ["x"]
    assert "'id': it is a saved index" in said(table)


@pytest.mark.parametrize("far", ["999999", "-1e300"])
@pytest.mark.parametrize("in_parts", [False, True])
def test_a_far_cell_does_not_set_the_scale(far, in_parts, rng, save, request):
    if in_parts:
        request.getfixturevalue("small_blocks")
    values = rng.normal(size=400).round(3)
    table = qd.read(save("\n".join(["x", *map(str, values), far])))
    X = table.X.compute()[:, 0]
    np.testing.assert_allclose(X[:-1], (values - values.mean()) / values.std(), atol=1e-5)
    assert 1e5 < abs(X[-1]) < 2e25
    assert "1 value far from the rest" in said(table)


@pytest.mark.parametrize("mode", ["w", "w:gz", "w:xz"])
def test_tar_archives(mode, clean, save):
    def archive(*names):
        buffer, data = io.BytesIO(), (HEADER + ROWS).encode()
        with tarfile.open(fileobj=buffer, mode=mode) as tar:
            for name in names:
                member = tarfile.TarInfo(name)
                member.size = len(data)
                tar.addfile(member, io.BytesIO(data))
        return save(buffer.getvalue())

    same(qd.read(archive("./._a.csv", "./a.csv"), target="takings"), clean)
    with pytest.raises(qd.InputError, match=r"tar archive that must hold one file.*'b.csv'"):
        qd.read(archive("a.csv", "b.csv"))


def test_an_unknown_code_page_is_shown_in_the_usual_ones(save):
    path = save("town,x\nÅland,1\nBonn,2\n".encode("mac_roman"))
    with pytest.raises(qd.InputError, match="mac_roman gives 'Åland'"):
        qd.read(path)
    assert qd.read(path, encoding="mac_roman").feature_names[1] == "town=Åland"


def test_a_dropped_column_is_not_examined(save, unscaled):
    path = save("x;junk\n1.25;1,2\n2;3,4\n3;äöü".encode() + b"\xff\n")
    assert unscaled(qd.read(path, drop="junk"))[:, 0] == pytest.approx([1.25, 2, 3])
    with pytest.raises(qd.InputError, match="line 4: the byte 0xff"):
        qd.read(path, drop="x")


def test_drop_must_name_a_column_of_a_later_or_the_training_file(save):
    trained, later = qd.read(save("id,x\n7,1\n9,3\n"), drop="id"), save("x,more\n1,2\n")
    assert len(qd.read(later, like=trained, drop=["id", "more"])) == 1
    with pytest.raises(qd.InputError, match="no column 'nosuch' for drop"):
        qd.read(later, like=trained, drop="nosuch")
    with pytest.raises(qd.InputError, match="'x' is one of the model's features"):
        qd.read(later, like=trained, drop="x")


def test_columns_as_they_were_spelt(clean, save, small_blocks, tmp_path):
    ids = [f"{i:04}" if i % 7 else "NA" for i in range(90)]
    rows = [f"{id},{row}" for id, row in zip(ids, (ROWS * 10).splitlines(), strict=True)]
    path = save("Key," + HEADER + "\n\n".join([*rows, "=1+1,A,03,"]))
    names, texts = text_columns(qd.read(path, like=clean, target=False), ["key", 2])
    assert names == ["Key", "staff"]
    assert texts.compute()[:, 0].tolist() == [*ids, "=1+1"]
    assert texts.compute()[-1, 1] == "03"
    table = qd.read(path, like=clean)
    assert text_columns(table, ["key"])[1].chunks[0] == table.X.chunks[0]
    assert text_columns(table, ["key"])[1].compute()[:, 0].tolist() == ids
    with pytest.raises(qd.InputError, match="no column 'nosuch' for keep"):
        text_columns(table, ["nosuch"])
    pq.write_table(pa.table({"id": [2**62 + 1, None], "x": [1, 2]}), tmp_path / "a.pq")
    texts = text_columns(qd.read(tmp_path / "a.pq", drop="id"), ["id"])[1]
    assert texts.compute().tolist() == [[str(2**62 + 1)], [""]]


def test_arff_with_both_quotes_and_comments(save):
    text = """@relation r % remark
    @attribute s {'a, b', "it's", '5 % off'} % remark
    @attribute x numeric
    @data
    "it's",1 % it's "odd", this
    'a, b',2% glued
    '5 % off',3
    "say \\"a\\"",?
    """
    table = qd.read(save(text), target="s", missing=[])
    assert table.y.compute().tolist() == ["it's", "a, b", "5 % off", 'say "a"']
    assert np.sign(table.X.compute()).tolist() == [[-1], [0], [1], [0]]


def parquet(tmp_path, **columns):
    pq.write_table(pa.table(columns), tmp_path / "a.parquet")
    return tmp_path / "a.parquet"


def test_parquet_text_without_its_annotation(tmp_path):
    path = parquet(tmp_path, town=["Köln".encode(), b"Bonn"], y=[b"a", b"b"])
    table = qd.read(path, target="y")
    assert table.feature_names == ["town=Bonn", "town=Köln"]
    assert table.y.compute().tolist() == ["a", "b"]


@pytest.mark.parametrize(
    "kind", [pa.timestamp("ms"), pa.timestamp("us", "Asia/Tokyo"), pa.date64()]
)
def test_parquet_times_past_the_year_9999(kind, tmp_path):
    ticks = pa.array([86_400_000 * 4_000_000, 0]).cast(kind)
    assert qd.read(parquet(tmp_path, when=ticks)).X.compute().tolist() == [[1], [-1]]


@pytest.mark.parametrize("even_rows", [1, 300])
def test_parquet_lists_of_different_lengths(even_rows, tmp_path):
    trained = qd.read(parquet(tmp_path, v=[[1, 2]], x=[0]))
    path = parquet(tmp_path, v=[[1, 2]] * even_rows + [[3]], x=[0] * even_rows + [1])
    table = qd.read(path)
    assert table.feature_names == ["x"]
    assert "different lengths" in said(table)
    assert qd.read(path, drop="v").notices == []
    with pytest.raises(qd.InputError, match=f"row {even_rows + 1}, column 'v': the list has 1"):
        qd.read(path, like=trained)
