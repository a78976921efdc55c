"""Steps along the profiles of a curved ridge."""

import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from host_chains import moved_by
from numpyro import distributions as dist
from scipy import stats

import jmmc
from jmmc._sampling.modes import profiles
from jmmc._sampling.modes.surface import Surface
from jmmc._sampling.target import Terms
from jmmc._sampling.warmup import ridges

THIN, PRIOR_SD = 0.003, np.array([1, 10.0, 1])
both_kinds = pytest.mark.parametrize("has_residuals", [True, False])


def standardised(x, bend=np.exp):
    """Standard normal under the target. The second coordinate follows the first's bend."""
    return x[:, 0], (x[:, 1] - bend(x[:, 0]) / 5) / THIN, x[:, 2]


def exact_draws(n):
    a, z, c = np.random.default_rng(1).standard_normal((3, n))
    return np.column_stack([a, np.exp(a) / 5 + THIN * z, c])


def looking(has_residuals, bend=np.exp):
    def look(x):
        a, z, c = standardised(x, bend)
        return Terms(-(a**2 + c**2) / 2, -(z**2) / 2), z[:, None][:, : int(has_residuals)]

    return look


def slid(x, has_residuals, rounds):
    def draw_prior(rng, n):
        return PRIOR_SD * rng.standard_normal((n, 3))

    return moved_by(ridges.slid, x, rounds, looking(has_residuals), draw_prior)


def smallest_p(x):
    return min(stats.kstest(z, "norm").pvalue for z in standardised(x))


@both_kinds
def test_a_profile_stays_on_the_ridge_and_reaches_both_tails(has_residuals):
    surface = Surface(looking(has_residuals), None, PRIOR_SD)
    found = profiles.of_curved_ridges(surface, exact_draws(1), 10)
    assert sorted(profile.axis for profile in found) == [0, 1]
    (first,) = (profile for profile in found if profile.axis == 0)
    a, z, _ = standardised(first.x)
    assert a[0] < -3 and a[-1] > 3 and np.ptp(z) < 0.1
    assert first.slopes[:, 1] == pytest.approx(np.exp(a) / 5, abs=0.01)


@both_kinds
def test_a_straight_ridge_gets_no_profile(has_residuals):
    surface = Surface(looking(has_residuals, lambda a: a), None, PRIOR_SD)
    assert not profiles.of_curved_ridges(surface, np.array([[0.5, 0.1, 0]]), 10)


@pytest.mark.parametrize("broken", [False, True])
def test_slides_keep_the_posterior_and_need_the_hastings_term(broken, monkeypatch):
    def without_the_term(*arguments, along=ridges._along):
        propose = along(*arguments)
        return lambda x: (propose(x)[0], 0.0)

    if broken:
        monkeypatch.setattr(ridges, "_along", without_the_term)
    end = slid(start := exact_draws(8000), has_residuals=True, rounds=2)
    assert smallest_p(end) < 1e-8 if broken else smallest_p(end) > 1e-4
    assert (end != start).any(1).mean() > 0.99


@both_kinds
def test_slides_fill_the_ends_that_the_chains_have_lost(has_residuals):
    draws = exact_draws(8000)
    start = draws[np.abs(draws[:, 0]) < 0.7]
    assert smallest_p(start) < 1e-8 < 1e-4 < smallest_p(slid(start, has_residuals, rounds=1))


@pytest.mark.slow
@pytest.mark.parametrize("broken", [False, True])
def test_a_fit_has_the_whole_of_a_curved_ridge_in_six_mirror_modes(broken, monkeypatch):
    """The data fix dose × share, so given that product the share follows the priors alone.

    Without the slides only about every second seed loses an end, so several are tried.
    """
    if broken:
        monkeypatch.setattr(ridges, "slid", lambda chains, state, rng: state)

    def rhs(t, y, p):
        flows = [p["k"][i] * y[i] for i in range(3)]
        return -flows[0], flows[0] - flows[1], flows[1] - flows[2]

    def observe(t, y, p):
        level = p["dose"] * p["share"] * (jnp.maximum(p["k"][2] * y[2], 0) + 1e-4)
        return {"y": dist.LogNormal(jnp.log(level), 0.004)}

    priors = {"k": dist.LogNormal(0, 1).expand([3]), "dose": dist.LogNormal(0, 1.5)}
    priors["share"] = dist.Uniform(0.05, 1)
    model = jmmc.Model(rhs=rhs, initial=(1.0, 0.0, 0.0), observe=observe, priors=priors)
    truth = {"k": np.array([0.4, 1.0, 3.0]), "dose": 3.0, "share": 0.5}
    data = model.simulate(truth, np.geomspace(0.05, 10, 30), seed=0)

    def errors_of_ok_fits(seeds):
        for seed in range(seeds):
            with warnings.catch_warnings(action="ignore"):
                result = jmmc.fit(model, data, seed=seed, progress=False)
            shares, drawn = np.linspace(0.05, 1, 10_001), result.draws["share"]
            product = (result.draws["dose"] * drawn).mean()
            weights = stats.lognorm(1.5).pdf(product / shares) / shares
            low = np.interp(0.05, np.cumsum(weights) / weights.sum(), shares)
            if result.ok:
                yield abs((drawn < low).mean() - 0.05) / np.sqrt(0.05 * 0.95 / 4000)

    if broken:
        assert any(error > 4 for error in errors_of_ok_fits(8))
    else:
        assert max(errors_of_ok_fits(3)) < 4
