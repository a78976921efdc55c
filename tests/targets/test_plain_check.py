"""A fit notices a compiled likelihood that is wrong, and still gives the right answer."""

import jax.numpy as jnp
import numpy as np
import pytest
from models import LINEAR, linear_data
from numpyro import distributions as dist
from scipy import special, stats

import jmmc
from jmmc._compile import elementary, fallbacks, scalars
from jmmc._compile.llvm import arithmetic, processor
from jmmc._targets import plain_check
from jmmc._targets.ode import OdeTarget
from jmmc._targets.population import PopulationTarget

T = np.arange(1.0, 7)
DATA = {"t": T, "y": np.exp(-0.5 * T) + 0.05 * np.random.default_rng(0).normal(size=6)}


def model(rate=lambda p: jnp.cosh(p["k"]) - 1, initial=1.0, prior=None, **options):
    return jmmc.Model(
        lambda t, y, p: -rate(p) * y,
        initial,
        lambda t, y, p: {"y": dist.Normal(jnp.sum(y), 0.05)},
        {"k": prior or dist.Uniform(0.2, 2)},
        **options,
    )


def break_cosh(monkeypatch):
    library = arithmetic._library
    monkeypatch.setattr(
        arithmetic,
        "_library",
        lambda code, name, *x: library(code, name.replace("cosh", "exp"), *x),
    )


@pytest.mark.slow
@pytest.mark.falls_back
@pytest.mark.skipif(not processor.IS_AVAILABLE, reason="it does not run here")
def test_a_default_fit_catches_a_broken_rule_of_the_compiler(monkeypatch):
    break_cosh(monkeypatch)
    with pytest.warns(UserWarning, match="plain JAX and SciPy give.*without its own compiler"):
        result = jmmc.fit(model(), DATA, progress=False)
    k = np.linspace(0.2, 2, 4001)
    means = np.exp(np.outer(1 - np.cosh(k), T))
    weights = special.softmax(stats.norm.logpdf(DATA["y"], means, 0.05).sum(1))
    assert result.ok and any("plain JAX" in note for note in result.notes)
    row, mean = result.summary().loc["k"], weights @ k
    assert abs(row["mean"] - mean) < 4 * row["mcse"]
    assert row["sd"] == pytest.approx((weights @ (k - mean) ** 2) ** 0.5, rel=4 / row["ess"] ** 0.5)


def test_a_mismatch_with_nothing_left_to_fall_back_on_fails_the_verdict(monkeypatch):
    monkeypatch.setattr(fallbacks, "is_plain", lambda: True)
    monkeypatch.setattr(
        plain_check, "at_the_posterior", lambda *_: plain_check.Mismatch("value", 1, 2)
    )
    with pytest.warns(UserWarning, match="not to be trusted.*was 1, where plain JAX"):
        assert not jmmc.fit(LINEAR, linear_data(), progress=False).ok


def mismatch(model, data=DATA, by=None, kind=OdeTarget):
    problem = model._own.read(data, None, by, {})
    target = kind(problem) if kind is PopulationTarget else kind(problem, False, False)
    target.prepare(None)
    return plain_check.at_the_prior(target)


def test_a_broken_elementary_function_under_xla_in_a_population(monkeypatch, double):
    def population():
        return model(lambda p: jnp.sin(p["k"]), prior=jmmc.PerExperiment(dist.Uniform(0.2, 1)))

    monkeypatch.setenv("JMMC_COMPILER", "xla")
    data = {name: np.tile(column, 5) for name, column in DATA.items()} | {
        "id": np.repeat(range(5), 6)
    }
    assert mismatch(population(), data, "id", PopulationTarget) is None
    monkeypatch.setitem(elementary.FUNCTIONS, "sin", elementary.FUNCTIONS["cos"])
    assert mismatch(population(), data, "id", PopulationTarget).what == "log likelihood"


def test_a_broken_rewriting_of_the_equations(monkeypatch, double):
    monkeypatch.setitem(scalars._REDUCTIONS, "reduce_max", jnp.minimum)
    assert mismatch(model(lambda p: (p["k"] * np.array([0.3, 1])).max())).what == "log likelihood"


def test_an_update_in_place_that_xla_may_get_wrong(monkeypatch, double):
    """jaxlib 0.10.2 does. Whether or not this one does, the plain way must be right."""

    def initial(p):
        a = p["k"] * jnp.arange(16.0) / 80
        return a.reshape(2, 8).at[1].set(a.reshape(8, 2)[:, 0])

    monkeypatch.setenv("JMMC_COMPILER", "xla")
    is_right = model(initial=initial).solve({"k": 1.0}, [0.0]).sum() == pytest.approx(84 / 80)
    assert is_right or mismatch(model(initial=initial))
    monkeypatch.setattr(fallbacks, "_is_distrusted", True)
    assert mismatch(model(initial=initial)) is None


@pytest.mark.slow
def test_chaos_is_no_mismatch(double):
    def rhs(t, y, p):
        return 10 * (y[1] - y[0]), y[0] * (p["r"] - y[2]) - y[1], y[0] * y[1] - 8 / 3 * y[2]

    observe = lambda t, y, p: {"y": dist.Normal(y[0], 1e-4)}  # noqa: E731
    lorenz = jmmc.Model(rhs, (1.0, 1.0, 1.0), observe, {"r": dist.Uniform(27, 29)})
    target = OdeTarget(lorenz._own.read({"t": [40.0], "y": [0.0]}, None, None, {}), False, False)
    look = plain_check._Check(target, "adaptive", np.zeros(1), 0, 10**5)
    assert look._compared(look._plain(plain_check.Evaluation(True, 1e-8))) and not look.look()
