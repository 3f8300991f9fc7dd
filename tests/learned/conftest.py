import pytest

import qrff_dask as qd
from tests.learned.tables import mixed_rows


@pytest.fixture(scope="session")
def learned():
    return qd.LearnedRFF(128).fit(*mixed_rows(3000, 0))
