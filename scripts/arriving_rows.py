"""Update a fit as rows arrive. From the shell: jmmc fit MODEL.py DATA.csv --start posterior.nc"""

import numpy as np
from predator_prey import TRUTH, model

import jmmc

if __name__ == "__main__":
    data, result = model.simulate(TRUTH, np.arange(21)), None
    for rows in (10, 20, 21):
        result = jmmc.fit(model, data[:rows], start=result)
        alpha, solves = result.draws["alpha"], result.info["warmup_solves"]
        print(f"{rows} rows: alpha = {alpha.mean():.3f} +/- {alpha.std():.3f}, {solves:,} solves")
