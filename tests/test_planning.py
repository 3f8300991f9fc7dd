import warnings

import dask.array as da
import pytest

import qrff_dask as qd

pytestmark = pytest.mark.slow


def test_a_billion_rows_are_planned_from_their_first_block():
    read = []

    def block(values, block_id=None):
        read.append(block_id)
        return values

    X = da.random.default_rng(0).random((10**9, 2), chunks=(10**5, 2))
    plan = qd.plan(X.map_blocks(block, meta=X._meta))
    assert read == [(0, 0)]
    assert (plan.store_bytes, plan.float32_bytes) == (1024 * 10**9, 8192 * 10**9)
    assert plan.input_bytes == 16 * 10**9
    assert (plan.tasks - 1) * plan.rows_per_task < 10**9 <= plan.tasks * plan.rows_per_task


def test_a_large_projection_stays_out_of_the_graph(cluster, tmp_path):
    X = da.random.default_rng(0).random((600, 784), chunks=(200, 784))
    encoder = qd.QuantizedRFF(8192, projection="gaussian")
    with warnings.catch_warnings():
        warnings.filterwarnings("error", message=".*large graph")
        store = qd.write_codes(X, tmp_path / "codes", encoder=encoder)
        assert encoder.encode(X).compute().shape == (600, 4096)
    assert len(store) == 600
