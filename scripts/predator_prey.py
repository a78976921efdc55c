"""Predator and prey (Lotka–Volterra), with the priors of posteriordb's lynx and hare model.

jmmc fit scripts/predator_prey.py pelts.csv    # columns: a time, hare, lynx
python scripts/predator_prey.py                # on simulated data
"""

import jax.numpy as jnp
import numpy as np
from numpyro import distributions as dist

import jmmc


def rhs(t, y, p):
    return {
        "hare": (p["alpha"] - p["beta"] * y["lynx"]) * y["hare"],
        "lynx": (p["delta"] * y["hare"] - p["gamma"]) * y["lynx"],
    }


model = jmmc.Model(
    rhs=rhs,
    initial=lambda p: {"hare": p["hare0"], "lynx": p["lynx0"]},
    observe=lambda t, y, p: {
        "hare": dist.LogNormal(jnp.log(y["hare"]), p["sigma_hare"]),
        "lynx": dist.LogNormal(jnp.log(y["lynx"]), p["sigma_lynx"]),
    },
    priors={
        "alpha": dist.TruncatedNormal(1.0, 0.5, low=0.0),
        "beta": dist.TruncatedNormal(0.05, 0.05, low=0.0),
        "gamma": dist.TruncatedNormal(1.0, 0.5, low=0.0),
        "delta": dist.TruncatedNormal(0.05, 0.05, low=0.0),
        "hare0": dist.LogNormal(np.log(10), 1.0),
        "lynx0": dist.LogNormal(np.log(10), 1.0),
        "sigma_hare": dist.LogNormal(-1.0, 1.0),
        "sigma_lynx": dist.LogNormal(-1.0, 1.0),
    },
    t0="first",
)

TRUTH = {"alpha": 0.55, "beta": 0.028, "gamma": 0.8, "delta": 0.024, "hare0": 34.0, "lynx0": 6.0}
TRUTH |= {"sigma_hare": 0.25, "sigma_lynx": 0.25}

if __name__ == "__main__":
    print(jmmc.fit(model, model.simulate(TRUTH, np.arange(21))))
