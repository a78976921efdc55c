import jax
import numpy as np
import pytest
from scipy import stats
from scipy.integrate import solve_ivp

from jmmc import InputError, mmc, paper
from jmmc.paper import _kernels
from jmmc.paper._lorenz import X_STAR, Flow, slope


def sensitivities(times):
    """v and ∂v/∂x, from the sensitivity equations written by hand."""
    a, b, c = X_STAR

    def rhs(t, y):
        v, s = y[:3], y[3:].reshape(3, 3)
        by_state = np.array([[-a, a, 0], [-a - v[2], -1, -v[0]], [v[1], v[0], -b]])
        by_parameter = [[v[1] - v[0], 0, 0], [-v[0], 0, 0], [-b, -v[2] - c - a, -b]]
        return np.append(slope(t, v, X_STAR), by_state @ s + by_parameter)

    y = solve_ivp(
        rhs, (0, times[-1]), [1] * 3 + [0] * 9, "DOP853", times, rtol=1e-12, atol=1e-12
    ).y.T
    return y[:, :3], y[:, 3:].reshape(-1, 3, 3)


@pytest.mark.parametrize("running", [False, True])
def test_gradients_of_both_likelihoods(running, double):
    table = paper.observations(running=running, horizon=2.0, size=200)
    z, times = jax.numpy.asarray(table[["v1", "v2", "v3"]].to_numpy()), table["t"].to_numpy()
    if running:
        kernel, (v, s) = _kernels.running_time(Flow(), 2.0, z, None), sensitivities(times)
    else:
        kernel, (v, s) = _kernels.fixed_time(Flow(), 2.0, z, "raw"), sensitivities([2.0])
    likelihood = jax.jit(lambda x: jax.numpy.exp(kernel.target(x, np.int32(200))[0]))
    gaps = v - np.asarray(z[-len(v) :])
    exact = -2 * np.einsum("ni,nij->j", gaps, s) / len(v) / (gaps**2).sum(1).mean() ** 2
    if running:
        found = [jax.jvp(likelihood, (X_STAR,), (unit,))[1] for unit in np.eye(3)]
    else:
        found = kernel.target(X_STAR, 200)[1].gradient
    differences = [
        (likelihood(X_STAR + e) - likelihood(X_STAR - e)) / 2e-6 for e in 1e-6 * np.eye(3)
    ]
    np.testing.assert_allclose(found, differences, rtol=1e-5)
    np.testing.assert_allclose(found, exact, rtol=1e-3)  # the solver's own error


# An independent implementation's means and acceptance, at N = 10,000 with 16 chains.
EXPECTED = {"fixed-gaussian": ([10.0, 2.637, 27.7], 0.476), "coin-flip": ([10.0, 2.664, 28.0], 0.5)}


@pytest.mark.parametrize("name", EXPECTED)
def test_the_published_experiment(name):
    table = paper.run(name).summary()
    # Means vary between runs by this much, and the difference of two runs by √2 times it.
    assert (
        abs(table["mean"] - EXPECTED[name][0]) < 4 * 2**0.5 * np.array([0.03, 0.003, 0.14])
    ).all()
    np.testing.assert_allclose(table["sd"], [1.71, 0.561, 4.38], rtol=0.02)
    assert table["accepted"][0] == pytest.approx(EXPECTED[name][1], abs=0.007)


def test_the_macro_branch_ends_early():
    run = paper.run("running-micro-macro", steps=600)
    assert (run.zeta[:, -1] == 1).all() and not run.macro[:, 400:].any()
    assert 60 < run.macro.sum(1).mean() < 130  # 1% of 10,000 steps


def test_the_running_likelihood_is_carried_forward(double):
    z = jax.numpy.asarray(paper.observations(running=True, horizon=2.0, size=200).to_numpy()[:, 1:])
    kernel = _kernels.running_time(Flow("bosh3"), 2.0, z, None)
    last, _ = kernel.run(jax.random.key(0), jax.vmap(kernel.init)(X_STAR[None]), 20)
    assert last.point.log_density[0] == pytest.approx(
        float(kernel.target(last.point.x[0], np.int32(20))[0])
    )


@pytest.mark.parametrize(
    "name, options, message",
    [
        ("fixed-gausian", {}, "Did you mean"),
        ("coin-flip", {"data": 5}, "Raise K"),
        ("coin-flip", {"chains": 10**9}, "GB"),
    ],
)
def test_bad_input(name, options, message):
    with pytest.raises(InputError, match=message):
        paper.run(name, **options)


def test_the_bounded_gradient_step_keeps_its_direction_and_has_no_favourite_length(double):
    gradient = np.array([3e8, -4e9, 2e8])
    point = mmc.Point(X_STAR, 0.0, None, _kernels.Terminal(None, None, gradient))

    def step(normal):
        return _kernels.AlongGradient(True).draw(mmc.Noise(normal, None), point, None)[0] - X_STAR

    steps = np.asarray(jax.vmap(step)(np.random.default_rng(0).standard_normal((2000, 3))))
    lengths = steps @ gradient / np.linalg.norm(gradient)
    np.testing.assert_allclose(np.abs(lengths), np.linalg.norm(steps, axis=1))
    assert stats.kstest(lengths, "norm").pvalue > 1e-3
