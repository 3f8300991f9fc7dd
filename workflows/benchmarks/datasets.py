"""The public data sets of the benchmarks, with their customary splits."""

import gzip
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import qrff_dask as qd


class Split(NamedTuple):
    X: Any
    y: np.ndarray
    X_test: Any
    y_test: np.ndarray


class Files(NamedTuple):
    """`test` is a second file, or says for a row's number whether it is a test row."""

    name: str
    target: str | None
    test: str | Callable[[int], bool]
    header: bool = False
    regression: bool = False
    drop: tuple[str, ...] = ()

    def paths(self, folder: Path, scratch: Path) -> tuple[Path, Path]:
        """The training file and the test file. One file is cut in two, line by line."""
        path = folder / self.name
        if isinstance(self.test, str):
            return path, folder / self.test
        data = gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
        lines = data.splitlines(keepends=True)
        top = int(self.header)
        if path.suffix == ".arff":
            top = 1 + next(i for i, line in enumerate(lines) if line.lower().startswith(b"@data"))
        parts = scratch / f"{path.stem}-train", scratch / f"{path.stem}-test"
        for part, testing in zip(parts, (False, True), strict=True):
            rows = (row for i, row in enumerate(lines[top:]) if self.test(i) == testing)
            part.write_bytes(b"".join([*lines[:top], *rows]))
        return parts

    def tables(self, folder: Path, scratch: Path) -> tuple[Any, Any]:
        """As `qrff` reads them: standardized and one-hot encoded by the training rows alone."""
        paths = self.paths(folder, scratch)
        train = qd.read(paths[0], target=self.target, drop=self.drop)
        return train, qd.read(paths[1], like=train)

    def load(self, folder: Path, scratch: Path) -> Split:
        train, test = self.tables(folder, scratch)
        return Split(*(array.compute() for array in (train.X, train.y, test.X, test.y)))


def _fifth(row: int) -> bool:
    return row % 5 == 4


SETS = {
    "letter": Files("letter-recognition.data", "0", lambda row: row >= 16_000),
    "ijcnn1": Files("ijcnn1.trn.bz2", None, "ijcnn1.tst.bz2"),
    "magic": Files("magic04.data", "-1", _fifth),
    "adult": Files("adult.data", "-1", "adult.test"),
    "wine": Files("winequality-red.csv", "quality", _fifth, header=True),
    "kin40k": Files("kin40k.csv.gz", "-1", lambda row: row >= 36_000, regression=True),
    "diamonds": Files("diamonds.csv", "price", _fifth, header=True, regression=True),
    "bike": Files(
        "bike-hour.csv",
        "cnt",
        _fifth,
        header=True,
        regression=True,
        drop=("instant", "dteday", "casual", "registered"),
    ),
    "CASP": Files("CASP.csv", "RMSD", _fifth, header=True, regression=True),
    "pol": Files("pol.arff", "-1", _fifth, regression=True),
    "puma32H": Files("puma32H.arff", "-1", _fifth, regression=True),
    "spambase": Files("spambase.arff", "-1", _fifth),
    "flights": Files("flights.csv.gz", "late", _fifth, header=True),
    "concrete": Files("concrete.csv", "strength", _fifth, header=True, regression=True),
    "credit": Files("german-credit.csv", "default", _fifth, header=True),
}


def fashion_files(folder: Path, part: str) -> tuple[Path, Path]:
    return folder / f"{part}-images-idx3-ubyte.gz", folder / f"{part}-labels-idx1-ubyte.gz"


def fashion(folder: Path) -> Split:
    """Pixels from 0 to 1, in float32."""
    arrays = []
    for part in ("train", "t10k"):
        images, labels = fashion_files(folder, part)
        table = qd.read(images, targets=labels)
        arrays += [table.X.compute().astype(np.float32) / 255, table.y.compute()]
    return Split(*arrays)
