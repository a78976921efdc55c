"""Lorenz-96 with an unknown first state: jmmc with and without its gradient, and NUTS.

Every second one of 80 states is seen ten times, over one unit of time.
The 82 parameters are the first state, the forcing and the noise.
All entrants are charged from the start of their process. jmmc starts from the priors.
NUTS has RK4 steps written by hand, starts at the truth, and is credited with a chain on each core.
The fit without a gradient is stopped after two minutes, and scores nothing unless it is ok.
"""

import os
import time

import numpy as np
from scipy.integrate import solve_ivp

from benchmarks import SEED
from benchmarks.epidemic import SMALL_LOOPS

FITS = {"auto": {}, "no gradient": {"proposal": "micro-macro", "seconds": 120}}
ENTRANTS = ["NUTS", *FITS]
_STATES, _FORCING, _FORECAST_SD = 80, 8.0, 2.0
_GAP, _ROWS, _STEPS_EACH = 0.1, 10, 4
_TIMES = _GAP * np.arange(1, _ROWS + 1)


def measure(entrant, launched):
    if entrant == "NUTS":
        os.environ["XLA_FLAGS"] = SMALL_LOOPS
        draws, found, chains = by_nuts(), {}, len(os.sched_getaffinity(0))
    else:
        result, chains = by_jmmc(**FITS[entrant]), 1
        draws, found = result.draws, {"ok": result.ok, "micro": result.info["micro"]}
    seconds = time.time() - launched
    from benchmarks.populations import described

    each = {name: draws[name] for name in ("forcing", "noise")}
    each |= {f"first[{i}]": draws["first"][..., i] for i in range(_STATES)}
    found |= described(each, seconds, list(each))
    return found | {"ess_per_second": found.get("ok", True) * chains * found["ess_per_second"]}


def slope(y, forcing, xp=np):
    return (xp.roll(y, -1) - xp.roll(y, 2)) * xp.roll(y, 1) - y + forcing


def simulated():
    """The true first state, a forecast of it, and the measurements by state and time."""
    rng = np.random.default_rng(0)

    def path(start, times):
        accuracy = {"t_eval": times, "rtol": 1e-9, "atol": 1e-9}
        return solve_ivp(lambda t, y: slope(y, _FORCING), (0, times[-1]), start, **accuracy).y

    first = path(rng.normal(size=_STATES), [20.0])[:, 0]
    seen = rng.normal(path(first, _TIMES)[::2])
    return first, rng.normal(first, _FORECAST_SD), seen


def priors(forecast):
    from numpyro import distributions as dist

    first = dist.Normal(forecast, _FORECAST_SD)
    return {"first": first, "forcing": dist.Normal(8, 2), "noise": dist.LogNormal(0, 0.5)}


def by_jmmc(**options):
    import jax.numpy as jnp
    from numpyro import distributions as dist

    import jmmc

    _, forecast, seen = simulated()
    model = jmmc.Model(
        lambda t, y, p: slope(y, p["forcing"], jnp),
        lambda p: p["first"],
        lambda t, y, p: {f"y{i}": dist.Normal(y[2 * i], p["noise"]) for i in range(len(seen))},
        priors(forecast),
        t0=0,
    )
    table = {"t": _TIMES} | {f"y{i}": column for i, column in enumerate(seen)}
    return jmmc.fit(model, table, seed=SEED, progress=False, **options)


def by_nuts():
    import jax
    import jax.numpy as jnp
    import numpyro
    from numpyro import distributions as dist

    jax.config.update("jax_enable_x64", True)
    (first, forecast, seen), h = simulated(), _GAP / _STEPS_EACH

    def program():
        p = {name: numpyro.sample(name, prior) for name, prior in priors(forecast).items()}

        def step(y, _):
            a = slope(y, p["forcing"], jnp)
            b = slope(y + h / 2 * a, p["forcing"], jnp)
            c = slope(y + h / 2 * b, p["forcing"], jnp)
            y = y + h / 6 * (a + 2 * b + 2 * c + slope(y + h * c, p["forcing"], jnp))
            return y, y

        path = jax.lax.scan(step, p["first"], length=_ROWS * _STEPS_EACH)[1]
        at_rows = path[_STEPS_EACH - 1 :: _STEPS_EACH, ::2]
        numpyro.sample("seen", dist.Normal(at_rows.T, p["noise"]), obs=seen)

    start = numpyro.infer.init_to_value(values={"first": first, "forcing": _FORCING, "noise": 1.0})
    nuts = numpyro.infer.NUTS(program, target_accept_prob=0.9, dense_mass=True, init_strategy=start)
    run = numpyro.infer.MCMC(nuts, num_warmup=1000, num_samples=6000, progress_bar=False)
    run.run(jax.random.key(SEED))
    return jax.device_get(run.get_samples(group_by_chain=True))
