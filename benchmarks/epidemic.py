"""An epidemic whose log R is a random walk: jmmc against NUTS, and with and without its gradient.

All are charged from the start of their process. jmmc starts from the priors. NUTS has RK4 steps
written by hand, samples the path itself, which suits these data, starts near the answer, and is
credited with a chain on each core. The data are the case `seir_walk` under $JMMC_CASES.
"""

import os
import sys
import time
from pathlib import Path

import numpy as np

from benchmarks import SEED

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))  # the case is written there

COMPARED = "R0", "step", "i0", "phi"
# The arguments of each fit through RandomWalk. With a knot every two days it has 54 parameters.
WALKS = {
    "RandomWalk": {},
    "54 parameters, auto": {"every": 2},
    "54 parameters, no gradient": {"every": 2, "proposal": "micro-macro", "seconds": 180},
}
ENTRANTS = ["NUTS", "as written", *WALKS]
_STEP, _DAYS = 0.5, 88
# Without this option a gradient of one chain's loop takes XLA eleven times as long.
SMALL_LOOPS = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1000000"


def measure(entrant, launched):
    if entrant == "NUTS":
        os.environ["XLA_FLAGS"] = SMALL_LOOPS
    import cases

    if entrant == "NUTS":
        draws, found, chains = by_nuts(cases.data("seir_walk")), {}, len(os.sched_getaffinity(0))
    else:
        fit = cases.seir_random_walk if entrant in WALKS else cases.seir_walk
        result, chains = fit(seed=SEED, progress=False, **WALKS.get(entrant, {})), 1
        draws, found = result.draws, {"ok": result.ok, "micro": result.info["micro"]}
    seconds = time.time() - launched
    from benchmarks.populations import described

    found |= described(draws, seconds, COMPARED)
    return found | {"ess_per_second": chains * found["ess_per_second"]}


def reports(log_r, i0):
    """The cumulative reports at the end of each day from t = −6 on."""
    import jax
    import jax.numpy as jnp

    def slope(y, r):
        s, e, i, first, second, _ = y
        new = r / 3 * i * s / 8.57e6
        delays = e / 3 - first / 2.5, (first - second) / 2.5
        return jnp.stack([-new, new - e / 3, (e - i) / 3, *delays, second / 2.5])

    def step(y, r):
        a = slope(y, r[0])
        b = slope(y + _STEP / 2 * a, r[1])
        c = slope(y + _STEP / 2 * b, r[1])
        y = y + _STEP / 6 * (a + 2 * b + 2 * c + slope(y + _STEP * c, r[2]))
        return y, y[5]

    stages = np.arange(0, _DAYS, _STEP)[:, None] + _STEP * np.array([0, 0.5, 1])
    r = jnp.exp(jnp.interp(stages, np.arange(0, _DAYS + 1, 4.0), log_r))
    return jax.lax.scan(step, jnp.array([8.57e6, i0, i0, 0, 0, 0]), r)[1][1::2]


def by_nuts(table):
    import jax
    import jax.numpy as jnp
    import numpyro
    from numpyro import distributions as dist

    jax.config.update("jax_enable_x64", True)

    def program():
        r0 = numpyro.sample("R0", dist.LogNormal(1, 0.4))
        step = numpyro.sample("step", dist.HalfNormal(0.3))
        # The data hardly see the last two knots, so those are not centred.
        path = numpyro.sample("path", dist.ImproperUniform(dist.constraints.real, (), (20,)))
        path = jnp.append(jnp.log(r0), path)
        numpyro.factor("walk", dist.Normal(0, step).log_prob(jnp.diff(path)).sum())
        last = path[-1] + step * jnp.cumsum(numpyro.sample("z", dist.Normal().expand([2])))
        total = reports(jnp.append(path, last), numpyro.sample("i0", dist.LogNormal(2, 1.5)))
        weekdays = numpyro.sample("dow", dist.Dirichlet(np.full(7, 20.0)))
        mean = 0.7 * jnp.diff(total)[5:] * weekdays[table.t.to_numpy(int) % 7]
        noise = dist.NegativeBinomial2(mean, numpyro.sample("phi", dist.Gamma(2, 0.1)))
        numpyro.sample("cases", noise, obs=table.cases.to_numpy())

    path = np.log(np.interp(np.arange(1, 21), [0, 4, 8, 11, 19], [3, 2.9, 0.9, 0.6, 1]))
    near = {"R0": 3.0, "step": 0.3, "path": path, "z": np.zeros(2), "i0": 30.0, "phi": 25.0}
    start = numpyro.infer.init_to_value(values=near | {"dow": np.full(7, 1 / 7)})
    nuts = numpyro.infer.NUTS(program, target_accept_prob=0.9, dense_mass=True, init_strategy=start)
    run = numpyro.infer.MCMC(nuts, num_warmup=600, num_samples=6000, progress_bar=False)
    run.run(jax.random.key(SEED))
    return jax.device_get(run.get_samples(group_by_chain=True))
