"""How solving and compiling grow with the number of dose rows, or of an input's knots."""

import time

import numpy as np
from numpyro import distributions as dist

import jmmc


def measure(kind, count):
    """The log likelihood of 256 parameter sets: the first call, and the best of five more."""
    options = {"doses": jmmc.DoseRows(0)} if kind == "doses" else {"inputs": {"amt": "linear"}}
    model = jmmc.Model(
        lambda t, y, p: p.get("amt", 0) - p["k"] * y / (1 + y),
        0.0,
        lambda t, y, p: {"y": dist.Normal(y, 1.0)},
        {"k": dist.LogNormal()},
        **options,
    )
    amounts = np.random.default_rng(0).uniform(0.1, 1, count)
    table = {"t": np.arange(count + 1.0), "amt": [*amounts, 0], "y": [np.nan] * count + [1.0]}
    times = []
    for _ in range(6):
        start = time.perf_counter()
        found = model.log_likelihood({"k": np.linspace(1, 2, 256)}, table)
        times.append(time.perf_counter() - start)
    solving = min(times[1:])
    return {
        "compiling": times[0] - solving,
        "solving": solving,
        "ok": bool(np.isfinite(found).all()),
    }
