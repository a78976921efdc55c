"""Populations with three effects a subject: jmmc against NumPyro's NUTS, and at 1,000 subjects.

Both are charged for a second run, so for no compiling. jmmc starts from the prior and pays for its
warm-up and its checks. NUTS starts at the truth, pays only for sampling, and is credited with as
many chains as there are cores.
"""

import os
import time
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import distributions as dist
from scipy.integrate import solve_ivp

import jmmc
from benchmarks import SEED
from jmmc._sampling.subjects.chains import PopulationChains

TIMES, DOSE, NOISE, SPREAD, KM = np.array([0.5, 1, 2, 4, 6, 9, 14, 24]), 100.0, 0.1, 0.3, 4.0
TYPICAL = {"ka": 1.2, "CL": 3.0, "V": 20.0}
PRIORS = {"sigma": dist.HalfNormal(0.5)}
for _name, _median in {"ka": 1.0, "CL": 2.0, "V": 30.0}.items():
    PRIORS[f"mu_{_name}"] = dist.Normal(np.log(_median), 1)
    PRIORS[f"omega_{_name}"] = dist.HalfNormal(0.5)


def slope(kind, y, p):
    """Michaelis–Menten elimination has the clearance CL at low concentrations."""
    c = y[1] / p["V"]
    cleared = p["CL"] * c * (1 if kind == "linear" else KM / (KM + c))
    return -p["ka"] * y[0], p["ka"] * y[0] - cleared


def model(kind):
    def own(name):
        return jmmc.PerExperiment(lambda p: dist.LogNormal(p[f"mu_{name}"], p[f"omega_{name}"]))

    return jmmc.Model(
        lambda t, y, p: slope(kind, y, p),
        (DOSE, 0.0),
        lambda t, y, p: {"c": dist.LogNormal(jnp.log(y[1] / p["V"]), p["sigma"])},
        PRIORS | {name: own(name) for name in TYPICAL},
    )


def simulated(kind, subjects):
    """By SciPy. Returns the table, and the logarithms of the true effects."""
    rng, rows = np.random.default_rng(0), []
    logs = {k: rng.normal(np.log(v), SPREAD, subjects) for k, v in TYPICAL.items()}
    for i in range(subjects):
        p = {name: np.exp(values[i]) for name, values in logs.items()}
        found = solve_ivp(
            lambda t, y, p: slope(kind, y, p),
            (0, 24),
            (DOSE, 0),
            "DOP853",
            TIMES,
            args=(p,),
            rtol=1e-9,
        )
        rows.append(rng.lognormal(np.log(found.y[1] / p["V"]), NOISE))
    table = {"id": np.repeat(np.arange(subjects), len(TIMES)), "t": np.tile(TIMES, subjects)}
    return table | {"c": np.ravel(rows)}, logs


def described(draws, seconds, names=PRIORS):
    from arviz_stats.base import array_stats

    shared = {name: np.asarray(draws[name]) for name in names}
    ess = min(float(array_stats.ess(x, method="bulk")) for x in shared.values())
    moments = {name: [float(x.mean()), float(x.std())] for name, x in shared.items()}
    return {"seconds": seconds, "ess": ess, "ess_per_second": ess / seconds, "moments": moments}


def by_jmmc(kind, subjects, runs=2):
    own, (table, _), found = model(kind), simulated(kind, subjects), []
    sweeps, sweep = [], PopulationChains.sweep

    def timed(chains, state, records, thin):
        start, swept = time.perf_counter(), sweep(chains, state, records, thin)
        sweeps.append((time.perf_counter() - start) / records / thin / len(state.ensemble.x))
        return swept

    for seed in range(runs):
        start = time.perf_counter()
        with mock.patch.object(PopulationChains, "sweep", timed):
            result = jmmc.fit(own, table, by="id", seed=10 * SEED + seed, progress=False)
        found.append(time.perf_counter() - start)
    more = {"ok": result.ok, "first_seconds": found[0], "sweep": float(np.median(sweeps))}
    if runs > 1:  # as in the race on plain models, where the warm-up counts for less
        start = time.perf_counter()
        long = jmmc.fit(own, table, by="id", seed=10 * SEED + runs, draws=1000, progress=False)
        more["long"] = (
            long.ok * described(long.draws, time.perf_counter() - start)["ess_per_second"]
        )
    return described(result.draws, found[-1]) | more


def concentrations(kind, p):
    if kind == "linear":
        ka, ke = p["ka"][:, None], (p["CL"] / p["V"])[:, None]
        return (
            DOSE * ka * (jnp.exp(-ke * TIMES) - jnp.exp(-ka * TIMES)) / (ka - ke) / p["V"][:, None]
        )
    import diffrax

    # All subjects as one system: that is faster than a vmap of solves.
    found = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, p: slope(kind, y, p)),
        diffrax.Tsit5(),
        *(0.0, 24.0, 0.1, (jnp.full_like(p["V"], DOSE), jnp.zeros_like(p["V"])), p),
        saveat=diffrax.SaveAt(ts=TIMES),
        stepsize_controller=diffrax.PIDController(rtol=1e-5, atol=1e-6),
        max_steps=256,
        adjoint=diffrax.RecursiveCheckpointAdjoint(64),
        throw=False,
    )
    return (found.ys[1] / p["V"]).T


def by_nuts(kind, subjects, is_centred):
    import numpyro

    jax.config.update("jax_enable_x64", True)
    table, logs = simulated(kind, subjects)

    def program():
        p, effects = {name: numpyro.sample(name, prior) for name, prior in PRIORS.items()}, {}
        for name in TYPICAL:
            mu, omega = p[f"mu_{name}"], p[f"omega_{name}"]
            law = dist.Normal(mu, omega) if is_centred else dist.Normal()
            x = numpyro.sample(name, law.expand([subjects]))
            effects[name] = jnp.exp(x if is_centred else mu + omega * x)
        law = dist.LogNormal(jnp.log(concentrations(kind, effects)), p["sigma"])
        numpyro.sample("c", law, obs=table["c"].reshape(subjects, -1))

    truth = {"sigma": NOISE}
    for name, typical in TYPICAL.items():
        truth |= {f"mu_{name}": np.log(typical), f"omega_{name}": SPREAD}
        truth[name] = logs[name] if is_centred else (logs[name] - np.log(typical)) / SPREAD
    nuts = numpyro.infer.NUTS(program, init_strategy=numpyro.infer.init_to_value(values=truth))
    warmup, draws = (1000, 4000) if kind == "linear" else (300, 500)
    state = nuts.init(jax.random.key(SEED), warmup, None, (), {})

    @jax.jit
    def run(state, n):
        def step(i, carry):
            state = nuts.sample(carry[0], (), {})
            return state, {name: x.at[i].set(state.z[name]) for name, x in carry[1].items()}

        return jax.lax.fori_loop(0, n, step, (state, dict.fromkeys(PRIORS, jnp.zeros(draws))))

    state = jax.block_until_ready(run(run(state, warmup)[0], 1))[0]
    start = time.perf_counter()
    path = jax.block_until_ready(run(state, draws)[1])
    seconds = (time.perf_counter() - start) / len(os.sched_getaffinity(0))
    found = {k: dist.biject_to(prior.support)(path[k])[None] for k, prior in PRIORS.items()}
    return described(found, seconds)
