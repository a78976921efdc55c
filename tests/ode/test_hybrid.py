"""Events, switches on the state, and delays, against closed forms."""

import math

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import distributions as dist

import jmmc
from jmmc._compile.devices import ParallelMap
from jmmc._compile.tracing import trace
from jmmc._model.model import definition_of
from jmmc._model.triggers import present
from jmmc._ode.scipy_evaluation import Evaluation
from jmmc._ode.stepping import Control, Method

pytestmark = pytest.mark.usefixtures("double")
TIMES = np.array([0.7, 2.0, 3.1, 5.0])


def model_of(rhs, initial, **options):
    priors = {"a": dist.LogNormal(), "b": dist.LogNormal()}
    return jmmc.Model(rhs, initial, lambda t, y, p: {"y": dist.Normal(y)}, priors, **options)


def harvested(a, b, t=TIMES):
    """Growth at the rate a from 1, halved whenever it reaches b."""
    first = jnp.log(b) / a
    return jnp.exp(a * t) / 2 ** jnp.maximum(jnp.ceil((t - first) * a / jnp.log(2)), 0)


def switched(a, b, t=TIMES):
    """Growth at the rate a from 1, and beyond b towards 5."""
    first = jnp.log(b) / a
    return jnp.where(t < first, jnp.exp(a * t), 5 + (b - 5) * jnp.exp(first - t))


def delayed(a, b, t=TIMES):
    """y′ = −a y(t − b), with y = 0 before the start and 1 at it."""
    k = np.arange(60)[:, None]
    terms = (-a * jnp.where(t > k * b, t - k * b, 1)) ** k / np.vectorize(math.gamma)(k + 1.0)
    return jnp.where(t > k * b, terms, 0).sum(0)


HARVEST = model_of(
    lambda t, y, p: p["a"] * y,
    1.0,
    events=[jmmc.Event(lambda t, y, p: y - p["b"], lambda t, y, p: y / 2)],
)
SWITCH = model_of(lambda t, y, p: jnp.where(y < p["b"], p["a"] * y, 5 - y), 1.0)
DELAY = model_of(lambda t, y, p: -p["a"] * p["past"], 1.0, delays={"past": "b"}, history=0.0)
CASES = {"event": (HARVEST, harvested), "switch": (SWITCH, switched), "delay": (DELAY, delayed)}
POINT = np.array([0.9, 1.3])


def path(model, method):
    def states(x, control):
        p = {"a": x[0], "b": x[1]}
        return present(definition_of(model).dynamics.trajectory(method, control, p, TIMES, 0.0)[0])

    return states


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("kind, native", [("adaptive", True), ("stiff", True), ("adaptive", False)])
def test_states_and_gradients_match_the_closed_form(name, kind, native):
    model, exact = CASES[name]
    x = POINT * np.exp(0.1 * np.random.default_rng(0).normal(size=(5, 2)))
    states = path(model, Method(kind, is_reversed=name != "delay" and native))
    both = jax.value_and_grad(lambda x, control: (states(x, control) * TIMES).sum())
    found = ParallelMap(both, 8, native=native)(x, Control(rtol=1e-10, max_steps=1e4))
    expected = jax.vmap(jax.value_and_grad(lambda x: (exact(*x) * TIMES).sum()))(x)
    np.testing.assert_allclose(found[0], expected[0], rtol=1e-7, atol=1e-8)
    np.testing.assert_allclose(found[1], expected[1], rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("name", CASES)
def test_the_solver_keeps_its_order(name):
    model, exact = CASES[name]
    if name == "delay":  # whose solution is otherwise a polynomial, which is solved exactly
        model = model_of(
            lambda t, y, p: -p["a"] * p["past"] * y, 1.0, delays={"past": "b"}, history=2.0
        )
    states = path(model, Method("fixed"))
    steps = np.array([0.1, 0.05, 0.025, 0.0125, 0.001])
    found = ParallelMap(lambda dt, x: states(x, Control(dt=dt)), 8, native=True)(steps, POINT)
    errors = np.abs(found[:-1] - (found[-1] if name == "delay" else exact(*POINT))).max(1)
    assert np.polyfit(np.log(steps[:-1]), np.log(errors), 1)[0] > 4.5


@pytest.mark.parametrize("name", ["event", "delay"])
def test_scipy_crosses_them_too(name):
    model, exact = CASES[name]
    program = trace(lambda x: path(model, Method("scipy"))(x, Control()), POINT)
    (found,) = Evaluation(True, 1e-9)(program, [POINT], 10**5)
    np.testing.assert_allclose(found, exact(*POINT), atol=1e-6)


def test_a_delay_may_be_far_shorter_than_a_step():
    found = DELAY.solve({"a": 0.5, "b": np.array([0.09, 1e-7, 0])}, TIMES)
    np.testing.assert_allclose(found[0], delayed(0.5, 0.09), rtol=1e-7)
    np.testing.assert_allclose(found[1:], [np.exp(-0.5 * TIMES)] * 2, rtol=1e-6)
    with pytest.warns(UserWarning, match="a delay is negative"):
        DELAY.solve({"a": 0.5, "b": -1}, TIMES)


def test_two_delays_a_dose_and_a_long_span_with_a_vector_state():
    """The history is a sine, which both delays keep up; the second state counts a dose's echo."""
    model = jmmc.Model(
        lambda t, y, p: jnp.array([(p["far"][0] - p["near"][0]) / 2, 0, p["near"][1]]),
        np.zeros(3),
        lambda t, y, p: {"y": dist.Normal(p["near"][0], 1e-9)},
        {"quarter": np.pi / 2},
        delays={"near": "quarter", "far": lambda p: 3 * p["quarter"]},
        history=lambda t, p: jnp.array([jnp.sin(t), 0, 0]),
        doses=[jmmc.Dose(1, 1, 2.0)],
    )
    times = np.array([1, 2, 3, 20])
    found = model.solve({}, times)
    np.testing.assert_allclose(found[:, 0], np.sin(times), atol=1e-6)
    np.testing.assert_allclose(found[:, 2], 2 * np.maximum(times - 1 - np.pi / 2, 0), atol=1e-9)
    np.testing.assert_allclose(model.simulate({}, times).y, -np.cos(times), atol=1e-6)


def test_the_past_is_kept_in_a_ring():
    """Far more steps than the ring holds. The cycle is Wright's, and neutral."""
    model = model_of(
        lambda t, y, p: -p["past"], 0.0, delays={"past": np.pi / 2}, history=lambda t, p: jnp.sin(t)
    )
    assert model.solve({}, [1000.0])[0] == pytest.approx(np.sin(1000), abs=1e-5)


def ball(then):
    bounce = jmmc.Event(lambda t, y, p: -y[0], then)
    return model_of(lambda t, y, p: (y[1], -2.0), (1.0, 0.0), events=[bounce])


def test_a_ball_bounces_and_says_when_its_bounces_pile_up():
    model = ball(lambda t, y, p: (y[0], -p["a"] * y[1]))
    heights = model.solve({"a": 0.5}, [0.5, 1.5, 2.25, 2.625])[0]
    np.testing.assert_allclose(heights, [0.75, 0.25, 1 / 16, 1 / 64], rtol=1e-9)
    with pytest.warns(UserWarning, match="by t = 3.5.*events pile up"):
        assert np.isnan(model.solve({"a": 0.5}, [0.5, 1.5, 2.25, 3.5])[0][-1])


def test_a_state_that_slides_fails_at_once_and_one_that_rests_does_not():
    tank = model_of(lambda t, y, p: jnp.where(y > 0, -1 - p["b"] * jnp.sqrt(y), p["a"]), 1.0)
    np.testing.assert_allclose(
        tank.solve({"a": 0, "b": np.array([0, 1])}, TIMES)[:, 1:], 0, atol=1e-9
    )
    with pytest.warns(UserWarning, match="slides along"):
        tank.solve({"a": 1, "b": 0}, TIMES)


def test_a_dose_or_another_event_may_set_an_event_off_and_a_flag_does_so_once():
    def counted(i):
        return lambda t, y, p: y.at[i].add(1)

    events = [
        jmmc.Event(lambda t, y, p: y[0] - 1, counted(1)),
        jmmc.Event(lambda t, y, p: y[1] - 1.5, counted(2)),
        jmmc.Event(lambda t, y, p: t - 2, counted(3)),
    ]
    model = model_of(
        lambda t, y, p: jnp.array([-y[0], 0, 0, 0]),
        np.array([2.0, 0, 0, 0]),
        events=events,
        doses=[jmmc.Dose(1, 0, 2.0), jmmc.Dose(2, 0, 1.0), jmmc.Dose(4, 0, 2.0)],
    )
    found = model.solve({}, [0.5, 1, 3, 4])[:, 1:]
    assert found.T.tolist() == [[0, 1, 1, 2], [0, 0, 0, 1], [0, 0, 1, 1]]


@pytest.mark.falls_back
def test_a_solver_of_the_users_takes_them():
    model = model_of(
        lambda t, y, p: p["a"] * y,
        1.0,
        events=jmmc.Event(lambda t, y, p: y - p["b"], lambda t, y, p: y / 2),
        solver=diffrax.Heun(),
    )
    np.testing.assert_allclose(model.solve({"a": 0.9, "b": 1.3}, TIMES), harvested(*POINT), 1e-4)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"events": [lambda t, y, p: y]}, "list of jmmc.Event"),
        ({"events": [jmmc.Event(lambda t, y, p: y > 1, lambda t, y, p: y)]}, "no comparison"),
        ({"events": [jmmc.Event(lambda t, y, p: y, lambda t, y, p: (y, y))]}, "whole new state"),
        ({"delays": {"past": "tau"}}, "'tau', which has no prior"),
        ({"delays": {"a": 1}}, "no parameter or input has"),
        ({"delays": {"past": -1}}, "positive"),
        ({"history": 1.0}, "delays is not"),
        ({"delays": {"past": 1}, "history": lambda t, p: (t, t)}, "history returned the shape"),
        ({"delays": {"past": 1}, "solver": diffrax.Euler(), "dt": 0.1}, "fixed steps of Euler"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(jmmc.InputError, match=message):
        model_of(lambda t, y, p: -y, 1.0, **options).solve({"a": 1}, TIMES)
