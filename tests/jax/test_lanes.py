"""`vmap_last` must give what a loop over the chains gives, whatever a user's function does."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.interpreters.ad import add_jaxvals_p
from numpyro import distributions as dist

from jmmc._jax.lanes import vmap_last

RNG = np.random.default_rng(0)
M, WIDE = RNG.normal(size=(3, 3)), RNG.normal(size=(2, 18))


def swapping(x, n):
    """The third value depends on the chain only from the third pass on."""
    return lax.fori_loop(0, n, lambda i, c: (c[0] + 1, c[0], c[1] * i), (x[0], 0.0, 0.0))


FUNCTIONS = {
    "broadcasts": lambda x, n: (x[:, None] * M + x[0], jnp.where(x[0] > 0, M, 1), x.clip(0, n)),
    "choices": lambda x, n: (lax.select(n > 1, x, -x), lax.clamp(x[0], M, 9.0), x**2, x**n),
    "shapes": lambda x, n: (jnp.outer(x, M[0]).T.ravel()[::2], jnp.stack([x, M[0]], -1)[::-1]),
    "joins": lambda x, n: (jnp.append(x, 1), jnp.pad(x, 1), jnp.roll(x, n), jnp.split(x, 3)),
    "products": lambda x, n: (M @ x, x @ M, x @ x, M[0] @ x, WIDE @ jnp.tile(x, 6)),
    "tensors": lambda x, n: (jnp.einsum("ijk,j", M[:, None] * M, x), M @ jnp.outer(x, x)),
    "integers": lambda x, n: (M.astype(int) @ (x > 0).astype(int), (M > 0) @ (x > 0), x[:0].sum()),
    "indices": lambda x, n: (
        jnp.asarray(M)[x.argmax()],
        x[n],
        x.at[n].set(0),
        x.at[x.argmin()].add(1),
    ),
    "updates": lambda x, n: lax.dynamic_update_slice(M, x[None], (n, 0)),
    "orders": lambda x, n: (jnp.sort(x), x.cumsum(), jax.nn.logsumexp(x), jax.nn.relu(x)),
    "algebra": lambda x, n: jnp.linalg.solve(M + jnp.diag(x), x),
    "loops": lambda x, n: (
        swapping(x, n + 2),
        lax.while_loop(lambda y: y < 9, lambda y: y + 2, x[0]),
    ),
    "scans": lambda x, n: lax.scan(lambda c, m: (c * m, c.sum()), x, M),
    "branches": lambda x, n: [
        lax.cond(c, lambda: x * 2, lambda: M[0]) for c in (n > 1, n < 1, x[0] > 0)
    ],
    "gradients": lambda x, n: jax.grad(
        lambda x: dist.Dirichlet(M[0] ** 2).log_prob(jax.nn.softmax(x))
    )(x),
    "keys": lambda x, n: jax.random.normal(jax.random.key(x.argmax()), (2,)),
    "bytes": lambda x, n: lax.bitcast_convert_type(lax.bitcast_convert_type(x, "uint8"), float),
    "extremes": lambda x, n: (x.max(), x.min(), x.prod(), (x > 0).all(), (x > 0).any()),
    "callbacks": lambda x, n: jax.pure_callback(np.sin, x, x, vmap_method="expand_dims"),
    "constants": lambda x, n: (n, M, 1.0),
}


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


def test_a_gradient_may_have_a_term_that_all_chains_share(double):
    assert_agrees_with_a_loop(lambda x, n: jax.grad(lambda y: n * y + jnp.sin(y))(x[0]))
