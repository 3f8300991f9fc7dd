"""Correcting how a file is read must not strand what the first release made from it."""

import json
from pathlib import Path

import pytest

import qrff_dask as qd
from qrff_dask.columns.schema import Schema
from qrff_dask.columns.table import contents_of, earlier_reading
from tests.io import misread

THEN = json.loads((Path(__file__).parents[1] / "fixtures/release-1/misread.json").read_text())


def seen(table):
    return misread.values(table) | {"schema": contents_of(table).schema.to_json()}


@pytest.mark.parametrize("name", misread.NAMES)
def test_the_old_reading_is_corrected_but_can_be_had(name, tmp_path):
    path = misread.write(name, tmp_path)
    table = qd.read(path, target=-1)
    assert seen(table) != THEN[name]
    assert seen(earlier_reading(table)) == THEN[name]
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


@pytest.mark.slow
@pytest.mark.parametrize("name", ["single quotes", "header of years", "far cell", "double star"])
def test_a_store_of_the_old_reading_resumes(name, tmp_path):
    table, path = qd.read(misread.write(name, tmp_path), target=-1), tmp_path / "codes"
    old = qd.write_codes(earlier_reading(table), path, encoder=qd.QuantizedRFF(16))
    shard = next(file for file in (path / "codes/c").rglob("*") if file.is_file())
    codes = shard.read_bytes()
    shard.unlink()
    with pytest.warns(UserWarning, match="overwrite"):
        assert len(qd.write_codes(table, path, encoder=qd.QuantizedRFF(16))) == len(old)
    assert shard.read_bytes() == codes
