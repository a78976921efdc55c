"""`vmap_last` must give what a loop over the chains gives, whatever a user's function does."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.interpreters.ad import add_jaxvals_p
from programs import FUNCTIONS

from jmmc._compile.fallbacks import SilentFallback
from jmmc._compile.xla import lanes
from jmmc._compile.xla.lanes import vmap_last


def assert_agrees_with_a_loop(function):
    def mapped_by(vmap):
        # As many chains as entries, so that a confusion of the axes raises no error by itself.
        x = np.random.default_rng(1).normal(size=(3, 3))
        return jax.jit(lambda x, n: vmap(lambda one: function(one, n))(x))(x, 2)

    # Not `jax.vmap`, which fails on a clamp of a shared scalar between each chain's bounds.
    found, expected = mapped_by(vmap_last), mapped_by(lambda f: lambda x: lax.map(f, x))
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert (a.shape, a.dtype) == (b.shape, b.dtype)
        np.testing.assert_allclose(a, b, rtol=1e-12)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_it_agrees_with_a_loop(name, double):
    assert_agrees_with_a_loop(FUNCTIONS[name])


def test_every_elementwise_operation_takes_shared_and_own_operands(double):
    floats = "add", "atan2", "div", "eq", "ge", "gt", "le", "lt", "max", "min", "mul", "ne", "pow"
    operations = [(getattr(lax, name), [float] * 2) for name in (*floats, "rem", "sub")]
    operations += [(getattr(lax, f"bitwise_{name}"), [int] * 2) for name in ("and", "or", "xor")]
    operations += [(lax.clamp, [float] * 3), (lax.select_n, [bool, float, float])]
    operations += [(add_jaxvals_p.bind, [float] * 2), (lax.pow, [float, int])]

    def function(x, n):
        return [
            operation(*(v.astype(kind) for v, kind in zip(operands, kinds, strict=True)))
            for operation, kinds in operations
            for pair in [(x[0] ** 2 + 1, n * 0.7), (x**2 + 1, jnp.arange(1, 4) * n)]
            for operands in itertools.product(pair, repeat=len(kinds))
        ]

    assert_agrees_with_a_loop(function)


def test_a_dead_vectoriser_fails_the_tests_and_costs_users_only_time(double, monkeypatch):
    monkeypatch.setattr(lanes, "_run", lambda *_: 1 / 0)
    with pytest.raises(SilentFallback):
        assert_agrees_with_a_loop(FUNCTIONS["products"])
    monkeypatch.delenv("JMMC_STRICT")
    assert_agrees_with_a_loop(FUNCTIONS["products"])


def test_a_gradient_may_have_a_term_that_all_chains_share(double):
    assert_agrees_with_a_loop(lambda x, n: jax.grad(lambda y: n * y + jnp.sin(y))(x[0]))
