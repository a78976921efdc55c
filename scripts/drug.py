"""An oral dose and a later infusion, in subjects who clear the drug at different rates.

jmmc fit scripts/drug.py study.csv --by subject    # columns: subject, a time, dose, conc
python scripts/drug.py                             # on simulated data
"""

import jax.numpy as jnp
import numpy as np
from numpyro import distributions as dist

import jmmc


def rhs(t, y, p):
    absorbed = p["absorption"] * y["gut"]
    return {"gut": -absorbed, "blood": absorbed - p["clearance"] * y["blood"]}


model = jmmc.Model(
    rhs=rhs,
    initial={"gut": 0.0, "blood": 0.0},
    observe=lambda t, y, p: {"conc": dist.LogNormal(jnp.log(y["blood"] / p["volume"]), p["noise"])},
    priors={
        "absorption": dist.LogNormal(0, 0.5),
        "volume": dist.LogNormal(np.log(30), 0.5),
        "noise": dist.HalfNormal(0.3),
        "typical": dist.LogNormal(np.log(0.1), 0.5),
        "spread": dist.LogNormal(np.log(0.3), 0.5),
        "clearance": jmmc.PerExperiment(
            lambda p: dist.LogNormal(jnp.log(p["typical"]), p["spread"])
        ),
    },
    inputs=["dose"],
    doses=lambda p: [jmmc.Dose(0, "gut", p["dose"]), jmmc.Dose(12, "blood", 100, duration=2)],
)

if __name__ == "__main__":
    truth = {"absorption": 1.2, "volume": 35, "noise": 0.1, "dose": [200, 200, 400, 400]}
    truth["clearance"] = [0.08, 0.12, 0.1, 0.17]
    data = model.simulate(truth, [0.5, 1, 2, 4, 8, 12, 14, 18, 24])
    result = jmmc.fit(model, data, by="experiment")
    print(result)
    result.plot_predictive().savefig("drug.png")
