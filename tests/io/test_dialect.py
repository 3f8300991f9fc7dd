import csv
import io
import random

import numpy as np
import pytest

import qrff_dask as qd
from qrff_dask.io.table import contents_of

CLEAN = "size,town,price,label\n1.5,Zürich,1200,a\n-2.25,Köln,30,b\n3,Zürich,45000,a\n"
BODY = CLEAN.partition("\n")[2]
VALUES = [[1.5, 0, 1, 1200], [-2.25, 1, 0, 30], [3, 0, 1, 45000]]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")

SPELLINGS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "code page": CLEAN.encode("cp1252"),
    "decomposed accents": CLEAN.replace("ü", "u\u0308"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "aligned with blanks": CLEAN.replace(",", "  \t ").replace("\n", " \n  "),
    "decimal commas": GERMAN,
    "thousands with dots": GERMAN.replace("1200", "1.200").replace("45000", "45.000"),
    "thousands with commas": CLEAN.replace("1200", '"1,200"').replace("45000", '"45,000.0"'),
    "thousands with gaps": CLEAN.replace("1200", "1\u202f200").replace("45000", "45'000"),
    "money": CLEAN.replace("1200", "$1200").replace("-2.25", "(2.25)").replace("30,", "30 €,"),
    "typeset minus": CLEAN.replace("-", "−"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.rstrip(),
    "padding": CLEAN.replace(",", " , "),
    "padded quotes": CLEAN.replace("Köln", ' "Köln"'),
    "blank rows": "\n" + CLEAN.replace("b\n", "b\n\n  \n,,,\n") + "\n\x1a",
    "titles": "Sales by town\nExported today, by us\n\n" + CLEAN,
    "padded title": "Sales,,,\n,,,\n" + CLEAN,
    "group names": "Place,,Result,\n" + CLEAN,
    "separator line": "sep=;\n" + GERMAN,
    "commented header": "# made by a program\n# " + CLEAN,
    "no header": BODY,
    "title and no header": "|1x3 Cross validator\n" + BODY,
    "final delimiters": CLEAN.replace("\n", ",\n"),
    "final delimiters below the header": CLEAN.replace(BODY, BODY.replace("\n", ",\n")),
    **{
        f"index named {name!r}": "".join(
            f"{first}{line}\n"
            for first, line in zip([name, "0,", "1,", "2,"], CLEAN.splitlines(), strict=True)
        )
        for name in [",", "Unnamed: 0,", "id,", ""]
    },
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_each_spelling_gives_the_clean_files_values(name, save, unscaled):
    path = save(SPELLINGS[name])
    for table in qd.read(path, target=-1), qd.read(path, like=qd.read(save(CLEAN), target="label")):
        np.testing.assert_allclose(unscaled(table), VALUES, rtol=1e-4)
        assert table.y.compute().tolist() == ["a", "b", "a"]


@pytest.mark.parametrize(
    ("name", "notice"),
    [("titles", "2 title lines"), ("code page", "cp1252"), ("no header", "--header")],
)
def test_a_guess_is_reported(name, notice, save):
    assert notice in " ".join(qd.read(save(SPELLINGS[name])).notices)


def test_a_named_encoding_is_used_and_remembered(save):
    path = save("x,town\n1,Київ\n2,Львів\n".encode("cp1251"))
    table = qd.read(path, target="town", encoding="cp1251")
    assert qd.read(path, like=table).y.compute().tolist() == ["Київ", "Львів"]


def test_a_code_page_that_shows_late(save):
    path = save(("x,town\n" + "1,Bonn\n" * 30_000 + "2,Köln\n").encode("cp1252"))
    assert contents_of(qd.read(path, target="town")).labels == ["Bonn", "Köln"]


def test_a_stray_byte_in_utf8_is_located(save):
    with pytest.raises(qd.InputError, match=r"line 5: the byte 0xeb.*--encoding"):
        qd.read(save(CLEAN.encode() + b"4,Zo\xeb,1,a\n"))


@pytest.mark.parametrize(("mark", "other"), [".,", ",."])
def test_an_ambiguous_decimal_mark_needs_the_option(mark, other, save, unscaled):
    path = save(f"a;b\n1{mark}234;1\n5{mark}678;2\n")
    with pytest.raises(qd.InputError, match=r"line 2, column 'a'.*decimal=',' \(--decimal ,\)"):
        qd.read(path)
    assert unscaled(qd.read(path, decimal=other))[:, 0] == pytest.approx([1234, 5678])
    later = qd.read(path, like=qd.read(path, decimal=mark))
    assert unscaled(later)[:, 0] == pytest.approx([1.234, 5.678])


def test_a_header_with_numbers_for_names(save):
    path = save("2019,2020,total\n1.5,2,3\n4,5,6\n")
    with pytest.raises(qd.InputError, match=r"line 1 has both.*header=True \(--header\)"):
        qd.read(path)
    assert len(qd.read(path, header=True)) == len(qd.read(path, target="total")) == 2
    assert qd.read(save(",0,1\n0,.5,2\n1,.7,3\n")).feature_names == ["0", "1"]


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("1,5 2,5\n3,5 4,5\n", ["0", "1"]),
        ("12:30 1\n13:30 2\n", ["0", "1"]),
        ("a,,c\nb,x,y\nb,8,y\nb,x,y\nb,x,y\nb,1,y\n", ["a=b", "1=1", "1=8", "1=x", "c=y"]),
    ],
)
def test_tables_that_resemble_another_dialect(text, names, save):
    assert qd.read(save(text)).feature_names == names


def test_options_overrule_what_would_be_guessed(save, unscaled):
    table = qd.read(save("9:9\n1:2\n3:5\n"), format="csv", delimiter=":", skip_rows=1, header=False)
    np.testing.assert_allclose(unscaled(table), [[1, 2], [3, 5]])


@pytest.mark.parametrize("stray_quote", ["", '5" nail'])
def test_quoted_newlines_on_span_boundaries(stray_quote, save, small_blocks, unscaled):
    notes = ['"one\n7,x,y\n""two"""', stray_quote or "plain"]
    rows = "".join(f"{i},{notes[i % 2]},{i % 3}\n" for i in range(300))
    table = qd.read(save("x,note,k\n" + rows), target="note")
    assert table.X.numblocks[0] > 5
    np.testing.assert_allclose(unscaled(table)[:, 0], range(300), atol=1e-3)
    assert table.y.compute()[:2].tolist() == ['one\n7,x,y\n"two"', notes[1]]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("1,2", "line 402 has 2 cells where the table has 3"),
        ("1,2,3,4", "line 402 has 4 cells"),
        ('1,"2,3', "line 402 opens a quote"),
        ("1,oops,3", "line 402, column 'b': 'oops' is not a finite number.*--categorical b"),
        ("1,inf,3", "line 402, column 'b': 'inf' is not a finite"),
        ("1,\x1b[2J,3", r"'\\x1b\[2J'"),
    ],
)
def test_a_broken_line_is_located(line, message, save, small_blocks):
    path = save("a,b,c\n" + "1,2,3\n\n" * 200 + line + "\n" + "4,5,6\n" * 50)
    with pytest.raises(qd.InputError, match=message):
        qd.read(path).X.compute()


def test_a_late_value_after_the_final_delimiter_is_not_lost(save):
    with pytest.raises(qd.InputError, match="line 301 has a value in column 2"):
        qd.read(save("1,2,\n" * 300 + "1,2,3\n"))


@pytest.mark.parametrize("start", ["", "a,b\n" + "1,2\n" * 50_000], ids=["header", "row"])
def test_a_line_past_the_limit_is_refused(start, save, monkeypatch):
    monkeypatch.setattr("qrff_dask.io.text.lines.MAX_LINE_BYTES", 2**16)
    monkeypatch.setattr("qrff_dask.io.text.lines.SPAN_BYTES", 2**16)
    with pytest.raises(qd.InputError, match="longer than the limit of 65,536 bytes"):
        qd.read(save(start + "9" * 2**20))


def test_a_header_past_the_limit_is_refused(save):
    with pytest.raises(qd.InputError, match="past the limit of 100,000"):
        qd.read(save("a," * 100_001 + "\n"))


QUOTINGS = [
    {},
    {"quoting": csv.QUOTE_ALL},
    {"quotechar": "'"},
    {"quotechar": "'", "quoting": csv.QUOTE_ALL},
    {"doublequote": False, "escapechar": "\\", "quoting": csv.QUOTE_ALL},
    {"quoting": csv.QUOTE_NONE, "escapechar": "\\"},
]


@pytest.mark.parametrize(
    "seed", [*range(12), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(12, 60))]
)
def test_random_dialects_give_back_the_same_numbers(seed, save, small_blocks, unscaled):
    choose, rng = random.Random(seed).choice, np.random.default_rng(seed)
    numbers = rng.normal(0, 3000, (choose([5, 40, 120]), choose([2, 3, 6]))).round(2)
    delimiter, decimal, quoting = choose(",;\t| "), choose(".,"), QUOTINGS[seed % len(QUOTINGS)]
    if quoting.get("quoting") == csv.QUOTE_NONE and delimiter == " ":
        delimiter = ","
    group = choose(["", "'", "," if decimal == "." else "."])
    pad = "" if delimiter == " " else choose(["", " "])
    odd = choose(["d", 'say "x"', "it's", f"e{delimiter}f", *(["two\nlines"] * (seed % 6 < 2))])
    if quoting.get("quoting") == csv.QUOTE_NONE:  # Only a delimiter shows that there are escapes.
        odd = f'"e"{delimiter}f'
    labels = rng.choice(["é", "b c", odd], len(numbers)).tolist()
    marks = str.maketrans({".": decimal, ",": group})
    rows = [
        [pad + f"{value:,.2f}".translate(marks) + pad for value in row] + [label]
        for row, label in zip(numbers, labels, strict=True)
    ]
    if marker := choose([None, None, "unknown", "-99999"]):
        rows[3][1], numbers[3, 1] = marker, np.delete(numbers[:, 1], 3).mean()
    if header := choose([None, "words", "years", "units", "repeated"]):
        count = numbers.shape[1]
        names = [str(2001 + j) if header == "years" else f"size{j}" for j in range(count)]
        if header == "units":
            rows.insert(0, ["m/s"] * count + ["-"])
        rows.insert(0, [*names, "label"])
        if header == "repeated":
            rows.insert(4, rows[0])
        elif header == "words" and delimiter != " " and choose([True, False]):
            rows = [[str(i - 1) if i else "", *row] for i, row in enumerate(rows)]
    rows.insert(choose(range(len(rows))), [])
    above, below = choose([[], [["Report"]]]), choose([[], [[], ["Source: us"]], [["End"]]])
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, lineterminator=choose(["\n", "\r\n"]), **quoting)
    writer.writerows(above + rows + below)
    encoding = choose(["utf-8", "utf-8-sig", "utf-16", "cp1252"])

    table = qd.read(save(text.getvalue().encode(encoding)), target=-1, missing=marker)

    np.testing.assert_allclose(unscaled(table), numbers, atol=0.004)
    assert table.y.compute().tolist() == labels
