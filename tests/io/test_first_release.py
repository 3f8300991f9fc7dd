"""Correcting how a file is read must not strand what the first release made from it."""

import json
import shutil
from pathlib import Path

import pytest

import qrff_dask as qd
from qrff_dask.columns.schema import Schema
from qrff_dask.compat.readings import read_as_release
from qrff_dask.io.table import contents_of
from tests.io import misread

THEN = json.loads((Path(__file__).parents[1] / "fixtures/release-1/misread.json").read_text())


def seen(table):
    return misread.values(table) | {"schema": contents_of(table).schema.to_json()}


def interrupted_store(table, path):
    """Write a store and remove a shard. Return the shard's path and its former contents."""
    qd.write_codes(table, path, encoder=qd.QuantizedRFF(16))
    shard = max(file for file in (path / "codes/c").rglob("*") if file.is_file())
    codes = shard.read_bytes()
    shard.unlink()
    return shard, codes


@pytest.mark.parametrize("name", misread.NAMES)
def test_the_old_reading_is_corrected_but_can_be_had(name, tmp_path):
    path = misread.write(name, tmp_path)
    table = qd.read(path, target=-1)
    assert seen(table) != THEN[name]
    assert seen(read_as_release(1, table)) == THEN[name]
    if name != "double star":  # A schema says nothing of how files are found.
        assert seen(qd.read(path, like=Schema.from_json(THEN[name]["schema"]))) == THEN[name]


@pytest.mark.parametrize("name", misread.NAMES)
def test_a_new_schema_reads_its_own_file(name, tmp_path):
    path = misread.write(name, tmp_path)
    table = qd.read(path, target=-1)
    saved = contents_of(table).schema.to_json()
    assert seen(qd.read(path, like=Schema.from_json(saved))) == seen(table)
    requoted = name in ("single quotes", "escaped quotes", "ARFF comment", "ARFF quotes")
    assert saved["version"] == (2 if requoted or name == "blanks in quotes" else 1)


# The tar archive gave the right values under a wrong name, so its store resumes as any other does.
@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in misread.NAMES if name != "tar"])
def test_a_store_of_the_old_reading_resumes(name, tmp_path):
    table, path = qd.read(misread.write(name, tmp_path), target=-1), tmp_path / "codes"
    shard, codes = interrupted_store(read_as_release(1, table), path)
    with pytest.warns(UserWarning, match="overwrite"):
        store = qd.write_codes(table, path, encoder=qd.QuantizedRFF(16))
    assert len(store) == THEN[name]["rows"]
    assert shard.read_bytes() == codes


# The text, the options, and the number of rows and the features that release 1 made of them.
# Nothing in these schemas shows that the file was misread.
TRACELESS = {
    "footer": (
        "town,x\nBonn,1\nKiel,2\nBonn,1\nSource: us,\n",
        {},
        (4, ["town=Bonn", "town=Kiel", "town=Source: us", "x"]),
    ),
    "two header lines": (
        "x,y\n(kg),(class)\n1,p\n2,q\n",
        {"target": "y", "categorical": ["x"]},
        (3, ["x=(kg)", "x=1", "x=2"]),
    ),
    "repeated header": (
        "x,y\n1,p\n2,q\nx,y\n1,p\n",
        {"target": "y", "categorical": ["x"]},
        (4, ["x=1", "x=2", "x=x"]),
    ),
    "quotes cut apart": (
        "1,'a,b',p\n2,'a,c',q\n",
        {"target": -1},
        (2, ["0", "1='a", "2=b'", "2=c'"]),
    ),
    "escapes cut apart": (
        "1,'a\\',b',p\n2,'a\\',c',q\n",
        {"target": -1},
        (2, ["0", "1='a\\'", "2=b'", "2=c'"]),
    ),
}


@pytest.mark.parametrize("name", TRACELESS)
def test_a_store_resumes_although_its_schema_shows_no_misreading(name, save, tmp_path):
    text, options, then = TRACELESS[name]
    table = qd.read(save(text), **options)
    earlier = read_as_release(1, table)
    assert (len(earlier), earlier.feature_names) == then != (len(table), table.feature_names)
    shard, codes = interrupted_store(earlier, tmp_path / "s")
    with pytest.warns(UserWarning, match="begun by release 1"):
        qd.write_codes(table, tmp_path / "s", encoder=qd.QuantizedRFF(16))
    assert shard.read_bytes() == codes


def test_a_store_of_the_old_reading_resumes_without_its_encoder(save, tmp_path):
    table = qd.read(save(TRACELESS["footer"][0]))
    shard, codes = interrupted_store(read_as_release(1, table), tmp_path / "s")
    shutil.rmtree(tmp_path / "s/encoder")
    with pytest.warns(UserWarning, match="begun by release 1"):
        store = qd.write_codes(table, tmp_path / "s", encoder=qd.QuantizedRFF(16))
    assert shard.read_bytes() == codes
    assert not store.verify().problems


ROWS = "x,k,kind,y\n" + "".join(f"{i % 11},{i % 3},{'ab'[i % 2]},{i % 2}\n" for i in range(40))
WITH_OUTLIER = ROWS + "999999,1,a,0\n"


@pytest.mark.parametrize("begun_by", ["release 1", "this release"])
@pytest.mark.parametrize(
    ("first", "again"),
    [
        ({}, {"drop": ["k"]}),
        ({}, {"drop": [1]}),
        ({"drop": ["k"]}, {}),
        ({}, {"categorical": ["k"]}),
        ({"categorical": ["k"]}, {}),
        ({}, {"missing": ["2"]}),
        ({"missing": ["2"]}, {}),
        ({}, {"target": "k"}),
        ({}, {"target": None}),
        ({}, {"target": False}),
    ],
)
def test_a_rerun_with_other_options_is_refused(first, again, begun_by, save, tmp_path):
    source = save(WITH_OUTLIER)
    table = qd.read(source, **{"target": "y"} | first)
    interrupted_store(
        read_as_release(1, table) if begun_by == "release 1" else table, tmp_path / "s"
    )
    rerun = qd.read(source, **{"target": "y"} | again)
    with pytest.raises(qd.StoreError, match="different input or settings"):
        qd.write_codes(rerun, tmp_path / "s", encoder=qd.QuantizedRFF(16))


def test_a_rerun_that_leaves_out_header_false_is_refused(save, tmp_path):
    source = save("kind,town\n" + "a,Bonn\nb,Kiel\n" * 10)
    interrupted_store(qd.read(source, header=False), tmp_path / "s")
    with pytest.raises(qd.StoreError, match="different input or settings"):
        qd.write_codes(qd.read(source), tmp_path / "s", encoder=qd.QuantizedRFF(16))


@pytest.mark.parametrize(
    "other",
    [
        ROWS + "999998,1,a,0\n",
        ROWS + "999999,2,a,0\n",
        ROWS + "999999,1,c,0\n",
        WITH_OUTLIER + "1,1,a,0\n",
        WITH_OUTLIER.replace("\n", ",7\n").replace(",7", ",more", 1),
    ],
    ids=["outlier", "number", "category", "one more row", "one more column"],
)
def test_a_rerun_with_other_data_is_refused(other, save, tmp_path):
    table = read_as_release(1, qd.read(save(WITH_OUTLIER), target="y"))
    interrupted_store(table, tmp_path / "s")
    rerun = qd.read(save(other), target="y")
    with pytest.raises(qd.StoreError, match="different input or settings"):
        qd.write_codes(rerun, tmp_path / "s", encoder=qd.QuantizedRFF(16))


def test_a_store_of_the_old_reading_resumes_with_a_file_of_targets(save, tmp_path):
    table = qd.read(save(WITH_OUTLIER), targets=save("label\n" + "1\n2\n" * 20 + "1\n"))
    shard, codes = interrupted_store(read_as_release(1, table), tmp_path / "s")
    with pytest.warns(UserWarning, match="overwrite"):
        qd.write_codes(table, tmp_path / "s", encoder=qd.QuantizedRFF(16))
    assert shard.read_bytes() == codes
