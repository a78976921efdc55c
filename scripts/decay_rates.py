"""Cells that each decay at their own rate, and are each measured once.

jmmc match scripts/decay_rates.py cells.csv    # columns: a time, signal
python scripts/decay_rates.py                  # on simulated cells of two kinds
"""

import numpy as np
from numpyro import distributions as dist

import jmmc

model = jmmc.Model(
    rhs=lambda t, y, p: -p["rate"] * y,
    initial=1.0,
    observe=lambda t, y, p: {"signal": dist.Normal(y, 0.02)},
    priors={"rate": dist.Uniform(0, 3)},
)

if __name__ == "__main__":
    rng = np.random.default_rng(0)
    rates, times = rng.normal(rng.choice([0.5, 1.8], 3000), 0.12), rng.uniform(0.2, 2, 3000)
    result = jmmc.match(model, {"t": times, "signal": rng.normal(np.exp(-rates * times), 0.02)})
    print(result)
    result.plot_marginals().savefig("rates.png")
    result.plot_predictive().savefig("signals.png")
