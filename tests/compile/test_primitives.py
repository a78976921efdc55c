import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from threadpoolctl import threadpool_info, threadpool_limits

from jmmc._compile.blas import one_blas_thread
from jmmc._compile.elementary import power
from jmmc._compile.keys import quick_key
from jmmc._compile.scalars import callable_of, with_quick_powers
from jmmc._compile.tracing import primitives, trace
from jmmc._compile.xla.hints import tuned_jit

pytestmark = pytest.mark.usefixtures("double", "full_compiler")
RNG = np.random.default_rng(0)
SPECIAL = np.array([0.0, -0.0, 1.0, -1.0, 2.0, -2.0, 3.0, 0.5, -0.5, np.inf, -np.inf, np.nan])
WIDE = np.exp(RNG.uniform(-700, 700, 5000))
NEAR = RNG.choice([-1, 1], 5000) * np.exp(RNG.uniform(-40, 3, 5000))
ARGUMENTS = {
    "log": [WIDE, 1 + NEAR],
    "log1p": [WIDE, NEAR],
    "exp": [np.log(WIDE), NEAR, [709.7, 710, -800, 1e300, -1e300]],
    "sin": [NEAR, RNG.uniform(-1e4, 1e4, 5000)],
    "cos": [NEAR, RNG.uniform(-1e4, 1e4, 5000)],
}


@pytest.mark.parametrize("name", ARGUMENTS)
def test_vectorised_functions_agree_with_numpy(name):
    x, program = np.concatenate([SPECIAL, *ARGUMENTS[name]]), tuned_jit(getattr(jnp, name))
    assert f"original={name}" in str(program.trace(x).jaxpr)
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(program(x), getattr(np, name)(x), rtol=1e-15)


@pytest.mark.parametrize(
    "function, is_quick",
    [
        (lambda t, y, k: y**1.7, True),
        (lambda t, y, k: (t / 3) ** k, True),
        (lambda t, y, k: t**1.7, False),
        (lambda t, y, k: y * 10**k, False),
    ],
)
def test_powers_that_change_during_a_solve_are_vectorised_but_for_fixed_ones_of_time(
    function, is_quick
):
    point = np.array([0.7, 1.3, 2.9])
    program = with_quick_powers(trace(function, *point), 1)
    assert ("pow" not in primitives(program)) == is_quick
    assert callable_of(program)(*point)[0] == pytest.approx(function(*point), 1e-14)


def test_a_vectorised_power_agrees_with_numpy():
    x, y = np.meshgrid(*[np.concatenate([SPECIAL, RNG.uniform(-9, 9, 50)])] * 2)
    with np.errstate(all="ignore"):
        exact = x**y
    known = ~((x == -1) & np.isnan(y))
    np.testing.assert_allclose(np.asarray(tuned_jit(power)(x, y))[known], exact[known], 2e-14)


def test_a_phase_as_large_as_a_time_stamp_loses_only_its_own_rounding():
    x = np.append(RNG.uniform(1e9, 1e11, 1000), WIDE[WIDE > 1e11])
    assert (abs(tuned_jit(jnp.sin)(x) - np.sin(x)) <= np.minimum(np.spacing(x), 2)).all()


def test_quick_keys_are_uniform_and_unrelated_across_chains_and_steps():
    def numbers(seed, chain, step):
        key = jax.random.fold_in(jax.random.fold_in(quick_key(seed), chain), step)
        return jax.random.uniform(key, (40,))

    grid = np.indices((40, 40, 40), np.uint32).reshape(3, -1)
    u = np.asarray(jax.jit(jax.vmap(numbers))(*grid)).reshape(40, 40, 40, 40)
    assert len(np.unique(u)) == u.size
    for axis in range(4):  # neighbours fill a square evenly
        pairs = [(32 * u.take(range(i, 40, 2), axis)).astype(int).ravel() for i in (0, 1)]
        assert stats.chisquare(np.bincount(32 * pairs[0] + pairs[1])).pvalue > 1e-4


def test_fits_that_overlap_leave_blas_its_threads():
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    with threadpool_limits(2, "blas"):
        before, first, second = threads(), one_blas_thread(), one_blas_thread()
        first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
        assert threads() <= {1}
        second.__exit__(None, None, None)
        assert threads() == before
