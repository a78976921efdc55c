"""Warfarin's concentration and effect in 32 subjects: jmmc against NumPyro's NUTS.

Both are charged from the start of their process. jmmc starts from the priors and solves the
equations. NUTS has closed forms, starts near the answer, and is credited with a chain on each core.
The data are those of the case `warfarin` under $JMMC_CASES.
"""

import os
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpyro import distributions as dist

from benchmarks import SEED
from benchmarks.populations import described

MEDIANS = {"ktr": 1, "ka": 1, "cl": 0.1, "v": 10, "ec50": 0.5, "kout": 0.05, "e0": 100}
PRIORS = {f"t{name}": dist.Normal(np.log(median), 1) for name, median in MEDIANS.items()}
PRIORS |= {"temax": dist.Normal(1.4, 2), "pdadd": dist.HalfNormal(10)}
PRIORS |= {"prop": dist.HalfNormal(0.3), "add": dist.HalfNormal(1)}
PRIORS |= {f"om_{name}": dist.HalfNormal(1) for name in [*MEDIANS, "emax"]}
KNOTS = np.array([0.0, 2, 6, 12, 24, 36, 48, 72, 96, 120, 144])  # of the effect's quadrature


def by_jmmc(launched):
    sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))  # the case is written there
    from population_cases import warfarin_pkpd

    result = warfarin_pkpd(seed=SEED, progress=False)
    return described(result.draws, time.time() - launched, PRIORS) | {"ok": result.ok}


def concentration(p, dose, t):
    a, b, c = p["ktr"], p["ka"], p["cl"] / p["v"]
    terms = (jnp.exp(-x * t) / (y - x) / (z - x) for x, y, z in ((a, b, c), (b, c, a), (c, a, b)))
    return dose * a * b / p["v"] * sum(terms)


def effect(p, dose):
    """At the knots, by an integrating factor and four Gauss nodes between each two."""
    nodes, weights = np.polynomial.legendre.leggauss(4)
    half = np.diff(KNOTS)[:, None, None] / 2
    t = KNOTS[:-1, None, None] + half * (1 + nodes[:, None])
    c = concentration(p, dose, t)
    inhibition = jax.nn.sigmoid(p["emax"]) * c / (p["ec50"] + c)
    gains = (half * weights[:, None] * p["kout"] * jnp.exp(p["kout"] * t) * inhibition).sum(1)
    lost = jnp.cumsum(gains, 0) * jnp.exp(-p["kout"] * KNOTS[1:, None])
    return p["e0"] * (1 - jnp.pad(lost, ((1, 0), (0, 0))))


def by_nuts(launched):
    import numpyro

    jax.config.update("jax_enable_x64", True)
    table = pd.read_csv(Path(os.environ["JMMC_CASES"], "warfarin", "data.csv"))
    table["who"] = pd.factorize(table.id)[0]
    dose = table.groupby("who").amt.max().to_numpy()
    cp, pca = (table[(table.dvid == name) & (table.evid == 0)] for name in ("cp", "pca"))
    assert np.isin(pca.time, KNOTS).all()

    def program():
        p, own = {name: numpyro.sample(name, prior) for name, prior in PRIORS.items()}, {}
        for name in [*MEDIANS, "emax"]:
            z = numpyro.sample(name, dist.Normal().expand([len(dose)]))
            x = p[f"t{name}"] + p[f"om_{name}"] * z
            own[name] = x if name == "emax" else jnp.exp(x)
        who = cp.who.to_numpy()
        c = concentration({k: x[who] for k, x in own.items()}, dose[who], cp.time.to_numpy())
        noise = jnp.sqrt(p["add"] ** 2 + (p["prop"] * c) ** 2)
        numpyro.sample("cp", dist.Normal(c, noise), obs=cp.dv.to_numpy())
        e = effect(own, dose)[np.searchsorted(KNOTS, pca.time), pca.who.to_numpy()]
        numpyro.sample("pca", dist.Normal(e, p["pdadd"]), obs=pca.dv.to_numpy())

    near = {f"t{name}": np.log(median) for name, median in MEDIANS.items()} | {"tka": 0.3}
    near |= {f"om_{name}": 0.2 for name in MEDIANS} | {"prop": 0.1, "temax": 3.0, "pdadd": 4.0}
    start = numpyro.infer.init_to_value(values=near)
    nuts = numpyro.infer.NUTS(program, target_accept_prob=0.9, init_strategy=start)
    run = numpyro.infer.MCMC(nuts, num_warmup=500, num_samples=2500, progress_bar=False)
    run.run(jax.random.key(SEED))
    draws = jax.device_get(run.get_samples(group_by_chain=True))
    found = described(draws, time.time() - launched, PRIORS)
    return found | {"ess_per_second": found["ess_per_second"] * len(os.sched_getaffinity(0))}
