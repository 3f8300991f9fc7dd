"""The operations on registers, against NumPy."""

import numpy as np
import scipy.linalg

from qrff_dask.native import vectors as v
from qrff_dask.native.arrays import Floats, Floats2D, Floats3D, Out
from qrff_dask.native.cosine import cosines, cosines_and_sines
from qrff_dask.native.hadamard import hadamard_along, hadamard_down, transpose
from qrff_dask.native.jit import loop


@loop
def every_operation(A: Floats2D, out: Out[Floats3D], sums: Out[Floats]):
    square, row, column = (
        v.load_rows(A, 0, 16, 16, 16),
        v.load(A, 16, 16),
        v.load_rows(A, 2, 16, 16, 1),
    )
    v.store_rows(out, 0, 16, v.multiply_add(row, column, 2 - square * 3))
    v.store_rows(out, 256, 16, v.minimum(v.maximum(square * -1, row), 0.5) + v.rint(square))
    v.store_rows(out, 512, 16, transpose(square))
    v.store_rows(out, 768, 16, hadamard_down(square))
    v.store_rows(out, 1024, 16, hadamard_along(square))
    v.store_rows(out, 1280, 16, cosines(square))
    v.store_rows(out, 1536, 16, cosines_and_sines(square)[1])
    for r, total in enumerate(v.row_sums(square)):
        sums[r] = total


def test_operations_agree_with_numpy(rng):
    A = 3 * rng.standard_normal((16, 16), np.float32)
    out, sums, H = (
        np.empty((7, 16, 16), np.float32),
        np.empty(16, np.float32),
        scipy.linalg.hadamard(16),
    )
    every_operation(A, out, sums)
    A = A.astype(float)
    expected = [
        A[1] * A[:, 2:3] + 2 - A * 3,
        np.minimum(np.maximum(-A, A[1]), 0.5) + np.rint(A),
        A.T,
        H @ A,
        A @ H,
    ]
    np.testing.assert_allclose(out[:5], expected, atol=1e-5)
    np.testing.assert_allclose(out[5:], [np.cos(2 * np.pi * A), np.sin(2 * np.pi * A)], atol=3e-6)
    np.testing.assert_allclose(sums, A.sum(axis=1), atol=1e-5)
    assert np.array_equal(out[3].T, transformed_rows(A.T))


def transformed_rows(A):
    out = np.empty((7, 16, 16), np.float32)
    every_operation(np.ascontiguousarray(A, np.float32), out, np.empty(16, np.float32))
    return out[4]
