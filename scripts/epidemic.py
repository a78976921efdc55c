"""An SIR outbreak in a town of 20,000, seen as new cases per week.

jmmc fit scripts/epidemic.py cases.csv    # columns: date, cases
python scripts/epidemic.py                # on simulated data
"""

import numpy as np
import pandas as pd
from numpyro import distributions as dist

import jmmc

PEOPLE = 20_000


def rhs(t, y, p):
    new = p["R0"] / p["days_ill"] * y["susceptible"] * y["ill"] / PEOPLE
    return {"susceptible": -new, "ill": new - y["ill"] / p["days_ill"], "new": new}


model = jmmc.Model(
    rhs=rhs,
    initial=lambda p: {"susceptible": PEOPLE - p["first_ill"], "ill": p["first_ill"], "new": 0.0},
    observe=lambda t, y, p: {"cases": dist.Poisson(p["reported"] * y["new"])},
    priors={
        "R0": dist.LogNormal(np.log(2), 0.4),
        "days_ill": dist.LogNormal(np.log(6), 0.3),
        "first_ill": dist.LogNormal(np.log(10), 1),
        "reported": dist.Uniform(0.05, 1),
    },
    accumulators=["new"],
    t0=-7,  # dates count from the first row, whose cases arose in the week before it
)

if __name__ == "__main__":
    data = model.simulate(
        {"R0": 1.8, "days_ill": 5, "first_ill": 8, "reported": 0.4}, 7 * np.arange(16)
    )
    data["date"] = pd.Timestamp("2024-01-07") + pd.to_timedelta(data.pop("t"), "D")
    print(jmmc.fit(model, data))
