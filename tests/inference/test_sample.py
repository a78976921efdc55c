import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from models import assert_moments
from numpyro import distributions as dist
from scipy import integrate, special, stats

import jmmc
from jmmc import InputError
from jmmc._compile import devices
from jmmc._sampling.modes import random_search
from jmmc._sampling.warmup import tempering
from scripts.studies import hard_targets


def test_two_modes_get_their_weights_and_the_evidence_is_exact():
    def log_likelihood(p):
        x = p["x"]
        return jnp.logaddexp(
            np.log(0.8) + norm.logpdf(x, -4, 0.3).sum(), np.log(0.2) + norm.logpdf(x, 3, 0.1).sum()
        )

    result = jmmc.sample(log_likelihood, {"x": dist.Normal(0, 5).expand([2])}, progress=False)
    masses = [
        w * stats.norm.pdf(m, 0, np.hypot(5, s)) ** 2 for w, m, s in ((0.8, -4, 0.3), (0.2, 3, 0.1))
    ]
    share, ess = masses[1] / sum(masses), result.summary()["ess"].min()
    assert result.ok
    assert (
        abs((result.draws["x"][..., 0] > 0).mean() - share) < 5 * (share * (1 - share) / ess) ** 0.5
    )
    assert abs(result.log_evidence - np.log(sum(masses))) < 5 * result.log_evidence_error < 0.05
    modes = result.modes
    assert abs(modes["share"][1] - share) < 5 * (share * (1 - share) / ess) ** 0.5
    np.testing.assert_allclose(modes[["x[0]", "x[1]"]], [[-4, -4], [3, 3]], atol=0.03)
    tops = np.log([0.8 / 0.3**2, 0.2 / 0.1**2]) - np.log(2 * np.pi)
    np.testing.assert_allclose(modes["log_likelihood"], tops, atol=0.01)
    assert "2 separate modes" in result.notes[-1]
    assert "Mode by mode" in str(result) and "mode 1: " in result._repr_html_()


@pytest.mark.parametrize("name", ["funnel", "turned_banana"])
@pytest.mark.slow
def test_hard_targets(name):
    target = getattr(hard_targets, name)
    run, exact = target(np.random.default_rng(0))
    result = run(progress=False)
    assert result.ok and hard_targets.error(result.draws["x"], exact) <= 1
    assert hard_targets.error(exact[exact[:, 0] > np.quantile(exact[:, 0], 0.05)], exact) > 1


def test_the_search_starts_in_a_small_basin_with_a_wide_margin(monkeypatch):
    """About 25 prior draws lie in it. With 4 climbers there, one run in 50 would have none."""
    counts, starts = [], random_search._starts

    def counted(*args):
        u = starts(*args)
        x = 20 * special.expit(np.unique(u, axis=0)) - 10
        counts.append((stats.norm.logpdf(x, 3, 0.2) - stats.norm.logpdf(x, -3)).sum(1) > 0)
        return u

    monkeypatch.setattr(random_search, "_starts", counted)
    run, exact = hard_targets.narrow_mode_5d(np.random.default_rng(0))
    result = run(progress=False)
    assert counts[0].sum() > 10
    assert result.ok and hard_targets.error(result.draws["x"], exact) <= 1


def test_a_doubtful_warm_up_is_redone_and_then_reported(monkeypatch):
    monkeypatch.setattr(tempering, "EVIDENCE_ERROR", 0.0)
    monkeypatch.setattr(tempering, "FEWEST_ANCESTORS", 10**6)
    monkeypatch.setattr(tempering, "_mix", lambda chains, state, rng: (state, False))
    with pytest.warns(UserWarning, match="collapsed.*disagree on the evidence"):
        jmmc.sample(lambda p: -9 * p["x"] ** 2, {"x": dist.Normal()}, draws=25, progress=False)


def test_a_constraint_brings_its_jacobian():
    result = jmmc.sample(
        lambda p: 2 * jnp.log(p["x"]) - p["x"],
        initial={"x": 50.0},
        constraints={"x": dist.constraints.positive},
        chains=4,
        progress=False,
    )
    assert_moments(result, "x", 3, 3**0.5)
    assert result.log_evidence is None and result.draws["x"].shape[0] == 4


def scipy_likelihood(p):
    end = integrate.odeint(lambda y, t: -p["k"] * y, 1.0, [0, 2])[-1, 0]
    return -0.5 * ((end - 0.367879) / 0.01) ** 2


@pytest.mark.falls_back
@pytest.mark.slow
def test_a_black_box():
    priors = {"k": dist.Uniform(0, 2)}
    k = np.linspace(0.4, 0.6, 2001)
    weights = stats.norm.pdf(np.exp(-2 * k), 0.367879, 0.01)
    mean = np.average(k, weights=weights)
    result = jmmc.sample(jmmc.black_box(scipy_likelihood), priors, progress=False)
    assert_moments(result, "k", mean, np.average((k - mean) ** 2, weights=weights) ** 0.5)
    with pytest.raises(InputError, match="black_box"):
        jmmc.sample(scipy_likelihood, priors)
    with pytest.raises(InputError, match=r"gradient.*black_box"):
        jmmc.sample(jmmc.black_box(scipy_likelihood), priors, proposal="gradient")
    with pytest.raises(InputError, match=r"ZeroDivisionError.*given \{'k'"):
        jmmc.sample(jmmc.black_box(lambda p: 1 // 0), priors, progress=False)


def test_a_black_box_keeps_double_precision_on_a_large_batch():
    x = 1 + 1e-12 * np.arange(200_000)
    with jax.enable_x64(True):
        y = jax.jit(jax.vmap(jmmc.black_box(lambda p: p["x"] * 3, vectorized=True)))({"x": x})
    np.testing.assert_array_equal(y, 3 * x)


def test_many_large_chains_run_in_batches(double):
    """4,096 chains of 50 states at 1,000 times would take 1.6 GB at once."""

    def chain(x, _):
        return jnp.median(
            jax.lax.scan(lambda y, _: (y * x, y), jnp.ones(50), length=1000)[1].sum(1)
        )

    def bytes_needed(batch):
        program = (
            jax.jit(devices.ParallelMap(chain, batch).traceable).lower(np.ones(4096), ()).compile()
        )
        return program.memory_analysis().temp_size_in_bytes

    assert bytes_needed(devices.batch_size(16 * 50 * 1000)) < 2**28 < bytes_needed(4096)


@pytest.mark.parametrize(
    "function, options, message",
    [
        (lambda p: p["x"], {}, "either priors, or initial"),
        (lambda p: p["x"] * np.ones(3), {"priors": {"x": dist.Normal()}}, r"shape \(3,\)"),
        (lambda p: p["y"], {"priors": {"x": dist.Normal()}}, "'y', which has no prior"),
        (lambda p: jnp.log(p["x"]), {"initial": {"x": -1.0}}, "nan at initial"),
        (
            lambda p: p["x"],
            {"initial": {"x": -1}, "constraints": {"x": dist.constraints.positive}},
            "inside",
        ),
    ],
)
def test_bad_input(function, options, message):
    with pytest.raises(InputError, match=message):
        jmmc.sample(function, progress=False, **options)
