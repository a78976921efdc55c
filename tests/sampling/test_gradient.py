"""The gradient move: its gradient through a solve, and when a run takes it up."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from models import DESIGN, LINEAR, NOISE, assert_moments, linear_data, ode
from numpyro import distributions as dist

import jmmc
from jmmc._compile.devices import ParallelMap, is_native
from jmmc._model.model import definition_of
from jmmc._sampling.target import Setting
from jmmc._targets.ode import OdeTarget


def target_of(model):
    return OdeTarget(definition_of(model).read(linear_data(), None, None, {}), False, False)


@pytest.mark.parametrize(
    "kind, native", [("fixed", True), ("adaptive", True), ("stiff", True), ("adaptive", False)]
)
def test_the_gradient_of_the_likelihood_is_that_of_the_closed_form(kind, native, double):
    target, x = target_of(LINEAR), np.random.default_rng(0).normal(size=(9, 2))
    assert target.gradient_cost == 5  # that of reverse mode

    def likelihood(u, data):
        terms, values = target.function(kind, True)(u, data)
        return terms.likelihood, values

    program = ParallelMap(jax.grad(likelihood, has_aux=True), 16, native=native)
    found, values = program(x, target.arguments(Setting(kind, 0.03, 1e-9, 1e4)))
    np.testing.assert_array_equal(values, x)
    exact = (linear_data()["y"] - x @ DESIGN.T) @ DESIGN / NOISE**2
    np.testing.assert_allclose(found, exact, rtol=1e-6)
    assert program.has_run_natively == (native and is_native())


def test_a_loop_of_the_users_keeps_to_forward_mode(double):
    def rhs(t, y, p):
        return jax.lax.while_loop(lambda u: u > 1, lambda u: u / 2, p["u"]) - y

    model = ode(rhs, lambda p: p["y0"], ["u", "y0"])
    assert target_of(model).gradient_cost == 6


@pytest.mark.slow
def test_auto_takes_it_up_where_no_fitted_shape_helps():
    """Each of 60 parameters follows a wave in the one before it."""

    def log_likelihood(p):
        x = p["x"]
        return ((x[1:] / 2) ** 2 - ((x[1:] - jnp.sin(1.5 * x[:-1])) / 0.5) ** 2).sum() / 2

    priors = {"x": dist.Normal(0, np.append(1, np.full(59, 2.0)))}
    result = jmmc.sample(log_likelihood, priors, progress=False)
    assert result.info["micro"] == "gradient"
    assert_moments(result, "x[0]", 0, 1)
    assert_moments(result, "x[1]", 0, (0.25 + (1 - np.exp(-4.5)) / 2) ** 0.5)
    assert abs(result.log_evidence - 59 * np.log(0.25)) < 5 * result.log_evidence_error
