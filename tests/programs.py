"""Functions of one chain's vector and a shared number, for the tests of the two ways to map."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpyro import distributions as dist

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
