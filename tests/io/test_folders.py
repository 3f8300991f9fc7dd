"""Folders of files: the columns that their paths give, and many small files that are joined."""

import gzip

import numpy as np
import pandas as pd
import pytest

import qrff_dask as qd
from qrff_dask.compat.readings import read_as_release
from qrff_dask.io.table import contents_of, matches_schema, text_columns
from tests.io.test_first_release import interrupted_store
from tests.io.test_untidy_files import said, same

WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "bare": lambda frame, path: frame.to_csv(path, index=False, header=False),
    "ends": lambda frame, path: frame.assign(**{"": ""}).to_csv(path, index=False),
    "jsonl": lambda frame, path: frame.to_json(path, orient="records", lines=True),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "npy": lambda frame, path: np.save(path, frame.to_numpy()),
}
LABELS = ["sit"] * 6 + ["walk"] * 6


def write_folders(root, kind):
    for label in ("sit", "walk"):
        (root / f"activity={label}").mkdir(parents=True)
        for name in ("s1", "s2"):
            frame = pd.DataFrame({"a": [1.5, 2.5, 4.5], "b": [7, 8, 7]})
            WRITERS[kind](frame, root / f"activity={label}/{name}.{kind}")
    return root


@pytest.mark.parametrize("kind", WRITERS)
def test_a_folder_gives_the_target(kind, tmp_path):
    root = write_folders(tmp_path / "in", kind)
    table = qd.read(root, target="activity")
    assert (table.X.shape, table.y.compute().tolist()) == ((12, 2), LABELS)
    assert qd.read(f"{root}/*/s1.*", like=table).y.compute().tolist() == LABELS[::2]
    named = qd.read(root, target="folder", path_columns=True)
    assert named.y.compute().tolist() == [f"activity={label}" for label in LABELS]


@pytest.mark.parametrize("kind", ["csv", "bare"])
def test_columns_from_the_path_take_no_position(kind, tmp_path):
    root = write_folders(tmp_path / "in", kind)
    table = qd.read(root, target=-1, path_columns=True)
    assert table.y.compute().tolist() == [7, 8, 7] * 4
    assert table.feature_names[1:] == ["activity=sit", "activity=walk"]
    same(qd.read(root, like=table), table)
    later = qd.read(root / "activity=walk", like=table, path_columns=True)
    np.testing.assert_array_equal(later.X, table.X[6:])
    assert text_columns(later, ["file"])[1].compute()[::3, 0].tolist() == [
        f"s1.{kind}",
        f"s2.{kind}",
    ]
    with pytest.raises(qd.InputError, match="'activity'"):
        qd.read((root / f"activity=sit/s1.{kind}").rename(tmp_path / "moved"), like=table)


def test_a_file_name_is_a_feature_only_if_asked(tmp_path):
    root = write_folders(tmp_path / "in", "csv")
    table = qd.read(root, target="activity", path_columns=True, categorical="file")
    assert table.feature_names == ["a", "b", "file=s1.csv", "file=s2.csv"]
    assert "'folder': it is a part of the path" in said(table)


def test_a_store_that_was_begun_without_the_folders_resumes(tmp_path):
    table = qd.read(write_folders(tmp_path / "in", "csv"), target="b")
    earlier = read_as_release(2, table)
    assert earlier.feature_names == ["a"]
    assert qd.read(tmp_path / "in", like=earlier).X.shape == (12, 1)
    shard, codes = interrupted_store(earlier, tmp_path / "s")
    with pytest.warns(UserWarning, match="begun by release 2"):
        qd.write_codes(table, tmp_path / "s", encoder=qd.QuantizedRFF(16))
    assert shard.read_bytes() == codes


ODD_FILES = {
    3: lambda text: text.rstrip(),
    5: lambda text: "\ufeff" + text + "\n\n",
    8: lambda text: text + "Source: us,,\n",
    9: lambda text: text + "# run,,\n" + "p,1.5,1\n",
    12: lambda text: text.partition("\n")[0],
    13: lambda text: text.replace("\n", "\r\n"),
    17: lambda text: gzip.compress(text.encode()),
    20: lambda text: text.replace(",", ";"),
    23: lambda text: text + '"p\nq",2.5,0\n\n,,\np,3.5,1\n',
    26: lambda text: text + "p,2.5,\n",
    29: lambda text: (text + "é,2.5,1\n").encode("cp1252"),
    33: lambda text: text + "'p',2.5,1\n",
}


@pytest.fixture
def small_files(save, rng):
    def write(odd):
        for number in range(40):
            rows = [f"{'pq'[i % 2]},{rng.normal():.3f},{i % 2}\n" for i in range(2 + number % 3)]
            text = odd.get(number, str)("kind,x,y\n" + "".join(rows))
            path = save(text, f"in/part={number // 30}/{number}.csv")
        return path.parents[1]

    return write


@pytest.mark.parametrize("odd", [{}, {33: ODD_FILES[33]}, ODD_FILES], ids=["none", "one", "many"])
def test_joined_files_give_what_each_gives_by_itself(odd, small_files, monkeypatch):
    root, options = small_files(odd), {"target": "y", "path_columns": True, "categorical": "file"}
    table = qd.read(root, **options)
    monkeypatch.setattr("qrff_dask.io.text.small_files._MIN_FILES", 100)
    apart = qd.read(root, **options)
    same(table, apart)
    assert table.X.numblocks[0] <= 2 + 2 * len(odd) < apart.X.numblocks[0]
    assert table.notices == apart.notices
    assert contents_of(table).file_rows == contents_of(apart).file_rows
    assert matches_schema(table, contents_of(apart).schema)


def test_an_error_names_the_line_in_its_own_small_file(small_files):
    root = small_files({21: lambda text: text + "p,inf,1\n"})
    with pytest.raises(qd.InputError, match=r"/21.csv, line 4, column 'x'"):
        qd.read(root, target="y").X.compute()


def test_a_small_file_that_changes_is_noticed(small_files):
    root = small_files({})
    table = qd.read(root, target="y")
    (root / "part=0/7.csv").write_text("kind,x,y\np,1,0\n")
    with pytest.raises(qd.InputError, match=r"7\.csv has changed"):
        table.X.compute()
