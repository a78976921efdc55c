"""Priors that depend on other parameters, and random walks."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from models import assert_moments, ode
from numpyro import distributions as dist
from scipy import special, stats

import jmmc
from jmmc._model.hierarchy import Hierarchy
from jmmc._model.model import definition_of
from jmmc._model.priors import Space
from jmmc._targets.hierarchies import hierarchies

TIMES, NOISE, EVERY = np.arange(1, 25) / 2, 0.05, 1.5
KNOTS = EVERY * np.arange(9)


def drifting(start=lambda p: p["first"], sd=lambda p: p["sd"], **options):
    """y′ is the walk, so y is linear in its knots."""
    walk = jmmc.RandomWalk(start, sd, EVERY)
    return jmmc.Model(
        lambda t, y, p: p["u"],
        0.0,
        lambda t, y, p: {"y": dist.Normal(y + 0.1 * p["u"], NOISE)},
        {"u": walk, "sd": dist.HalfNormal(0.5), "first": dist.Normal()},
        **options,
    )


def hats(t):
    return np.array([np.interp(t, KNOTS, unit) for unit in np.eye(len(KNOTS))]).T


def areas(t):
    """The trapezoid rule is exact on a grid that holds the knots."""
    grids = [np.union1d(KNOTS[end > KNOTS], [0, end]) for end in t]
    return np.array([np.trapezoid(hats(grid), grid, axis=0) for grid in grids])


PATH = np.sin(KNOTS / 2)
DESIGN = areas(TIMES) + 0.1 * hats(TIMES)
DATA = {"t": TIMES, "y": DESIGN @ PATH + NOISE * np.random.default_rng(0).normal(size=len(TIMES))}
MODEL = drifting()


@pytest.fixture(scope="module")
def fitted():
    return jmmc.fit(MODEL, DATA, progress=False)


def test_the_equations_and_observe_see_the_walk_between_its_knots(double):
    params = {"u": PATH[1:], "first": PATH[0], "sd": 1.0}
    np.testing.assert_allclose(MODEL.solve(params, TIMES[:9]), areas(TIMES[:9]) @ PATH, atol=1e-9)
    exact = stats.norm.logpdf(DATA["y"], DESIGN @ PATH, NOISE).sum()
    assert MODEL.log_likelihood(params, DATA) == pytest.approx(exact, abs=1e-6)
    with pytest.raises(jmmc.InputError, match="values at 14 knots after t0"):
        MODEL.solve(params, [20])


def test_the_posterior_of_a_walk_and_its_sd_is_that_of_quadrature(fitted):
    sds, logs, means, variances = np.linspace(0.002, 3, 1500), [], [], []
    for sd in sds:
        prior = 1 + sd**2 * np.minimum.outer(KNOTS, KNOTS)
        marginal = DESIGN @ prior @ DESIGN.T + NOISE**2 * np.eye(len(TIMES))
        gain = np.linalg.solve(marginal, DESIGN @ prior).T
        logs.append(stats.multivariate_normal(cov=marginal).logpdf(DATA["y"]))
        means.append(gain[-1] @ DATA["y"])
        variances.append((prior - gain @ DESIGN @ prior)[-1, -1])
    logs += stats.halfnorm.logpdf(sds, scale=0.5) + np.log(sds[1] - sds[0])
    weights = special.softmax(logs)
    assert_moments(fitted, "sd", weights @ sds, np.cov(sds, aweights=weights, ddof=0) ** 0.5)
    variance = weights @ variances + np.cov(means, aweights=weights, ddof=0)
    assert_moments(fitted, "u[7]", weights @ means, variance**0.5)
    error = 5 * fitted.log_evidence_error + 0.01
    assert fitted.log_evidence == pytest.approx(special.logsumexp(logs), abs=error)
    assert fitted.info["knots"] == {"u": KNOTS[1:].tolist()}


def test_a_forecast_walks_on_from_each_draws_last_knot(fitted, tmp_path):
    fitted.save(tmp_path / "fit.nc")
    found = jmmc.predict(MODEL, tmp_path / "fit.nc", [6, 12, 15], draws=4000)
    u, sd = found.parameters["u"], found.parameters["sd"]
    steps = np.diff(u[:, 7:]) / (sd[:, None] * EVERY**0.5)
    assert steps.shape == (4000, 2) and stats.kstest(steps.ravel(), "norm").pvalue > 1e-3
    gain = EVERY * (u[:, 7] / 2 + u[:, 8] + u[:, 9] / 2)
    np.testing.assert_allclose(np.diff(found.states)[:, 1], gain, atol=1e-6)


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: jmmc.RandomWalk(0, -1, 1), "sd is -1"),
        (lambda: jmmc.RandomWalk(dist.Normal(), 1, 1), "a prior of its own"),
        (lambda: drifting(sd=lambda p: p["sdd"]), "uses 'sdd'.*Did you mean 'sd'"),
        (lambda: drifting(start=lambda p: p["u"]), "'u' depend on each other in a circle"),
        (lambda: jmmc.fit(MODEL, {"t": [1e5], "y": [0]}), "66,667 knots"),
        (lambda: jmmc.fit(MODEL, DATA, likelihood="filter"), "cannot take a RandomWalk"),
        (lambda: jmmc.sample(sum, {"u": jmmc.RandomWalk(0, 1, 1)}), "needs a model's times"),
        (lambda: Space({"u": jmmc.PerExperiment(jmmc.RandomWalk(0, 1, 1))}), "shared by all"),
        (
            lambda: Space({"a": lambda p: dist.Normal(p["b"]), "b": lambda p: dist.Normal(p["a"])}),
            "'a', 'b' depend on each other",
        ),
    ],
)
def test_refusals(make, message):
    with pytest.raises(jmmc.InputError, match=message):
        make()


@pytest.mark.falls_back  # for the gamma prior's draws
def test_priors_may_depend_on_each_other_in_any_order():
    priors = {
        "c": lambda p: dist.LogNormal(p["b"], p["width"]),
        "b": lambda p: dist.Uniform(0, p["a"]),
        "a": dist.Gamma(3, 1),
        "width": 0.5,
    }
    result = jmmc.sample(lambda p: -((jnp.log(p["c"]) - 1) ** 2) / 2, priors, progress=False)
    b = np.linspace(0, 12, 20_001)
    weights = stats.gamma.sf(b, 2) / 2 * stats.norm.pdf(b, 1, 1.25**0.5) * (2 * np.pi) ** 0.5
    assert_moments(result, "b", weights @ b / weights.sum(), np.cov(b, aweights=weights) ** 0.5)
    error = 5 * result.log_evidence_error + 1e-3
    assert result.log_evidence == pytest.approx(np.log(np.trapezoid(weights, b)), abs=error)
    assert (result.draws["b"] < result.draws["a"]).all()


def test_a_population_knows_that_a_parent_moves_its_child(double):
    priors = {"k": lambda p: dist.Normal(p["parent"]), "parent": dist.Normal(), "mu": dist.Normal()}
    priors["own"] = jmmc.PerExperiment(lambda p: dist.Normal(p["mu"]))
    model = definition_of(jmmc.Model(lambda t, y, p: p["k"], 0.0, lambda t, y, p: {"y": y}, priors))
    columns = Hierarchy(Space(priors, 3)).columns_behind(["k", "own"], model.example())
    assert columns.tolist() == [0, 1]


@pytest.mark.parametrize(
    "prior, product, power",
    [
        (dist.HalfNormal(), lambda s, z: s * z, 1),
        (dist.Uniform(0, 3), lambda s, z: s**0.5 * z, 0.5),
        (dist.HalfNormal(), lambda s, z: s + z, None),
    ],
)
def test_the_products_that_a_likelihood_sees_are_found(prior, product, power, double):
    space = Space({"mu": dist.Normal(), "s": prior, "z": dist.Normal(0, 2).expand([4])})

    def likelihood(u):
        p = space.constrain(u)[0]
        return jnp.sin(p["mu"] + jnp.cumsum(product(p["s"], p["z"]))).sum()

    x = np.random.default_rng(0).normal(size=(64, 6))
    found = hierarchies(space, lambda x: np.array(jax.jit(jax.vmap(likelihood))(x)), x)
    assert found is None if power is None else found.powers.tolist() == [[0, 0, *[power] * 4]]


def test_powers_of_time_hide_no_pulse_but_their_products_may():
    def fewest_steps(rate):
        return definition_of(ode(lambda t, y, p: rate(t, p["k"]), 0.0)).trace().forcing.fewest_steps

    assert not fewest_steps(lambda t, k: k * (t / 3 + 1e-9) ** k + jnp.log1p(t))
    assert fewest_steps(lambda t, k: t**k * jnp.exp(-k * t))
