"""The audit of a solver, on densities whose errors are put in by hand."""

from types import SimpleNamespace

import numpy as np
import pytest

from jmmc._accuracy import solvers
from jmmc._accuracy.audit import POSTERIOR_ERROR, audit, subsample
from jmmc._accuracy.solvers import Reference, Trial
from jmmc._model.solving import Options
from jmmc._sampling.target import Setting, Terms
from jmmc._targets.ode import OdeTarget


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


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("false_draws", [0, 10])
def test_a_false_mode_beside_a_thin_ridge_counts_though_it_moves_no_parameter(false_draws, seed):
    """The data fix the product of two parameters to 1%. In the false mode it is far larger."""

    def gap(x):
        return x.sum(1)

    def right(x):
        return Terms(-(x[:, 0] ** 2) / 2, -((gap(x) / 0.01) ** 2) / 2)

    def fast(x):
        return right(x - [0, 0.3] * (gap(x) > 0.15)[:, None] * bool(false_draws))

    def reference(x, needed):
        return Reference(right(x), np.ones((len(x), 1)), np.ones(len(x), bool), np.exp(x))

    z = np.random.default_rng(seed).standard_normal((50_000, 2))
    x = np.column_stack([z[:, 0], 0.01 * z[:, 1] - z[:, 0]])
    x[7 : 7 + false_draws, 1] += 0.3
    rows, shares = subsample(np.exp(x))
    check = audit(x[rows], shares, fast, reference)
    assert check.error(check.terms) > 0.05 if false_draws else check.error(check.terms) == 0


def test_the_draw_farthest_from_a_ridge_is_audited_though_another_is_farther_in_a_parameter():
    z = np.random.default_rng(0).normal(size=(50_000, 2))
    x = np.exp(np.column_stack([z[:, 0], 0.01 * z[:, 1] - z[:, 0]]))
    x[7] = 1, np.exp(0.07)  # seven sds from the ridge, and typical in each parameter
    rows, shares = subsample(x)
    assert shares[rows == 7] == pytest.approx([1 / len(x)], rel=0.05)


@pytest.mark.parametrize("unsolved, steps", [((0, 0), 3), ((0, 0.5), 2), ((0.5, 0.5), 1)])
def test_tolerances_are_not_tightened_against_a_reference_that_is_out_of_steps(unsolved, steps):
    """`unsolved` has the shares of the points, for the usual reference and for the finest."""
    taken, draws = [], exact_draws(0, 2)

    def reference(x, share):
        return Reference(exact(x), np.ones((len(x), 1)), np.arange(len(x)) % 2 >= 2 * share, x)

    solvers = SimpleNamespace(
        cheapest=lambda *arguments: taken.append("trials") or Trial(Setting(), None, error=9.0),
        reference=lambda x, *arguments: taken.append("finest") or reference(x, unsolved[1]),
    )
    likelihood = SimpleNamespace(options=SimpleNamespace(dt=None))
    target = SimpleNamespace(solvers=solvers, likelihood=likelihood, single_precision=False)
    rows, shares = subsample(draws)
    check = audit(draws[rows], shares, exact, lambda x, needed: reference(x, unsolved[0]))
    OdeTarget._cheapest(target, Setting(), check, None, True)
    assert taken == ["trials", "finest", "trials"][:steps]


@pytest.mark.parametrize(
    "is_native, step_cost, kind",
    [(True, 100.0, "adaptive"), (False, 100.0, "stiff"), (False, 1e4, "adaptive")],
)
def test_under_xla_another_solver_must_gain_its_compilation(
    is_native, step_cost, kind, monkeypatch
):
    """Both solvers are exact in 50 steps, and the compiled one costs three times as much."""
    monkeypatch.setattr(solvers, "is_native", lambda: is_native)
    x = exact_draws(0, 2)[:16]
    steps, costs = np.full((16, 1), 50.0), {"adaptive": step_cost, "stiff": 3 * step_cost}
    choice = solvers.Solvers(
        Options(), np.ones((1, 10)), costs, 0.0, lambda _, x: (exact(x), steps), may_fix=False
    )
    everywhere = np.ones(16, bool)
    against = x, Reference(exact(x), steps, everywhere, x), everywhere, lambda terms: 0.0, None
    assert choice.cheapest(None, *against, 2, compiled="stiff").setting.kind == kind
