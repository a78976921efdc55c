"""A valid model gives its solution, and a solve that fails says why."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import distributions as dist
from scipy import integrate

import jmmc

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def model(rhs, initial=1.0, **options):
    observe = lambda t, y, p: {"y": dist.Normal(jnp.sum(jnp.array(y)))}  # noqa: E731
    return jmmc.Model(rhs, initial, observe, {"k": dist.LogNormal()}, **options)


@pytest.mark.parametrize(
    "inflow",
    [
        lambda t: jnp.where((t > 3000) & (t < 3100), 0.08, 0),
        lambda t: 8 * jnp.exp(-(((t - 300) / 9) ** 2)) / (9 * np.pi**0.5),
    ],
)
def test_forcing_after_the_last_finite_row_reaches_the_steady_state(inflow):
    tank = model(lambda t, y, p: (inflow(t) - p["k"] * y[0], p["k"] * y[0]), (1.0, 0.0))
    np.testing.assert_allclose(tank.solve({"k": 1.0}, [5, np.inf])[1], [1 - np.exp(-5), 9], 1e-5)


def test_a_hill_term_at_zero_in_a_large_stiff_model():
    def rhs(t, y, p):
        head = [-1e6 * (y[0] - jnp.cos(t)), p["k"], 1 / (1 + (0.5 / y[1]) ** 2) - y[2]]
        return jnp.concatenate([jnp.stack(head), y[2:-1] - y[3:]])

    exact = integrate.quad(lambda s: np.exp(s - 5) * s**2 / (s**2 + 0.25), 0, 5)[0]
    assert model(rhs, np.eye(25)[0]).solve({"k": 1.0}, [5.0])[0, 2] == pytest.approx(exact, 1e-5)


def decay(t, y, p):
    return -p["k"] * y


STEADY_DOSE = {"t": [0, 3], "amt": [1, 0], "ss": [1, 0], "ii": 0.1}
FAILURES = [
    (model(lambda t, y, p: y**2), [0.5, 3], "by t = 3: the sol"),
    (model(lambda t, y, p: 1 - jnp.where(y > 2, 5, 0)), [3], "switches on a state"),
    (model(decay, lambda p: jnp.sqrt(-p["k"])), [3], "initial gives"),
    (model(lambda t, y, p: y / y, 0.0), [3], "rhs is not finite at the initial state"),
    (model(lambda t, y, p: p["k"]), [3, np.inf], "by t = inf.*steady state was not reached"),
    (
        model(decay, doses=jmmc.DoseRows(0, lag=lambda p: p["k"])),
        STEADY_DOSE,
        "row 2, column 't'.*a dose is invalid.*under 8 intervals",
    ),
]


@pytest.mark.parametrize("model, times, message", FAILURES)
def test_a_failed_solve_says_why(model, times, message):
    with pytest.warns(UserWarning, match=message):
        assert np.isnan(model.solve({"k": 1.0}, times)[-1])
