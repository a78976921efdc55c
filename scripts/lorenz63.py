"""Lorenz-63 in Herty and Ringhofer's shifted form, seen with noise of sd 1.

jmmc fit scripts/lorenz63.py data.csv                        # a few time units
jmmc fit scripts/lorenz63.py long.csv --likelihood filter    # long enough to be chaotic
python scripts/lorenz63.py [--chaotic]                       # on simulated data
"""

import sys

import jax.numpy as jnp
import numpy as np
from numpyro import distributions as dist

import jmmc


def rhs(t, v, p):
    a, b, c = p["a"], p["b"], p["c"]
    return jnp.array(
        [a * (v[1] - v[0]), -a * v[0] - v[1] - v[0] * v[2], v[0] * v[1] - b * v[2] - b * (c + a)]
    )


model = jmmc.Model(
    rhs=rhs,
    initial=np.ones(3),
    observe=lambda t, v, p: {f"v{i + 1}": dist.Normal(v[i], 1.0) for i in range(3)},
    priors={"a": dist.Uniform(2, 30), "b": dist.Uniform(0.5, 8), "c": dist.Uniform(5, 70)},
)

TRUTH = {"a": 10.0, "b": 8 / 3, "c": 28.0}

if __name__ == "__main__":
    chaotic = "--chaotic" in sys.argv
    data = model.simulate(TRUTH, 0.1 * np.arange(1, 251 if chaotic else 21))
    print(jmmc.fit(model, data, likelihood="filter" if chaotic else "trajectory"))
