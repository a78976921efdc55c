"""Chains that start from exact draws must move, and keep their distribution."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import settings as hypothesis_settings
from hypothesis import strategies as st
from scipy import stats

from jmmc import InputError, mmc

pytestmark = pytest.mark.usefixtures("double")
MOMENTS = mmc.Moments(np.array([0.8, 0.0]), np.array([1.5, 1.0]))


def log_density(x):
    """The log of a Gamma(2), and a standard normal."""
    return 2 * x[0] - jnp.exp(x[0]) - x[1] ** 2 / 2


PROPOSALS = {
    "gaussian": lambda on: mmc.Gaussian(lambda x, _: 1 + 0.7 * jnp.tanh(x), drift=0.2, hastings=on),
    "gradient": lambda on: mmc.Gradient(np.array([[0.9, 0], [0.4, 1.1]]), hastings=on),
    "macro": lambda on: mmc.Macro(hastings=on),
    "mask": lambda on: mmc.MicroMacro(mmc.Gradient(), mmc.Macro(None, hastings=on), 0.4),
}


@pytest.mark.parametrize("hastings", [True, False])
@pytest.mark.parametrize("name", PROPOSALS)
def test_invariance_needs_the_hastings_term(name, hastings):
    rng = np.random.default_rng(0)
    x = np.column_stack([np.log(rng.gamma(2, size=20_000)), rng.standard_normal(20_000)])
    rule = mmc.barker if name == "macro" else mmc.metropolis
    kernel = mmc.Kernel(log_density, PROPOSALS[name](hastings), rule)

    @jax.jit
    def run(x):
        return kernel.run(jax.random.key(0), jax.vmap(kernel.init, (0, None))(x, MOMENTS), 30)[1][
            -1
        ]

    end = np.asarray(run(x))
    assert (end != x).any(1).mean() > 0.95
    tests = stats.kstest(end[:, 0], stats.loggamma(2).cdf), stats.kstest(end[:, 1], "norm")
    p = min(test.pvalue for test in tests)
    assert p > 1e-4 if hastings else p < 1e-10


def test_rule_sees_the_would_be_moments_and_the_step_and_the_target_runs_once():
    calls = []

    def target(x):
        calls.append(x)
        return 0.0

    def raises_the_mean_on_even_steps(move):
        return (move.moments_if_accepted.mean > move.moments_if_rejected.mean)[0] & (
            move.n % 2 == 0
        )

    proposal = mmc.MicroMacro(mmc.Gaussian(), mmc.Macro(), 0.5)
    kernel = mmc.Kernel(target, proposal, raises_the_mean_on_even_steps, update=mmc.Moments.add)
    first = np.array([[-1.0], [1.0]])
    states = jax.vmap(kernel.init, (0, None))(np.zeros((50, 1)), mmc.Moments.of(first))
    last, path = kernel.run(jax.random.key(0), states, 10)
    assert len(calls) == 2  # once to start, and once in the traced step
    steps = np.diff(path[..., 0], axis=0, prepend=0)
    assert (steps[::2] == 0).all() and (steps[1::2] >= 0).all() and steps.max() > 0
    seen = np.concatenate([first, path[:, 0]])
    np.testing.assert_allclose(
        [last.moments.mean[0], last.moments.variance[0]], [seen.mean(0), seen.var(0)]
    )


def test_a_changing_target_is_refreshed_and_nan_is_rejected():
    def target(x, n):
        return jnp.where(x[0] > 0, -100.0 * n - x[0], jnp.nan)

    kernel = mmc.Kernel(target, mmc.Gradient(2.0), changing=True)
    _, path = kernel.run(jax.random.key(0), jax.vmap(kernel.init)(np.ones((4000, 1))), 150)
    assert stats.kstest(path[-1, :, 0], "expon").pvalue > 1e-4


@hypothesis_settings(max_examples=15)
@given(st.lists(st.floats(-1e3, 1e3), min_size=2, max_size=9))
def test_running_moments_equal_the_batch_ones(values):
    moments = mmc.Moments(np.array(values[:1]), np.zeros(1))
    for value in values[1:]:
        moments = moments.add(value)
    np.testing.assert_allclose(np.ravel(moments[:2]), [np.mean(values), np.var(values)], atol=1e-7)


def test_bad_parts():
    with pytest.raises(InputError, match="even"):
        mmc.Macro(5)
    with pytest.raises(InputError, match="vector"):
        mmc.Kernel(log_density, mmc.Gaussian()).init(0.0)
