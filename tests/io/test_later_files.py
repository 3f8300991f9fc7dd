import json

import numpy as np
import pandas as pd
import pytest

import qrff_dask as qd
from qrff_dask.columns.schema import Schema
from qrff_dask.io.table import contents_of, matches_schema, unused_options

SAVED = {
    "version": 1,
    "width": 3,
    "columns": [
        {"name": "x", "kind": "number", "mean": 2.0, "scale": 1.0},
        {"name": "kind", "kind": "category", "categories": ["a", "b"]},
    ],
    "names": ["x", "y", "kind"],
    "target": {
        "name": "y",
        "task": "classify",
        "text": True,
        "labels": ["<=50K", ">50K"],
        "spellings": None,
    },
    "habits": {"delimiter": ",", "decimal": ".", "header": True},
}


@pytest.fixture
def trained(save):
    return qd.read(save("x,y,kind\n1,<=50K,a\n3,>50K,b\n"), target="y")


def test_the_saved_form_is_stable(trained):
    assert json.loads(json.dumps(contents_of(trained).schema.to_json())) == SAVED
    assert Schema.from_json(SAVED) == contents_of(trained).schema


@pytest.mark.parametrize(
    "change",
    [
        {"version": 3},
        {"width": 4},
        {"columns": "x"},
        {"columns": [{"name": "x", "kind": "number", "mean": 0, "scale": 0}], "width": 1},
        {"names": ["x"]},
        {"target": {}},
        {"target": SAVED["target"] | {"labels": [1]}},
        {"habits": {"decimal": "x"}},
        {"habits": {"colour": "red"}},
    ],
)
def test_a_damaged_schema_is_refused(change):
    with pytest.raises((ValueError, KeyError, TypeError)):
        Schema.from_json(SAVED | change)


@pytest.mark.parametrize(
    ("text", "labelled"),
    [
        ("KIND;extra;Y;X\nb;?;>50K;4,0\n", True),
        ("kind,x\nb,4\n", False),
        ("4,>50K,b\n", True),
        ("4,b\n", False),
    ],
)
def test_columns_are_matched_and_the_target_may_be_absent(text, labelled, trained, save):
    table = qd.read(save(text), like=trained)
    assert table.X.compute().tolist() == [[2, 0, 1]]
    assert contents_of(table).labels == ([">50K"] if labelled else None)
    assert contents_of(table).schema == contents_of(trained).schema
    assert matches_schema(table, contents_of(trained).schema)


def test_a_table_read_on_its_own_does_not_fit(trained, save):
    assert not matches_schema(qd.read(save("x,kind\n1,a\n5,b\n")), contents_of(trained).schema)
    assert not matches_schema(trained, None)


def test_without_the_target_every_row_is_kept(trained, save):
    table = qd.read(save("x,y,kind\n1,,a\nNA,NA,NA\n2,?,b\n"), like=trained, target=False)
    assert (len(table), table.y) == (3, None)


def test_unseen_categories_are_counted(trained, save):
    table = qd.read(save("x,kind\n2,c\n2,c\n2,a\n"), like=trained)
    assert table.X.compute().tolist() == [[0, 0, 0], [0, 0, 0], [0, 1, 0]]
    assert "1 value that training never saw, such as 'c', in 2 rows" in table.notices[0]


def test_final_dots_are_matched_and_new_labels_stay(trained, save):
    table = qd.read(save("x,y,kind\n1,>50K.,a\n1,other.,a\n"), like=trained)
    assert table.y.compute().tolist() == contents_of(table).labels == [">50K", "other."]
    assert "'>50K.' was read as '>50K'" in table.notices[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y\n1,>50K\n", "lacks 1 column.*'kind'"),
        ("1,2,3,4\n", "has 4 columns where"),
        ("x,kind\nbig,a\n", "line 2, column 'x': 'big'"),
    ],
)
def test_a_file_that_does_not_match_is_refused(text, message, trained, save):
    with pytest.raises(qd.InputError, match=message):
        qd.read(save(text), like=trained)


def test_a_matrix_cannot_stand_for_a_table(trained, tmp_path):
    np.save(tmp_path / "x.npy", np.ones((2, 3)))
    with pytest.raises(qd.InputError, match="trained on a table"):
        qd.read(tmp_path / "x.npy", like=trained)


def test_a_model_of_bare_arrays_takes_the_numbers_as_they_are(save):
    model = qd.QuantizedRFF(8).fit(np.eye(2))
    table = qd.read(save("a,b,y\n10,20,p\n30,40,q\n"), like=model, target="y")
    assert table.X.compute().tolist() == [[10, 20], [30, 40]]
    assert matches_schema(table, None)
    with pytest.raises(qd.InputError, match=r"line 3, column 'b'.* is missing"):
        qd.read(save("a,b\n1,2\n3,\n"), like=model)
    with pytest.raises(qd.InputError, match="3 features where the model was trained on 2"):
        qd.read(save("1,2,3\n"), like=model)


def test_a_model_of_a_data_frame_matches_names(save):
    model = qd.QuantizedRFF(8).fit(pd.DataFrame(np.eye(2), columns=["b", "a"]))
    table = qd.read(save("a,y,b\n10,p,20\n"), like=model, target="y")
    assert (table.X.compute().tolist(), contents_of(table).labels) == ([[20, 10]], ["p"])


@pytest.mark.parametrize(
    ("text", "options", "idle"),
    [
        ("x,kind\n1,a\n", {"delimiter": ",", "categorical": ["kind", "y"]}, set()),
        ("x,kind\n1,a\n", {"index_base": 0, "categorical": ["x"]}, {"index_base", "categorical"}),
        ('{"x": 1, "kind": "a"}\n', {"header": True, "encoding": "utf-8"}, {"header"}),
        ('{"x": 1, "kind": "a"}\n', {"categorical": ["nosuch"]}, {"categorical"}),
    ],
)
def test_options_without_an_effect_are_known(text, options, idle, trained, save):
    assert set(unused_options(qd.read(save(text), like=trained, **options))) == idle
