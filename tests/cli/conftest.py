import json
import shlex

import pandas as pd
import pytest
from click.testing import CliRunner

from qrff_dask.cli.main import main


class Qrff:
    """Runs commands in the test's folder. `notices` is what the last one put on standard error."""

    def text(self, line, code=0):
        result = CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)
        assert result.exit_code == code, result.output
        self.notices = result.stderr
        return result.stdout

    def __call__(self, line, code=0):
        return json.loads(self.text(f"{line} --json", code))

    def refusal(self, line):
        assert self.text(line, 1) == ""
        return self.notices


@pytest.fixture
def qrff(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Qrff()


@pytest.fixture
def table(data, tmp_path):
    """`data` with named columns, also as train.csv (1,500 rows) and test.csv."""
    frame = pd.DataFrame(data[0] * [1, 1000, 1, 1], columns=list("abcd")).assign(ring=data[1])
    frame[:1500].to_csv(tmp_path / "train.csv", index=False)
    frame[1500:].to_csv(tmp_path / "test.csv", index=False)
    return frame
