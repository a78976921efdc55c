"""Any valid JAX, NumPyro or diffrax code works in a model, and a changed model is seen to be."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from models import ode
from numpyro import distributions as dist
from scipy import special, stats

import jmmc

KEY = jax.random.key(3)
RATE = float(jax.random.uniform(KEY, dtype=jnp.float32))


@jax.custom_vjp
def doubled(x):
    return 2 * x


doubled.defvjp(lambda x: (2 * x, None), lambda _, g: (2 * g,))


def factorised(k, y):
    roots = [jnp.linalg.cholesky(jnp.diag(jnp.array([k**2, c]))) for c in (1 + y[0] ** 2, 2.0)]
    return -(roots[0][0, 0] + roots[1][0, 0]) / 2 * y


# Each is y′ = −k y, written in its own way.
DECAYS = {
    "empty sum": lambda k, y: jnp.stack([y[:0].sum() - k * y[i] for i in range(2)]),
    "apply": lambda k, y: k * y.at[0].apply(jnp.negative).at[1].multiply(-1),
    "key": lambda k, y: -k * y * jax.random.uniform(KEY, dtype=jnp.float32) / RATE,
    "custom_vjp": lambda k, y: -doubled(k * y) / 2,
    "cholesky": factorised,
    "callback": lambda k, y: jax.pure_callback(np.negative, jax.typeof(y), k * y),
}


@pytest.mark.parametrize("name", DECAYS)
@pytest.mark.falls_back
def test_unusual_jax_in_rhs(name):
    model = ode(lambda t, y, p: DECAYS[name](p["k"], y), np.ones(2))
    k = np.array([0.5, 1.0, 1.5])
    np.testing.assert_allclose(model.solve({"k": k}, [1.0])[:, 0, 1], np.exp(-k), rtol=1e-6)


@pytest.mark.slow
def test_a_custom_vjp_in_rhs_has_a_gradient(double):
    model = ode(lambda t, y, p: DECAYS["custom_vjp"](p["k"], y), 1.0)
    slope = jax.grad(lambda k: model.solve({"k": k}, [1.0])[0])(0.5)
    assert slope == pytest.approx(-np.exp(-0.5), rel=1e-6)


@pytest.mark.parametrize(
    "solver",
    [diffrax.Heun(), diffrax.HalfSolver(diffrax.Heun()), diffrax.KenCarp4(), diffrax.Kvaerno3()],
    ids=lambda solver: type(solver).__name__,
)
@pytest.mark.falls_back
def test_other_solvers(solver):
    model = ode(lambda t, y, p: (y[1], -p["k"] * y[0]), (1.0, 0.0), solver=solver)
    assert model.solve({"k": 4.0}, [20.0])[0][0] == pytest.approx(np.cos(40), abs=2e-3)


@pytest.mark.parametrize(
    "law, value, expected",
    [
        (lambda y, p: dist.Categorical(jnp.array([y, 1 - y])), 0, -0.5),
        (lambda y, p: dist.Binomial(10 ** p["e"], y), 100, -50.0),
        (
            lambda y, p: dist.OrderedLogistic(y, jnp.array([0.0, 1.0])),
            1,
            np.log(np.diff(special.expit(np.array([0, 1]) - np.exp(-0.5))))[0],
        ),
    ],
)
def test_laws_of_whole_numbers(law, value, expected):
    model = ode(lambda t, y, p: -p["k"] * y, 1.0, "ke", lambda t, y, p: {"y": law(y, p)})
    found = model.log_likelihood({"k": 0.5, "e": 2.0}, {"t": [1.0], "y": [value]})
    assert found == pytest.approx(expected, abs=1e-6)


def test_a_solver_with_a_memory_takes_fixed_steps_and_a_stochastic_one_is_refused():
    model = ode(lambda t, y, p: -p["k"] * y, 1.0, solver=diffrax.LeapfrogMidpoint(), dt=1e-3)
    assert model.solve({"k": 1.0}, [1.0])[0] == pytest.approx(1 / np.e, rel=1e-5)
    with pytest.raises(jmmc.InputError, match="does not solve a plain ODE"):
        ode(lambda t, y, p: -y, 1.0, solver=diffrax.EulerHeun(), dt=0.1)


def test_a_complex_state_is_refused():
    with pytest.raises(jmmc.InputError, match="real and the imaginary part"):
        ode(lambda t, y, p: 1j * p["k"] * y, np.array([1 + 0j])).solve({"k": 1.0}, [1.0])


def test_an_epidemic_that_has_ended_gives_no_negative_count():
    def seir(t, y, p):
        new = p["k"] * y[0] * y[2] / 1e4
        return -new, new - 0.7 * y[1], 0.7 * y[1] - 0.5 * y[2]

    model = ode(seir, (9990.0, 10.0, 0.0), observe=lambda t, y, p: {"y": dist.Poisson(y[2])})
    counts = model.simulate({"k": 3.0}, np.arange(0.0, 201, 5))["y"]
    assert counts.min() == 0 and counts.max() > 1000


@pytest.mark.falls_back
def test_an_edited_table_exponent_or_callback_is_seen():
    table, held = np.ones(50), {"power": np.int64(2), "sign": np.negative}
    tabled = ode(lambda t, y, p: -p["k"] * jnp.interp(t, np.arange(50.0), table) * y, 1.0)
    powered = ode(lambda t, y, p: -p["k"] * jax.lax.integer_pow(y, held["power"]), 1.0)
    called = ode(lambda t, y, p: jax.pure_callback(held["sign"], jax.typeof(y), p["k"] * y), 1.0)

    def ends():
        return [model.solve({"k": 1.0}, [1.0])[0] for model in (tabled, powered, called)]

    np.testing.assert_allclose(ends(), [1 / np.e, 1 / 2, 1 / np.e], rtol=1e-6)
    table[:], held["power"], held["sign"] = 3, np.int64(3), np.positive
    np.testing.assert_allclose(ends(), [np.exp(-3), 3**-0.5, np.e], rtol=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_a_pulse_of_a_two_thousandth_of_the_span_is_met(seed):
    start = np.random.default_rng(seed).uniform(1, 19)
    shapes = [
        lambda t: jnp.where((t >= start) & (t < start + 0.01), 100.0, 0),
        lambda t: jnp.interp(t, start + np.array([0, 0.005, 0.01]), np.array([0, 200.0, 0])),
        lambda t: jax.scipy.stats.norm.pdf(t, start + 0.005, 0.0025),
    ]
    model = ode(lambda t, y, p: shapes[seed](t) - p["k"] * y, 0.0)
    expected = np.exp(-0.1 * (20 - start - 0.005))
    assert model.solve({"k": 0.1}, [20.0])[0] == pytest.approx(expected, rel=1e-5)
    found = model.log_likelihood({"k": 0.1}, {"t": [20.0], "y": [3.0]})
    assert found == pytest.approx(stats.norm.logpdf(3, expected), abs=1e-4)


def test_a_small_state_beside_a_large_one_has_its_own_error_control():
    model = ode(lambda t, y, p: (0.01 * y[0], -p["k"] * y[1]), (1e9, 1e-9))
    assert model.solve({"k": 1.5}, [8.0])[1][0] / 1e-9 == pytest.approx(np.exp(-12), rel=1e-5)
