"""Stiff networks that are too large to write out, and so run from tables."""

import re

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from models import ode
from scipy.integrate import solve_ivp

from jmmc._compile.tracing import equations, trace
from jmmc._ode.forcing import may_be_brief
from jmmc._ode.linearised import Linearised, linearised
from jmmc._ode.rosenbrock import Rodas4
from jmmc._ode.sparse import eliminations
from jmmc._ode.stepping import Control, Method

pytestmark = pytest.mark.usefixtures("double")


def network(n, seed=0):
    """Conversions along a ring, and saturating bindings. Rates span six decades."""
    rng = np.random.default_rng(seed)
    a, b = rng.integers(n, size=(2, n))
    rates, ring = 10 ** rng.uniform(-1, 5, n), np.roll(np.eye(n), 1, 0) - np.eye(n)
    bound = np.eye(n)[:, (a + 1) % n] - np.eye(n)[:, a]

    def rhs(t, y, p):
        return ring @ (rates * y) + bound @ (p["k"] * (1 + t) * y[a] * y[b] / (1 + y[b]))

    return rhs, rng.uniform(0.1, 1, n)


def by_scipy(rhs, y, k):
    found = solve_ivp(rhs, (0, 1), y, "LSODA", args=({"k": k},), rtol=1e-11, atol=1e-16)
    return found.y[:, -1]


@pytest.mark.slow
def test_values_and_gradient_against_scipy():
    rhs, y = network(24)
    model, k = ode(rhs, y), np.array([0.5, 3.0, 20.0])
    exact = [by_scipy(rhs, y, each) for each in k]
    np.testing.assert_allclose(model.solve({"k": k}, [1.0])[:, 0], exact, rtol=1e-6)
    slope = (by_scipy(rhs, y, 3.001) - by_scipy(rhs, y, 2.999)) @ np.arange(24) / 0.002
    found = jax.grad(lambda k: model.solve({"k": k}, [1.0])[0] @ np.arange(24.0))(3.0)
    assert found == pytest.approx(slope, rel=1e-4)


@settings(max_examples=6)
@given(st.integers(2, 40), st.integers(0, 100))
@pytest.mark.slow
def test_tables_solve_as_a_dense_factorisation_does(n, seed):
    rhs, y = network(n, seed)

    def solved(kind):
        form = kind(lambda t, y: (rhs(t, y[0], {"k": 2.0}),))
        assert (type(form) is Linearised) == (kind is Linearised)
        t, rate = jnp.array(0.3), jnp.array(50.0)
        factors, by_time = form.factorised(t, jnp.array(y), rate)
        return form(t, (jnp.array(y),))[0], by_time, form.solved(factors, jnp.cos(y))

    tabled = jax.jit(lambda: solved(lambda f: linearised(f, (jnp.array(y),))))()
    np.testing.assert_allclose(tabled, jax.jit(lambda: solved(Linearised))(), rtol=1e-9, atol=1e-9)


def test_the_order_of_elimination_makes_no_fill_in_a_star():
    star = (frozenset(range(30)), *(frozenset([0, i]) for i in range(1, 30)))
    assert sum(len(below) + len(right) for _, below, right in eliminations(star)) == 2 * 29


def test_it_is_a_diffrax_solver():
    rhs, y = network(20)
    term = diffrax.ODETerm(lambda t, y, k: (rhs(t, y[0], {"k": k}),))
    control = diffrax.PIDController(rtol=1e-7, atol=1e-12)
    found = diffrax.diffeqsolve(
        term, Rodas4(), 0.0, 1.0, 1e-6, (y,), 3.0, stepsize_controller=control
    )
    np.testing.assert_allclose(found.ys[0][0], by_scipy(rhs, y, 3.0), rtol=1e-5)


def solver_of(model, kind, **control):
    control = Control(rtol=1e-6, max_steps=1e5, **control)
    trajectory = model._own.dynamics.trajectory
    return lambda k: trajectory(Method(kind), control, {"k": k}, np.ones(1), 0.0)


def test_the_program_grows_slowly_and_lowers_for_cuda(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    small, large = (solver_of(ode(*network(n)), "stiff") for n in (60, 150))
    sizes = [len(list(equations(trace(solve, 1.0)))) for solve in (small, large)]
    assert sizes[1] < 2 * sizes[0]
    text = jax.export.export(jax.jit(jax.vmap(small)), platforms=["cuda"])(np.ones(8)).mlir_module()
    assert "stablehlo.while" in text and not re.search("custom_call @\\w*(callback|getrf)", text)


def test_stiffness_is_noticed_early():
    calls = []

    def rhs(t, y, p):
        jax.debug.callback(calls.append, t)
        return p["k"] * (1 - y)

    states, *_ = jax.jit(solver_of(ode(rhs, 0.0), "adaptive", stiff_steps=1000.0))(1e6)
    assert np.isnan(states).all() and 0 < len(calls) < 2000


def test_a_large_batch_that_is_mostly_stiff():
    k = np.where(np.arange(4100) % 7, 1e7, 1.0)
    found = ode(lambda t, y, p: p["k"] * (2 - y), 1.0).solve({"k": k}, [1.0])[:, 0]
    np.testing.assert_allclose(found, 2 - np.exp(-k), rtol=1e-7)


def test_a_very_large_model_is_told_what_to_expect():
    with pytest.warns(UserWarning, match="151 states"):
        ode(lambda t, y, p: -p["k"] * y, np.ones(151)).solve({"k": 1.0}, [1.0])


@pytest.mark.parametrize(
    "forcing, is_brief",
    [
        (lambda t, k: (1 + t) * jnp.exp(-k * (t - 1) / 2) - k, False),
        (lambda t, k: jnp.exp(-k * (t - 1) * (t - 1)), True),
        (lambda t, k: 1 / (jnp.exp(k * (1 - t)) + jnp.exp(k * (t - 1))), True),
        (lambda t, k: jnp.exp(-jnp.exp(k * t)), True),
        (lambda t, k: jnp.where(t < k, 1.0, 0.0), True),
        (lambda t, k: t.astype(int) * k, True),
    ],
)
def test_which_forcing_can_hide_a_pulse(forcing, is_brief):
    assert may_be_brief(trace(forcing, np.float64(0), 1.0)) == is_brief


def test_a_pulse_at_the_very_start_is_met_however_brief():
    def rhs(t, y, p):
        return t / p["k"] ** 2 * jnp.exp(-t / p["k"]) - y

    model, k = ode(rhs, 1.0), 10.0 ** np.arange(-9, -1)
    exact = np.exp(-2) * (1 + 1 / (1 - k) ** 2)
    np.testing.assert_allclose(model.solve({"k": k}, [0.0, 2.0])[:, 1], exact, rtol=1e-5)
