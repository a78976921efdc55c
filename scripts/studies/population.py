"""Theophylline with absorption and volume by subject, against NumPyro's NUTS on the closed form.

JMMC_CASES=... python scripts/studies/population.py
"""

import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions as dist

import jmmc

sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))
import cases


def closed_form(subject, dose, t, conc):
    p = {}
    for name, prior in cases.POPULATION_PRIORS.items():
        is_own = isinstance(prior, jmmc.PerExperiment)
        p[name] = numpyro.sample(name, prior.prior(p).expand([12]) if is_own else prior)
    ka, volume, ke = p["ka"][subject - 1], p["V"][subject - 1], p["ke"]
    mean = dose * ka * (jnp.exp(-ke * t) - jnp.exp(-ka * t)) / (volume * (ka - ke))
    numpyro.sample("conc", dist.Normal(mean, p["sigma"]), obs=conc)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    kernel = numpyro.infer.NUTS(closed_form, init_strategy=numpyro.infer.init_to_median)
    nuts = numpyro.infer.MCMC(kernel, num_warmup=1000, num_samples=30_000, progress_bar=False)
    nuts.run(
        jax.random.key(0),
        *(cases.data("theophylline")[k].to_numpy() for k in ("subject", "dose", "t", "conc")),
    )
    start = time.perf_counter()
    result = cases.theophylline_population(progress=False)
    seconds = time.perf_counter() - start
    pairs = []
    for name, theirs in nuts.get_samples().items():
        # A subject's ka is log-normal with a spread that is itself unbounded, and the data allow
        # any large value, so it has no finite variance. Its logarithm has.
        scale = np.log if name == "ka" else np.asarray
        pairs.append((scale(result.draws[name]), scale(theirs)))
        print(name, "sd / NUTS's:", np.round(pairs[-1][0].std((0, 1)) / pairs[-1][1].std(0), 2))
    means = max((abs(a.mean((0, 1)) - b.mean(0)) / b.std(0)).max() for a, b in pairs)
    sds = max(abs(a.std((0, 1)) / b.std(0) - 1).max() for a, b in pairs)
    print(f"ok {result.ok}, {seconds:.0f} s; means within {means:.3f} sd, sds within {sds:.1%}")
    raise SystemExit(int(not (result.ok and means < 0.1 and sds < 0.1)))
