"""Tablets twice a day and then an infusion, in NONMEM's columns, with a limit of detection.

jmmc fit scripts/dose_rows.py study.csv    # columns: time, amt, cmt, dv, and others as needed
python scripts/dose_rows.py                # on simulated data
"""

import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpyro import distributions as dist

import jmmc


def rhs(t, y, p):
    absorbed = p["ka"] * y["gut"]
    return {"gut": -absorbed, "blood": absorbed - p["CL"] / p["V"] * y["blood"]}


model = jmmc.Model(
    rhs=rhs,
    initial={"gut": 0.0, "blood": 0.0},
    observe=lambda t, y, p: {"dv": dist.LogNormal(jnp.log(y["blood"] / p["V"]), p["noise"])},
    priors={
        "ka": dist.LogNormal(0, 1),
        "CL": dist.LogNormal(np.log(4), 1),
        "V": dist.LogNormal(np.log(30), 1),
        "F": dist.Uniform(0, 1),
        "noise": dist.HalfNormal(0.3),
    },
    doses=jmmc.DoseRows({1: "gut", 2: "blood"}, fraction=lambda p: {1: p["F"]}),
)

if __name__ == "__main__":
    tablets = {"time": 0, "amt": 200, "cmt": 1, "ii": 12, "addl": 3}
    infusion = {"time": 72, "amt": 100, "cmt": 2, "rate": 50}
    samples = [{"time": t} for t in (0.5, 1, 2, 4, 8, 12, 24, 38, 44, 60, 70, 74, 78, 84, 96, 108)]
    design = pd.DataFrame([tablets, infusion, *samples])
    data = model.simulate({"ka": 1.1, "CL": 5, "V": 35, "F": 0.7, "noise": 0.1}, design)
    data["dv"] = data["dv"].astype(object).mask(data["dv"] < 0.2, "<0.2")
    result = jmmc.fit(model, data)
    print(result)
    result.plot_predictive().savefig("dose_rows.png")
