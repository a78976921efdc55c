"""Basin hopping, on a model with a plateau."""

from types import SimpleNamespace

import numpy as np
import pytest
from host_chains import chains_at

from jmmc._sampling.modes import gauss_newton, hopping, multistart
from jmmc._sampling.modes.gauss_newton import HINT, PEAK, PRIOR, Climbs
from jmmc._sampling.modes.surface import Surface
from jmmc._sampling.state import Search
from jmmc._sampling.target import Terms

STIFF = np.random.default_rng(0).normal(size=(7, 8)) * 300
STIFF[:, 0] -= STIFF.sum(1)  # so the data leave open the direction in which all rise together


def look(x):
    """A process that is switched off unless the parameters' mean is over 1, and fits at 2."""
    z = np.column_stack([np.sin(x @ STIFF.T), 10 * (1 - np.maximum(x.mean(1) - 1, 0))])
    z[:, :-1] += 0.1 * x @ STIFF.T  # ripples, among which a step off the ridge is lost
    return Terms(-(x**2).sum(1) / 18, -(z**2).sum(1) / 2), z


SURFACE = Surface(look, None, np.full(8, 3.0))
TOP = look(np.full((1, 8), 2.0))[0].at(1.0)[0]


def on_the_plateau(origin):
    climbs = gauss_newton.climb(look, Climbs.at(np.zeros((len(origin), 8)), origin), SURFACE.sd, 50)
    assert climbs.log_density.max() < TOP - 40
    return climbs


def hopped(climbs):
    """Forty times each."""
    rng = np.random.default_rng(0)
    for _ in range(5):
        climbs = hopping.hopped(SURFACE, climbs, 8 * 12 * 12, rng)
    return climbs


@pytest.mark.parametrize("is_shaped", [True, False])
def test_hops_leave_a_plateau_if_their_kicks_keep_the_rest_of_the_fit(is_shaped, monkeypatch):
    if not is_shaped:
        monkeypatch.setattr(hopping, "_BOLDNESS", (1e9, 1e9))
    climbs = hopped(on_the_plateau([PRIOR] * 12))
    assert multistart.is_confirmed(climbs, TOP - 0.1) == is_shaped


def test_a_hop_adds_no_independent_climb_and_loses_no_peak():
    before = on_the_plateau([PRIOR, PRIOR, HINT, PEAK])
    after = hopped(before)
    at_the_top = [multistart.reaching(after, TOP - 0.1, origin) for origin in (PRIOR, HINT)]
    in_all = [multistart.reaching(after, -np.inf, origin) for origin in (PRIOR, HINT)]
    assert at_the_top == in_all == [2, 1] and not after.is_active.any()
    np.testing.assert_array_equal(after.x[:4], before.x)
    assert (before.origin == [PRIOR, PRIOR, HINT, PEAK]).all()
    np.testing.assert_allclose(after.log_density, look(after.x)[0].at(1.0))


@pytest.mark.parametrize("fresh_share, is_found", [(multistart._FRESH, True), (1.1, False)])
def test_a_search_whose_starts_all_end_on_the_plateau_hops_on(fresh_share, is_found, monkeypatch):
    """The starts are drawn a hundredth as wide as the prior, so none finds the slope."""

    def counted(x):
        chains.counters.solves += len(x)
        return look(x)

    def count(work):
        chains.counters.work += work

    monkeypatch.setattr(multistart, "_FRESH", fresh_share)
    monkeypatch.setattr(multistart, "prior_sd", lambda chains, rng: SURFACE.sd)
    chains, state = chains_at(np.zeros((2, 8)), look, lambda rng, n: 0.03 * rng.normal(size=(n, 8)))
    chains.counters, chains.count = SimpleNamespace(solves=0, work=0.0), count
    chains.spent, chains.look = lambda: chains.counters.work, lambda state, setting: counted
    chains.target.look, chains.target.hints = lambda setting, x: counted(x), np.zeros(0)
    chains.strategy.unit, budget, rng = 2e9, 4e10, np.random.default_rng(0)
    while not multistart.is_spent(state.search, budget):
        state = multistart.advance(chains, state, rng, budget)
    assert multistart.is_confirmed(state.search.climbs, TOP - 0.1) == is_found


@pytest.mark.parametrize(
    "at_the_top, steps, is_over", [(10, 60, False), (10, 0, True), (5, 0, False), (200, 60, True)]
)
def test_a_top_that_few_starts_reach_must_withstand_hops(at_the_top, steps, is_over):
    """A batch leaves its number of steps behind, and hops leave none."""
    levels = np.where(np.arange(400) < at_the_top, 0.0, -50.0)
    climbs = Climbs.at(np.zeros((400, 2)))._replace(log_density=levels).ended()
    assert multistart.is_over(Search(climbs, steps=steps, work=1.0), budget=100.0) == is_over
