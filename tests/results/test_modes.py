"""Separate modes are told apart, and a ridge is never cut."""

import numpy as np
import pytest

from jmmc._results.modes import Modes
from jmmc._results.record import Record
from scripts.studies import hard_targets


def modes_of(x):
    draws = {f"x{i}": column[None, :20_000] for i, column in enumerate(x.T)}
    return Modes(Record(draws, [], [], None, None, {}, {}))


@pytest.mark.parametrize(
    "name", ["funnel", "turned_banana", "rosenbrock", "ring", "cauchy", "long_tail", "skewed_50"]
)
@pytest.mark.parametrize("seed", range(3))
def test_one_connected_posterior_has_one_mode(name, seed):
    _, exact = getattr(hard_targets, name)(np.random.default_rng(seed))
    assert modes_of(exact).shares.tolist() == [1]


@pytest.mark.parametrize(
    "name, shares",
    [
        ("unequal_modes", [0.9, 0.1]),
        ("narrow_mode", [0.6, 0.4]),
        ("many_modes", np.arange(16, 0, -1) / 136),
    ],
)
def test_separate_modes_get_their_shares(name, shares):
    found = modes_of(getattr(hard_targets, name)(np.random.default_rng(0))[1]).shares
    assert len(found) >= len(shares) - 1  # one of under 1% may be too small to see
    np.testing.assert_allclose(found, shares[: len(found)], atol=5 * 0.5 / 20_000**0.5)


def test_parallel_ridges_are_separate_though_no_marginal_shows_it():
    rng = np.random.default_rng(0)
    along, side = rng.normal(0, 5, 20_000), rng.random(20_000) < 0.3
    x = np.column_stack(
        [along, along + side + rng.normal(0, 0.05, 20_000), rng.normal(size=20_000)]
    )
    assert (modes_of(x).labels == side).all()
