"""The step for linear equations, against SciPy's matrix exponential."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

from jmmc._ode.linear import Squaring, is_linear
from jmmc._ode.system import System


@pytest.mark.parametrize("n", [1, 2, 4])
def test_random_networks_with_rates_over_eight_decades(n, double):
    rng = np.random.default_rng(n)
    pattern = tuple(frozenset({i - 1, (i + 1) % n} & set(range(n))) for i in range(n))
    flows = 10 ** rng.uniform(-5, 3, (50, n, n)) * [[j in row for j in range(n)] for row in pattern]
    matrices = flows - np.eye(n) * (flows.sum(1) + 10 ** rng.uniform(-5, 1, (50, n)))[:, None]
    inflow, start = rng.random((2, 50, n))

    def step(a, b, y):
        term = diffrax.ODETerm(lambda t, y, _: tuple(a @ jnp.stack(y) + b))
        return jnp.stack(diffrax.diffeqsolve(term, Squaring(pattern), 0, 3, 3, tuple(y)).ys)[:, 0]

    found = jax.jit(jax.vmap(step))(matrices, inflow, start)
    for a, b, y, ours in zip(matrices, inflow, start, found, strict=True):
        whole = np.block([[a, b[:, None]], [np.zeros((1, n + 1))]])
        np.testing.assert_allclose(ours, (expm(3 * whole) @ [*y, 1])[:n], rtol=1e-8)


@pytest.mark.parametrize(
    ("rhs", "expected"),
    [
        (lambda t, y, k: (k**2 - jnp.exp(k) * y[0], y[0] / k - y[1]), True),
        (lambda t, y, k: (-y[0] * y[1], k), False),
        (lambda t, y, k: (jnp.sin(t) - y[0], k), False),
        (lambda t, y, k: (-jnp.maximum(y[0], 0), k), False),
    ],
)
def test_what_is_linear(rhs, expected):
    assert is_linear(System(rhs, (1.0, 1.0), 2.0), (2.0,)) == expected
