"""The help, the flags that would have no effect, and what commands import."""

import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import qrff_dask as qd
from qrff_dask.cli.main import main


@pytest.fixture
def saved(qrff, table):
    """Beside train.csv and test.csv: `codes`, `model` and train.parquet."""
    rows = qd.read("train.csv", target="ring")
    store = qd.write_codes(rows, "codes", encoder=qd.QuantizedRFF(16))
    qd.KernelRidgeClassifier().fit(store).save("model")
    pd.read_csv("train.csv").to_parquet("train.parquet")


@pytest.mark.parametrize("name", main.commands)
def test_help_shows_each_flag_once(name, qrff):
    shown = re.findall(r"^  (?:-\w, )?(--[\w-]+)", qrff.text(f"{name} --help"), re.M)
    flags = [p.opts[-1] for p in main.commands[name].params if p.opts[-1][0] == "-"]
    assert sorted(shown) == sorted([*flags, "--help"])


def test_help_has_the_common_flags_first(qrff):
    text = qrff.text("train --help")
    order = ["--output", "--learn", "Columns:", "--target ", "--bits", "--nu", "--delimiter"]
    assert sorted(order, key=text.index) == order


NEW = "train.csv --target ring -o new"
IDLE = {
    f"train {NEW}": [
        *("--nu 2", "--kernel cauchy --nu 2", "--quantizer sigma-delta --spacing 4"),
        *("--bytes-per-row 64", "--tune --bits 2", "--tune --learn", "--components auto"),
        *(
            "--learn --gamma 1",
            "--learn --standardize",
            "--learn --kernel rbf",
            "--learn --block 2",
        ),
        "--solver ridge --max-epochs 2",
        *("--sheet one", "--index-base 1", "--array X"),
    ],
    "train train.parquet --target ring -o new": ["--delimiter ;", "--skip-rows 1", "--no-header"],
    "train codes -o new": ["--learn", "--target ring", "--store other"],
    f"encode {NEW}": ["--task classify", "--like model --learn", "--like model --task regress"],
    "plan train.csv": ["--task classify", "--nu 2"],
    "tune train.csv --target ring": ["--nu 2"],
    "predict model test.csv -o new.csv": [
        *("--targets nowhere.csv", "--target nosuch", "--drop nosuch", "--keep nosuch"),
        *("--categorical nosuch", "--target 99"),
    ],
    "predict model codes -o new.csv": ["--keep a", "--missing -1"],
    "evaluate model test.csv": ["--drop nosuch", "--target nosuch", "--categorical a"],
    "mmd codes test.csv": ["--targets nowhere.csv", "--target nosuch", "--bits 2"],
    "mmd codes codes": ["--drop a"],
}


@pytest.mark.parametrize("command", IDLE)
def test_a_flag_with_no_effect_is_an_error(command, qrff, saved):
    before = sorted(Path().iterdir())
    for flags in IDLE[command]:
        *_, flag = re.findall(r"--(?:no-)?([\w-]+)", flags)
        message = qrff.refusal(f"{command} {flags}").splitlines()[-1]
        assert flag in message.replace("_", "-") or flags.split()[-1] in message, flags
    assert sorted(Path().iterdir()) == before


def test_the_training_flags_may_be_repeated_to_predict(qrff, saved):
    for flags in ("--target ring", "--target -1", "--target ring --delimiter ,"):
        assert qrff(f"predict model test.csv -o out.csv {flags}")["rows"] == 500


LARGE = {"sklearn", "numba", "scipy", "pandas", "pyarrow", "distributed", "dask.array"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("line", "unused"),
    [
        ("train --help", {"numpy", "dask", "zarr", *LARGE}),
        ("info codes", {"dask", "rich", *LARGE}),
        ("info model", {"dask", "rich", *LARGE}),
        ("verify codes", LARGE),
        (
            "predict model test.csv -o out.csv",
            {"sklearn", "distributed", "dask.dataframe", "zarr"},
        ),
    ],
)
def test_a_command_imports_only_what_it_uses(line, unused, saved):
    command = [sys.executable, "-X", "importtime", "-m", "qrff_dask", *line.split()]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = set(re.findall(r"\| +([\w.]+)$", done.stderr, re.M))
    assert "click" in imported
    assert not imported & unused
