"""Populations of many kinds, with default settings, against NUTS where there is a closed form.

    python -m scripts.studies.populations [NAME ...] [--seeds 1] [--nuts]

Without --nuts, each shared parameter is held to the value that made the data. The exit status is 1
if a fit is not ok, or is off.
"""

import argparse
import time
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpyro import distributions as dist

import jmmc

RICH = np.array([0.5, 1, 2, 4, 6, 9, 14, 24])


class Case(NamedTuple):
    model: Any
    priors: dict
    table: pd.DataFrame
    truth: dict
    law: Any = None  # of the observations, from the times and each row's parameters


def case(rhs, initial, observe, priors, truth, times, closed=None, **inputs):
    model = jmmc.Model(rhs, initial, observe, priors, inputs=list(inputs))
    n, params = len(times), dict(truth)
    for i, (name, prior) in enumerate(priors.items()):
        if isinstance(prior, jmmc.PerExperiment):
            keys, draw = jax.random.split(jax.random.key(i), n), own_law(prior, truth)
            params[name] = jax.vmap(lambda key, own, draw=draw: draw(own).sample(key))(keys, inputs)
    who = np.repeat(np.arange(n), [len(each) for each in times])
    design = {"id": who, "t": np.concatenate(times)} | {k: v[who] for k, v in inputs.items()}
    law = closed and (lambda t, p: observe(t, closed(t, p), p)["y"])
    return Case(model, priors, model.simulate(params, design, by="id"), truth, law)


def own_law(prior, shared):
    return lambda inputs: prior.prior(shared | inputs)


def spread(name):
    return jmmc.PerExperiment(lambda p: dist.LogNormal(p[f"mu_{name}"], p[f"omega_{name}"]))


def varying(**guesses):
    priors = {"sigma": dist.HalfNormal(0.5)}
    for name, guess in guesses.items():
        priors[f"mu_{name}"] = dist.Normal(np.log(guess), 1)
        priors |= {f"omega_{name}": dist.HalfNormal(0.5), name: spread(name)}
    return priors


def true(sigma=0.1, omega=0.3, **typical):
    truth = {f"mu_{name}": np.log(value) for name, value in typical.items()}
    return truth | {f"omega_{name}": omega for name in typical} | {"sigma": sigma}


def decay(times, truth):
    return case(
        lambda t, y, p: -p["k"] * y,
        lambda p: p["a"],
        lambda t, y, p: {"y": dist.LogNormal(jnp.log(y), p["sigma"])},
        *(varying(k=0.2, a=10), truth, times),
        lambda t, p: p["a"] * jnp.exp(-p["k"] * t),
    )


def single_samples(rng):
    return decay(list(rng.uniform(0.5, 16, (80, 1))), true(0.15, k=0.15, a=12))


def unequal(rng):
    """Most subjects have one or two samples, and a few have hundreds."""
    counts = [*rng.integers(1, 3, 50), *[50] * 8, 400]
    return decay([np.sort(rng.uniform(0, 20, n)) for n in counts], true(k=0.15, a=12))


def no_spread(rng):
    return decay([RICH] * 30, true(omega=1e-4, k=0.15, a=12))


def correlated(rng):
    """An LKJ prior, a covariate in the prior, and a shared exponent in the equations."""

    def law(p):
        mean = p["mu"] + jnp.array([0, 1]) * p["slope"] * jnp.log(p["wt"])
        return dist.MultivariateNormal(mean, scale_tril=p["omega"][:, None] * p["root"])

    def rate(p):
        return jnp.exp(p["eta"][..., 0] - p["eta"][..., 1]) * p["wt"] ** p["power"]

    priors = {"mu": dist.Normal(jnp.array([1.0, 3.0]), 1), "omega": dist.HalfNormal(jnp.ones(2))}
    priors |= {"root": dist.LKJCholesky(2, 2.0), "eta": jmmc.PerExperiment(law)}
    priors |= {"slope": dist.Normal(), "power": dist.Normal(), "sigma": dist.HalfNormal(0.5)}
    truth = {"mu": np.array([1.2, 3.1]), "omega": np.array([0.4, 0.25]), "sigma": 0.08}
    truth |= {"root": np.array([[1, 0], [0.6, 0.8]]), "slope": 1.0, "power": 0.75}
    return case(
        lambda t, y, p: -rate(p) * y,
        100.0,
        lambda t, y, p: {"y": dist.LogNormal(jnp.log(y) - p["eta"][..., 1], p["sigma"])},
        *(priors, truth, [RICH] * 60),
        lambda t, p: 100 * jnp.exp(-rate(p) * t),
        wt=rng.lognormal(0, 0.3, 60),
    )


def growth(rng):
    """Counts, a shared start, and a prior that is not Gaussian on any scale."""
    priors = {"mean_r": dist.LogNormal(-1, 1), "shape": dist.LogNormal(2, 1)}
    priors |= {"mu_K": dist.Normal(5, 2), "omega_K": dist.HalfNormal(1), "K": spread("K")}
    priors["r"] = jmmc.PerExperiment(lambda p: dist.Gamma(p["shape"], p["shape"] / p["mean_r"]))
    truth = {"mean_r": 0.5, "shape": 12.0, "mu_K": 6.0, "omega_K": 0.4, "y0": 4.0}
    return case(
        lambda t, y, p: p["r"] * y * (1 - y / p["K"]),
        lambda p: p["y0"],
        lambda t, y, p: {"y": dist.Poisson(y)},
        *(priors | {"y0": dist.LogNormal(1, 1)}, truth, [RICH] * 40),
        lambda t, p: p["K"] / (1 + (p["K"] / p["y0"] - 1) * jnp.exp(-p["r"] * t)),
    )


def binding(rng, measured=("y",)):
    """Stiff: a drug binds its target thousands of times faster than it is cleared."""

    def rhs(t, y, p):
        bound = 300 * (y[0] * y[1] - 0.5 * y[2])
        return -p["k"] * y[0] - bound, -bound + 0.5 * (p["R"] - y[1]), bound - p["kint"] * y[2]

    return case(
        rhs,
        lambda p: (50.0, p["R"], 0.0),
        lambda t, y, p: {
            k: dist.LogNormal(jnp.log(y[i]), p["sigma"]) for i, k in enumerate(measured)
        },
        varying(k=0.1, R=3) | {"kint": dist.LogNormal(-1, 0.5)},
        *(true(k=0.05, R=4) | {"kint": 0.3}, [RICH] * 20),
    )


def binding_seen(rng):
    """The same with the target measured too, so that a subject's effects lie on no curved ridge."""
    return binding(rng, ("y", "target"))


def five_correlated(rng):
    """An oral drug with two compartments, in 120 subjects."""

    def rhs(t, y, p):
        ka, cl, v1, q, v2 = jnp.exp(p["eta"])
        exchange = q * (y[1] / v1 - y[2] / v2)
        return -ka * y[0], ka * y[0] - cl * y[1] / v1 - exchange, exchange

    def law(p):
        return dist.MultivariateNormal(p["mu"], scale_tril=p["omega"][:, None] * p["root"])

    priors = {"mu": dist.Normal(np.log([1.0, 3, 20, 5, 50]), 1), "sigma": dist.HalfNormal(0.5)}
    priors |= {"omega": dist.HalfNormal(0.5 * np.ones(5)), "root": dist.LKJCholesky(5, 2.0)}
    truth = {"mu": np.log([1.4, 4, 30, 8, 60]), "omega": np.array([0.4, 0.3, 0.25, 0.35, 0.3])}
    truth |= {"root": np.linalg.cholesky(0.4 + 0.6 * np.eye(5)), "sigma": 0.15}
    return case(
        rhs,
        (100.0, 0.0, 0.0),
        lambda t, y, p: {"y": dist.LogNormal(jnp.log(y[1]) - p["eta"][2], p["sigma"])},
        priors | {"eta": jmmc.PerExperiment(law)},
        *(truth, [np.array([0.25, 0.5, 1, 2, 4, 8, 12, 24, 36, 48])] * 120),
    )


def quasi_steady(rng):
    """An antibody binds its target (Gibiansky and others, 2008). Only the free drug is measured."""

    def free(y, p):
        excess = y[0] / p["V"] - y[1] - p["Kss"]
        return (excess + jnp.sqrt(excess**2 + 4 * p["Kss"] * y[0] / p["V"])) / 2

    def rhs(t, y, p):
        c = free(y, p)
        bound = y[1] * c / (p["Kss"] + c)
        turnover = p["kdeg"] * (p["R0"] - y[1] + bound) - p["kint"] * bound
        return -p["CL"] * c - p["kint"] * bound * p["V"], turnover

    priors = {name: dist.LogNormal(0, 1) for name in ("Kss", "kdeg", "kint")}
    shared = {"Kss": 0.8, "kdeg": 1.5, "kint": 0.4}
    return case(
        rhs,
        lambda p: (p["dose"], p["R0"]),
        lambda t, y, p: {"y": dist.LogNormal(jnp.log(free(y, p) + 0.01), p["sigma"])},
        varying(CL=0.3, V=4, R0=3) | priors,
        true(CL=0.2, V=3, R0=2) | shared,
        [np.array([0.1, 0.5, 1, 2, 4, 7, 10, 14, 21, 28, 42, 56])] * 12,
        dose=np.repeat([30.0, 150, 750], 4),
    )


def oscillators(rng):
    """Each subject's frequency has false modes."""
    return case(
        lambda t, y, p: (y[1], -(p["w"] ** 2) * y[0] - p["damping"] * y[1]),
        (1.0, 0.0),
        lambda t, y, p: {"y": dist.Normal(y[0], p["sigma"])},
        varying(w=1) | {"damping": dist.LogNormal(-2, 1)},
        *(true(omega=0.2, w=2) | {"damping": 0.1}, [np.arange(1, 31) / 2] * 25),
    )


CASES = [single_samples, unequal, no_spread, correlated, growth, binding, binding_seen, oscillators]
CASES += [five_correlated, quasi_steady]


def by_nuts(found):
    import numpyro
    from numpyro.infer import MCMC, NUTS, init_to_value

    columns = {name: column.to_numpy() for name, column in found.table.items()}
    who, first = columns["id"], np.unique(columns["id"], return_index=True)[1]
    inputs = {k: v[first] for k, v in columns.items() if k not in ("id", "t", "y")}
    local = [k for k, prior in found.priors.items() if isinstance(prior, jmmc.PerExperiment)]

    def program():
        p = {k: numpyro.sample(k, prior) for k, prior in found.priors.items() if k not in local}
        own = {k: v[who] for k, v in inputs.items()}
        for name in local:
            law = own_law(found.priors[name], p)
            law = jax.vmap(law)(inputs) if inputs else law({}).expand([len(first)])
            if inputs:  # vmap leaves the law's own record of its shape as it was
                law = dist.MultivariateNormal(law.loc, scale_tril=law.scale_tril)
            if isinstance(getattr(law, "base_dist", None), dist.LogNormal) and is_sparse:
                z = numpyro.sample(f"z {name}", dist.Normal().expand([len(first)]))
                own[name] = jnp.exp(p[f"mu_{name}"] + p[f"omega_{name}"] * z)[who]
            else:
                own[name] = numpyro.sample(name, law)[who]
        numpyro.sample("y", found.law(columns["t"], p | own), obs=columns["y"])

    is_sparse = len(who) == len(first) or found.truth.get("omega_k", 1) < 0.01
    nuts = NUTS(program, target_accept_prob=0.95, init_strategy=init_to_value(values=found.truth))
    run = MCMC(nuts, num_warmup=1000, num_samples=20_000, progress_bar=False)
    run.run(jax.random.key(0))
    return {name: np.asarray(run.get_samples()[name]) for name in found.truth}


def misses(result, centres, sds=None):
    """The worst mean, in sds, and the worst sd, as a share."""
    means, ratios = [], [0.0]
    for name, centre in centres.items():
        mean, sd = result.draws[name].mean((0, 1)), result.draws[name].std((0, 1))
        means.append(np.max(np.abs(mean - centre) / np.where(sd > 1e-9, sd, np.inf)))
        ratios.append(np.max(np.abs(sd - sds[name]) / (sds[name] + 1e-9)) if sds else 0)
    return max(means), max(ratios)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--nuts", action="store_true")
    args, passes = parser.parse_args(), True
    jax.config.update("jax_enable_x64", True)
    warnings.filterwarnings("ignore", "The result is not")
    for make in (make for make in CASES if make.__name__ in args.names or not args.names):
        found = make(np.random.default_rng(0))
        against, allowed = (found.truth,), 4
        if args.nuts and found.law:
            peer = by_nuts(found)
            against = tuple({k: f(x, 0) for k, x in peer.items()} for f in (np.mean, np.std))
            allowed = 0.1
        for seed in range(args.seeds):
            start = time.perf_counter()
            result = jmmc.fit(found.model, found.table, by="id", seed=seed, progress=False)
            mean, sd = misses(result, *against)
            passes &= result.ok and mean < allowed and sd < 0.1
            print(
                f"{make.__name__:15} ok {result.ok!s:5} {time.perf_counter() - start:4.0f} s  "
                f"means {mean:.2f} sd from {'truth' if allowed > 1 else f'NUTS, sds {sd:.1%}'};",
                *(f"{name} {result.info[name]}" for name in ("solves", "thin", "solver")),
                *(f"evidence {result.log_evidence}", result.warnings),
                flush=True,
            )
    return int(not passes)


if __name__ == "__main__":
    raise SystemExit(main())
