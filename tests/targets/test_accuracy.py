"""The audit of a solver, on densities whose errors are put in by hand."""

import numpy as np
import pytest

from jmmc._accuracy.audit import POSTERIOR_ERROR, audit, subsample
from jmmc._accuracy.solvers import Reference
from jmmc._sampling.target import Terms


def exact(x):
    return Terms(-(x[:, 1:] ** 2).sum(1) / 2, -abs(x[:, 0]))


def exact_draws(seed, dimension):
    rng = np.random.default_rng(seed)
    return np.column_stack([rng.laplace(size=50_000), rng.normal(size=(50_000, dimension - 1))])


def error_of(likelihood, draws):
    def fast(x):
        return exact(x)._replace(likelihood=likelihood(x[:, 0]))

    def reference(x, needed):
        return Reference(exact(x), np.ones((len(x), 1)), np.ones(len(x), bool), x)

    rows, shares = subsample(draws)
    check = audit(draws[rows], shares, fast, reference)
    return check.error(check.terms)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("wall", [4.0, 20.0])  # beyond it lie 12% and 0.00002% of the variance
def test_a_cut_tail_counts_by_its_share_of_the_variance(wall, seed):
    x = exact_draws(seed, 20)
    error = error_of(lambda u: np.where(u < wall, -abs(u), -1e9), x[x[:, 0] < wall])
    assert (error > 2 * POSTERIOR_ERROR) == (wall == 4)
    assert (error < POSTERIOR_ERROR) == (wall == 20)


@pytest.mark.parametrize("seed", range(5))
def test_three_draws_in_a_false_mode_count_for_what_they_move(seed):
    x = exact_draws(seed, 2)
    before = x[:, 0].std()
    x[[5, 4000, 30_000], 0] = 200
    error = error_of(lambda u: np.where(u > 100, -8, -abs(u)), x)
    assert error > (1 - before**2 / x[:, 0].var()) / 2.1 > 0.2
