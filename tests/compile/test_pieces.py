"""How XLA's calls on a CPU are cut into pieces."""

import numpy as np
import pytest

from jmmc._compile import devices


@pytest.mark.parametrize(
    "work, chains, cores, piece",
    [(1e4, 1024, 2, 512), (1e4, 1024, 8, 128), (1e5, 1024, 2, 128), (1e8, 64, 8, 32)],
)
def test_a_piece_shrinks_with_its_cost_and_leaves_no_core_idle(
    work, chains, cores, piece, monkeypatch
):
    monkeypatch.setattr(devices, "cores", lambda: cores)
    assert devices.piece_size(work, chains) == piece


@pytest.mark.parametrize("rows", [1, 31, 32, 33, 200])
def test_any_number_of_rows_comes_back_in_order(rows):
    scaled = devices.ParallelMap(lambda row, factor: factor * row, batch=32, piece=32)
    x = np.arange(3.0 * rows).reshape(rows, 3)
    np.testing.assert_array_equal(scaled(x, 2.0), 2 * x)
