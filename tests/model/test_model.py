import cases
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from models import ode
from numpyro import distributions as dist
from scipy import linalg, stats

import jmmc
from jmmc import InputError
from jmmc._model.filter import filter_scorer
from jmmc._model.likelihood import each_experiment
from jmmc._model.model import definition_of
from jmmc._model.priors import Space
from jmmc._ode.stepping import Control, Method


def decay(t, y, p):
    return -p["k"] * y


def log_normal(t, y, p):
    return {"y": dist.LogNormal(jnp.log(y), 0.3)}


def test_priors_that_are_worked_out_together_equal_those_worked_out_apart(double):
    priors = {
        "a": dist.LogNormal(0, 1),
        "b": dist.LogNormal(2, 3),
        "c": dist.LogNormal(0.5, 0.1),
        "d": dist.Uniform(-1.0, 2.0),
        "e": dist.Uniform(5.0, 9.0),
        "f": dist.TruncatedNormal(1.0, 2.0, low=0.0),
        "g": dist.TruncatedNormal(1.0, 0.5, low=-3.0),
    }
    space, u, key = Space(priors), jnp.linspace(-2, 2, 7), jax.random.key(0)
    assert len(space._groups) == 3
    values, log_prior = space.constrain(u)
    drawn, total = space.draw(key, jax.nn.sigmoid(u)), 0.0
    for i, (name, prior) in enumerate(priors.items()):
        alone = Space({name: prior})
        value, term = alone.constrain(u[i : i + 1])
        total += term
        single = alone.draw(key, jax.nn.sigmoid(u[i : i + 1]))[0]
        np.testing.assert_allclose([values[name], drawn[i]], [value[name], single], 1e-12, 1e-12)
    np.testing.assert_allclose(log_prior, total, 1e-12)


def test_a_missing_value_is_skipped(double):
    model, data = ode(decay, 1.0), {"t": [0, 1, 2], "y": [1, np.nan, np.exp(-2)]}
    assert model.log_likelihood({"k": 1.0}, data) == pytest.approx(-1.837877, abs=1e-6)
    with pytest.raises(InputError, match="every value of 'y' is missing"):
        model.log_likelihood({"k": 1.0}, {"t": [0, 1], "y": [np.nan] * 2})


def test_experiments_add_up_even_where_a_missing_value_has_no_law(double):
    model = ode(lambda t, y, p: p["k"] * p["dose"], 0.0, observe=log_normal, inputs=["dose"])
    data = pd.DataFrame(
        {"id": list("aabbbbb"), "t": [1, 2, 0, 1, 2, 3, 4], "dose": [1] * 2 + [2] * 5}
    )
    data["y"] = [1.1, 2.5, np.nan, 1.9, 4.4, 5.0, 9.0]
    value, slope = jax.value_and_grad(lambda k: model.log_likelihood({"k": k}, data, by="id"))(1.2)
    seen = data.dropna()
    median = 1.2 * seen["dose"] * seen["t"]
    assert value == pytest.approx(stats.lognorm.logpdf(seen["y"], 0.3, scale=median).sum())
    assert slope == pytest.approx(np.log(seen["y"] / median).sum() / 0.09 / 1.2)


def test_simulate_is_seeded_and_double():
    model, times = ode(decay, 1.0), np.linspace(0, 1, 2000)
    data = model.simulate({"k": 1.0}, times, seed=3)
    assert list(data) == ["t", "y"] and data["y"].dtype == np.float64
    assert stats.kstest(data["y"] - np.exp(-times), "norm").pvalue > 1e-4
    assert data.equals(model.simulate({"k": 1.0}, times, seed=3))
    assert not data.equals(model.simulate({"k": 1.0}, times, seed=4))
    assert jnp.zeros(1).dtype == np.float32


def test_a_stiff_model_needs_no_named_solver():
    value = cases.boehm_model().log_likelihood(
        cases.reference("boehm")["nominal"], cases.data("boehm")
    )
    assert value == pytest.approx(cases.reference("boehm")["log_likelihood_at_nominal"], abs=1e-3)


def test_the_filter_is_kalmans_on_a_linear_system(double):
    a, h = np.array([[-0.2, 1.0], [-1.5, -0.1]]), np.array([[1.0, 0.0], [1.0, 2.0]])
    model = ode(
        lambda t, y, p: {
            "x": a[0] @ jnp.array([y["x"], y["z"]]),
            "z": a[1, 0] * y["x"] + a[1, 1] * y["z"],
        },
        {"x": 1.0, "z": -1.0},
        observe=lambda t, y, p: {
            "u": dist.Normal(y["x"], 0.3),
            "v": dist.Normal(y["x"] + 2 * y["z"], 0.3),
        },
        doses=[jmmc.Dose(0.0, "x", 0.5)],
    )
    rng = np.random.default_rng(0)
    times, values, diffusion = (
        np.cumsum(rng.uniform(0.1, 0.6, 15)),
        rng.normal(size=(15, 2)),
        np.array([1.0, 2]),
    )
    values[rng.random((15, 2)) < 0.25] = np.nan
    mean, covariance, exact = np.array([1.5, -1.0]), np.zeros((2, 2)), 0.0
    for span, row in zip(np.diff(times, prepend=0), values, strict=True):
        step, seen = linalg.expm(a * span), ~np.isnan(row)
        mean, covariance = (
            step @ mean,
            step @ covariance @ step.T + 0.16 * span * np.diag(diffusion),
        )
        if seen.any():
            total = h[seen] @ covariance @ h[seen].T + 0.09 * np.eye(seen.sum())
            exact += stats.multivariate_normal(h[seen] @ mean, total).logpdf(row[seen])
            gain = covariance @ h[seen].T @ np.linalg.inv(total)
            mean, covariance = (
                mean + gain @ (row[seen] - h[seen] @ mean),
                covariance - gain @ total @ gain.T,
            )
    data = {"t": times, "u": values[:, 0], "v": values[:, 1]}
    rows = definition_of(model).read(data, None, None, {}).rows
    score = filter_scorer(
        definition_of(model).dynamics, Method("adaptive"), Control(0.0, 1e-11, 0.0, 1e5), diffusion
    )
    found = jax.jit(lambda p: each_experiment(score, p, [], rows).rows.sum())(
        {"k": 0.0, "process_noise": 0.4}
    )
    assert found == pytest.approx(exact, abs=1e-7)


DATA = {"t": [0, 1, 2], "y": [1.0, 2.5, 0.0]}
BAD = [
    (
        lambda: ode(lambda t, y, p: -p["rate"] * y, 1.0),
        {},
        "rhs uses the parameter 'rate', which has no prior",
    ),
    (
        lambda: ode(lambda t, y, p: jnp.ones(3), np.ones(2)),
        {},
        r"rhs returned the shape \(3,\).*\(2,\)",
    ),
    (lambda: ode(lambda t, y, p: {"b": 0.0}, {"a": 1.0}), {}, "rhs returned the shape"),
    (lambda: ode(lambda t, y, p: np.exp(y), 1.0), {}, r"test_model.py, line \d+.*jax.numpy"),
    (
        lambda: ode(decay, 1.0, observe=log_normal),
        {},
        "row 3, column 'y': the value 0 is impossible",
    ),
    (
        lambda: ode(decay, 1.0, observe=lambda t, y, p: {"y": dist.Poisson(y)}),
        {},
        "row 2, column 'y'.*2.5",
    ),
    (lambda: ode(decay, 1.0, observe=lambda t, y, p: {"y": y}), {}, "plain value.*match"),
    (
        lambda: ode(decay, 1.0, observe=lambda t, y, p: {"y": dist.Laplace(y)}),
        {"likelihood": "filter"},
        "Laplace",
    ),
    (lambda: ode(decay, 1.0, t0=1), {}, "row 1.*before t0"),
    (lambda: ode(decay, 1.0, doses=[jmmc.Dose(-1, 0, 1)]), {}, "dose at time -1"),
    (lambda: ode(decay, 1.0, doses=[jmmc.Dose(1, "gut", 1)]), {}, "state 'gut'"),
    (lambda: ode(decay, 1.0, dt=-1), {}, "dt is -1"),
    (lambda: jmmc.Model(decay, 1.0, log_normal, {"k": "3"}), {}, "prior of 'k' is '3'"),
    (lambda: jmmc.Model(decay, 1.0, log_normal, {"k": dist.Poisson(1)}), {}, "continuous"),
    (lambda: ode(decay, 1.0), {"proposal": "nuts"}, "proposal is 'nuts'"),
    (lambda: ode(decay, 1.0), {"chains": 0}, "chains is 0"),
    (lambda: ode(decay, 1.0), {"chain": 4}, "no argument chain="),
    (lambda: ode(decay, 1.0), {"chains": 10**6, "draws": 10**6}, "GB.*Lower chains or draws"),
    (lambda: ode(lambda t, y, p: (9 + p["k"] ** 2) * y**2, 1.0), {}, "Every solve failed"),
]


@pytest.mark.parametrize("build, options, message", BAD)
def test_bad_input(build, options, message):
    with pytest.raises(InputError, match=message):
        jmmc.fit(build(), DATA, progress=False, **options)


@pytest.mark.parametrize("times", [[1900, 1901], [1.7e9, 1.7e9 + 1], ["2024-01-01", "2024-01-02"]])
def test_calendar_times_need_a_t0(times):
    with pytest.raises(InputError, match=r't0="first".*t0=0'):
        jmmc.fit(ode(decay, 1.0), {"t": times, "y": [1, 2]})
