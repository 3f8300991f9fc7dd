import numpy as np
import pandas as pd
import pytest

import qrff_dask as qd
from qrff_dask.columns.schema import Schema
from qrff_dask.io.table import contents_of

TEXT = "x;kind;y\n1,0;a;0,5\n-200;-200;1,5\n3;b;2,5\n-200,0;a;3,5\n9;b;-200,00\n"
X = [[-1, 1, 0], [0, 0, 0], [1, 0, 1], [0, 1, 0]]


@pytest.mark.parametrize("missing", [["", "-200"], "-200", [-200], -200.0])
def test_a_number_is_missing_however_it_is_written(missing, save):
    table = qd.read(save(TEXT), target="y", missing=missing)
    assert table.X.compute().tolist() == X
    assert table.y.compute().tolist() == [0.5, 1.5, 2.5, 3.5]


def test_the_markers_are_saved_in_a_version_of_their_own(save):
    saved = contents_of(qd.read(save(TEXT), target="y", missing=["-200"])).schema.to_json()
    assert (saved["version"], saved["habits"]["missing"]) == (2, ["-200"])
    schema = Schema.from_json(saved)
    assert qd.read(save(TEXT), like=schema).X.compute().tolist() == X
    frame = pd.DataFrame({"x": [-200, 7], "kind": ["a", "b"]})
    assert qd.read(frame, like=schema).X.compute()[:, 0].tolist() == [0, 5]
    assert qd.read(frame, like=schema, missing=[7]).X.compute()[:, 0].tolist() == [-202, 0]


def test_typed_columns_take_markers():
    frame = pd.DataFrame(
        {
            "x": np.array([1, -9.9, 3, np.nan], np.float32),
            "day": np.array(["2020-01-01", "9999-12-31", "2020-01-03", "NaT"], "M8[s]"),
            "code": [1, -9.9, 1, np.nan],
        }
    )
    table = qd.read(frame, missing=["-9.9", "9999-12-31"], categorical="code")
    assert table.X.compute().tolist() == [[-1, -1, 1], [0, 0, 0], [1, 1, 1], [0, 0, 0]]


def test_na_can_be_a_label_and_a_category(save):
    table = qd.read(save("code,y\nNA,EU\nDE,NA\nDE,\n"), target="y", missing=[])
    assert table.feature_names == ["code=DE", "code=NA"]
    assert table.y.compute().tolist() == ["EU", "NA"]
    table = qd.read(save("x\n1\n2\n3\n"), targets=save("NA\nnone\nNA\n"), missing="none")
    assert table.y.compute().tolist() == ["NA", "NA"]


@pytest.mark.parametrize("word", ["NA", "NaN", "-"])
def test_the_list_is_the_whole_list(word, save):
    path = save(f"x,n\n1,1\nUnknown,2\n3,3\n{word},4\n5,5\n6,6\n")
    with pytest.raises(qd.InputError, match=r"missing=\['Unknown'\] \(--missing Unknown\)"):
        qd.read(path)
    with pytest.raises(qd.InputError, match=f"--missing Unknown --missing {word}"):
        qd.read(path, missing=["Unknown"])
    assert "2 missing values" in qd.read(path, missing=["Unknown", word]).notices[0]


def test_markers_in_the_first_row_make_no_header(save):
    assert len(qd.read(save("gone,gone,1\n1,2,3\n4,5,6\n"), missing="gone")) == 3
    assert len(qd.read(save("a,b\ngone,gone\n1,2\n4,5\n"), missing="gone")) == 3


def test_a_matrix_takes_markers_only_for_its_targets(save):
    table = qd.read(save("1 1:-1\n-1 1:2\n"), missing=-1)
    assert table.X.compute().toarray().tolist() == [[-1]]
    assert "only to targets" in table.notices[-1]


@pytest.mark.parametrize("missing", [True, [None], {"x": "NA"}])
def test_other_markers_are_refused(missing, save):
    with pytest.raises(qd.InputError, match="missing must be a list"):
        qd.read(save(TEXT), missing=missing)
