"""Bacteria whose growth follows a logged temperature, counted with known standard errors.

jmmc fit scripts/forced.py culture.csv    # columns: hour, temperature, density, se
python scripts/forced.py                  # on simulated data
"""

import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpyro import distributions as dist

import jmmc


def rhs(t, y, p):
    rate = p["rate"] * jnp.exp(jnp.log(p["q10"]) * (p["temperature"] - 20) / 10)
    return rate * y * (1 - y / p["capacity"])


model = jmmc.Model(
    rhs=rhs,
    initial=lambda p: p["start"],
    observe=lambda t, y, p: {"density": dist.Normal(y, p["se"])},
    priors={
        "rate": dist.LogNormal(np.log(0.1), 1),  # at 20 °C
        "q10": dist.LogNormal(np.log(2), 0.5),
        "capacity": dist.LogNormal(0, 1),
        "start": 0.02,
    },
    inputs={"temperature": "linear", "se": "row"},
)

if __name__ == "__main__":
    hours = np.arange(49.0)
    design = pd.DataFrame({"hour": hours, "temperature": 20 + 9 * np.sin(hours * np.pi / 12)})
    design["se"] = np.where(hours % 3 == 0, 0.01 + hours / 2000, np.nan)  # counted every 3 hours
    data = model.simulate({"rate": 0.12, "q10": 2.5, "capacity": 1.3}, design)
    result = jmmc.fit(model, data)
    print(result)
    result.plot_predictive().savefig("forced.png")
