"""Robertson's reactions, whose rates span nine orders of magnitude. No solver is named.

jmmc fit scripts/stiff.py data.csv    # columns: a time, a, b
python scripts/stiff.py               # on simulated data
"""

import jax.numpy as jnp
import numpy as np
from numpyro import distributions as dist

import jmmc


def rhs(t, y, p):
    slow, fast, back = p["k1"] * y[0], p["k2"] * y[1] ** 2, p["k3"] * y[1] * y[2]
    return back - slow, slow - fast - back, fast


model = jmmc.Model(
    rhs=rhs,
    initial=(1.0, 0.0, 0.0),
    observe=lambda t, y, p: {
        "a": dist.Normal(y[0], 0.01),
        "b": dist.LogNormal(jnp.log(y[1]), 0.05),
    },
    priors={
        "k1": dist.LogUniform(1e-3, 1),
        "k2": dist.LogUniform(1e6, 1e9),
        "k3": dist.LogUniform(1e2, 1e6),
    },
)

if __name__ == "__main__":
    data = model.simulate({"k1": 0.04, "k2": 3e7, "k3": 1e4}, np.geomspace(0.01, 1e4, 20))
    result = jmmc.fit(model, data)
    print(result, result.info["solver"], sep="\n")
