"""The public reference cases, written as a user would. Their files stay outside the project."""

import json
import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm
from numpyro import distributions as dist

import jmmc
from scripts import predator_prey


def folder(name):
    if not os.environ.get("JMMC_CASES"):
        pytest.skip("set JMMC_CASES to the folder of reference cases")
    return Path(os.environ["JMMC_CASES"]) / name


def data(name):
    return pd.read_csv(folder(name) / "data.csv")


def reference(name):
    return json.loads((folder(name) / "reference.json").read_text())


def drug_elimination(**options):
    def rhs(t, c, p):
        return 15 * p["k_a"] * jnp.exp(-p["k_a"] * t) - p["V_m"] / 2 * c / (p["K_m"] + c)

    priors = {name: dist.HalfCauchy(1.0) for name in ("k_a", "K_m", "V_m", "sigma")}
    model = jmmc.Model(
        rhs, 0.0, lambda t, c, p: {"conc": dist.LogNormal(jnp.log(c), p["sigma"])}, priors
    )
    return jmmc.fit(model, folder("drug_elimination") / "data.csv", **options)


def cholera(**options):
    def rhs(t, y, p):
        force = p["beta"] * y["S"] * y["B"] / (y["B"] + 1e6)
        shed = p["xi"] * y["I"] - p["delta"] * y["B"]
        return {"S": -force, "I": force - p["gamma"] * y["I"], "B": shed, "new": force}

    def observe(t, y, p):
        return {
            "new_cases": dist.Poisson(y["new"]),
            "bacteria": dist.LogNormal(jnp.log(y["B"]), 0.15),
        }

    scales = {"beta": 2.5, "gamma": 1.0, "xi": 25.0, "delta": 1.0}
    priors = {name: dist.HalfCauchy(scale) for name, scale in scales.items()}
    initial = {"S": 1e4, "I": 0.0, "B": 1e4, "new": 0.0}
    model = jmmc.Model(rhs, initial, observe, priors, accumulators=["new"])
    return jmmc.fit(model, folder("cholera") / "data.csv", **options)


THEOPHYLLINE_PRIORS = {
    "ka": dist.LogNormal(0, 1),
    "ke": dist.LogNormal(np.log(0.1), 1),
    "V": dist.LogNormal(np.log(0.5), 1),
    "sigma": dist.LogNormal(0, 1),
}


def theophylline(priors=THEOPHYLLINE_PRIORS, **options):
    model = jmmc.Model(
        lambda t, y, p: {"A": -p["ka"] * y["A"], "C": p["ka"] * y["A"] / p["V"] - p["ke"] * y["C"]},
        {"A": 0.0, "C": 0.0},
        lambda t, y, p: {"conc": dist.Normal(y["C"], p["sigma"])},
        priors,
        inputs=["dose"],
        doses=lambda p: [jmmc.Dose(0.0, "A", p["dose"])],
    )
    return jmmc.fit(model, folder("theophylline") / "data.csv", by="subject", **options)


POPULATION_PRIORS = {
    "ka_mean": dist.Normal(0, 1),
    "ka_sd": dist.HalfNormal(1.0),
    "V_mean": dist.Normal(np.log(0.5), 0.5),
    "V_sd": dist.HalfNormal(0.5),
    "ke": dist.LogNormal(np.log(0.1), 0.5),
    "sigma": dist.LogNormal(0, 1),
    "ka": jmmc.PerExperiment(lambda p: dist.LogNormal(p["ka_mean"], p["ka_sd"])),
    "V": jmmc.PerExperiment(lambda p: dist.LogNormal(p["V_mean"], p["V_sd"])),
}


def theophylline_population(**options):
    return theophylline(POPULATION_PRIORS, **options)


def boehm_model():
    def rhs(t, y, p):
        a, b, aa, ab, bb, naa, nab, nbb = y
        k, r = 1.25e-7 * p["k_phos"] * jnp.exp(-p["Epo_degradation_BaF3"] * t), 1.4 / 0.45
        homo, hetero = p["k_exp_homo"], p["k_exp_hetero"]
        return jnp.array(
            [
                -2 * k * a**2 - k * a * b + (2 * homo * naa + hetero * nab) / r,
                -2 * k * b**2 - k * a * b + (2 * homo * nbb + hetero * nab) / r,
                k * a**2 - p["k_imp_homo"] * aa,
                k * a * b - p["k_imp_hetero"] * ab,
                k * b**2 - p["k_imp_homo"] * bb,
                r * p["k_imp_homo"] * aa - homo * naa,
                r * p["k_imp_hetero"] * ab - hetero * nab,
                r * p["k_imp_homo"] * bb - homo * nbb,
            ]
        )

    def observe(t, y, p):
        s = 0.107
        a, b = s * (y[0] + 2 * y[2]) + y[3], (1 - s) * (y[1] + 2 * y[4]) + y[3]
        shares = {
            "pSTAT5A_rel": (y[3] + 2 * s * y[2]) / a,
            "pSTAT5B_rel": (y[3] + 2 * (1 - s) * y[4]) / b,
            "rSTAT5A_rel": a / (a + b),
        }
        return {name: dist.Normal(100 * x, p[f"sd_{name}"]) for name, x in shares.items()}

    priors = {name: dist.LogUniform(1e-5, 1e5) for name in reference("boehm")["nominal"]}
    return jmmc.Model(rhs, 207.6 * np.array([0.693, 0.307, 0, 0, 0, 0, 0, 0]), observe, priors)


def boehm(**options):
    return jmmc.fit(boehm_model(), folder("boehm") / "data.csv", **options)


def lynx_hare(**options):
    return jmmc.fit(predator_prey.model, folder("lynx_hare") / "data.csv", **options)


def boarding_school_model():
    def rhs(t, y, p):
        force = p["beta"] * y[0] * y[1] / 763
        return -force, force - p["gamma"] * y[1]

    return jmmc.Model(
        rhs,
        (762.0, 1.0),
        lambda t, y, p: {"in_bed": dist.NegativeBinomial2(y[1], 1 / p["phi_inv"])},
        {
            "beta": dist.TruncatedNormal(2, 1, low=0),
            "gamma": dist.TruncatedNormal(0.4, 0.5, low=0),
            "phi_inv": dist.Exponential(5),
        },
        t0="1978-01-21",
        derived=lambda p: {"R0": p["beta"] / p["gamma"], "recovery_time": 1 / p["gamma"]},
    )


def boarding_school(**options):
    return jmmc.fit(boarding_school_model(), folder("boarding_school") / "data.csv", **options)


def herg(is_correlated=False, **options):
    steps = np.array([250.1, 300.1, 500.1, 1500.1, 2000.1, 3000.1, 6500.1, 7000.1])
    levels = [-80, -120, -80, 40, -120, -80, None, -120, -80]

    def voltage(t):
        u, v = t - 2500.1, levels[0]
        sines = -30 + 54 * jnp.sin(0.007 * u) + 26 * jnp.sin(0.037 * u) + 10 * jnp.sin(0.19 * u)
        for step, level in zip(steps, levels[1:], strict=True):
            v = jnp.where(t >= step, sines if level is None else level, v)
        return v

    def rates(v, p):
        return [p[f"p{i}"] * jnp.exp(sign * p[f"p{i + 1}"] * v) for i, sign in signs.items()]

    def rhs(t, y, p):
        k1, k2, k3, k4 = rates(voltage(t), p)
        return k1 * (1 - y[0]) - k2 * y[0], k4 * (1 - y[1]) - k3 * y[1]

    def initial(p):
        k1, k2, k3, k4 = rates(-80.0, p)
        return k1 / (k1 + k2), k4 / (k3 + k4)

    def observe(t, y, p):
        law = dist.Normal(p["g"] * y[0] * y[1] * (voltage(t) - reversal), p["sigma"])
        return {"current": jmmc.Autocorrelated(law, p["memory"]) if is_correlated else law}

    signs, reversal = {1: 1, 3: -1, 5: 1, 7: -1}, 8314 * 294.55 / 96485 * np.log(4 / 130)
    priors = {f"p{i}": dist.LogUniform(1e-7, 1.0) for i in signs}
    priors |= {f"p{i + 1}": dist.Uniform(1e-7, 0.12) for i in signs}
    priors |= {"g": dist.Uniform(0.0612, 0.612), "sigma": dist.LogUniform(0.001, 1.0)}
    priors |= {"memory": dist.LogUniform(0.1, 1000.0)} if is_correlated else {}
    model = jmmc.Model(rhs, initial, observe, priors, breakpoints=steps)
    return jmmc.fit(model, folder("herg") / "data.csv", **options)


def herg_autocorrelated(**options):
    return herg(is_correlated=True, **options)


def blowflies_model():
    return jmmc.Model(
        lambda t, n, p: p["P"] * p["then"] * jnp.exp(-p["then"] / p["N0"]) - p["delta"] * n,
        397.0,
        lambda t, n, p: {"n": dist.LogNormal(jnp.log(n), p["sigma"])},
        {
            "P": dist.LogNormal(2, 1),
            "N0": dist.LogNormal(6, 1),
            "delta": dist.LogNormal(-1.8, 0.5),
            "tau": dist.LogNormal(2.7, 0.2),
            "sigma": dist.HalfNormal(1),
        },
        t0=14,
        delays={"then": "tau"},
    )


def blowflies(**options):
    return jmmc.fit(blowflies_model(), folder("blowflies") / "data.csv", **options)


def lung(**options):
    def hazard(t, p):
        power = (t / p["scale"] + 1e-12) ** (p["shape"] - 1)
        return p["shape"] / p["scale"] * power * jnp.exp(p["b"] * p["sex"])

    model = jmmc.Model(
        lambda t, y, p: hazard(t, p),
        0.0,
        lambda t, y, p: {"status": jmmc.Hazard(hazard(t, p), y)},
        {"shape": dist.LogNormal(0, 0.5), "scale": dist.LogNormal(6, 1), "b": dist.Normal(0, 1)},
        inputs=["sex"],
        derived=lambda p: {"hazard_ratio": jnp.exp(p["b"])},
    )
    return jmmc.fit(model, data("lung"), by="id", **options)


def _seir(log_r, priors, **arguments):
    def rhs(t, y, p):
        s, e, i, first, second, _ = y
        new = jnp.exp(log_r(t, p)) / 3 * i * s / 8.57e6
        delays = e / 3 - first / 2.5, (first - second) / 2.5
        return -new, new - e / 3, (e - i) / 3, *delays, second / 2.5

    def observe(t, y, p):
        weekday = p["dow"][jnp.round(t).astype(int) % 7]
        return {"cases": dist.NegativeBinomial2(0.7 * y[5] * weekday, p["phi"])}

    priors = {"R0": dist.LogNormal(1, 0.4), "step": dist.HalfNormal(0.3)} | priors
    priors |= {"i0": dist.LogNormal(2, 1.5), "dow": dist.Dirichlet(np.full(7, 20.0))}
    return jmmc.Model(
        rhs,
        lambda p: (8.57e6, p["i0"], p["i0"], 0.0, 0.0, 0.0),
        observe,
        priors | {"phi": dist.Gamma(2, 0.1)},
        t0=-7,
        accumulators={5: 1},
        **arguments,
    )


def seir_walk(**options):
    def at_knots(p):
        return jnp.log(p["R0"]) + p["step"] * jnp.append(0, jnp.cumsum(p["z"]))

    model = _seir(
        lambda t, p: jnp.interp(t, np.arange(-7.0, 82, 4), at_knots(p)),
        {"z": dist.Normal().expand([22])},
        derived=lambda p: {"Rt": jnp.exp(at_knots(p))},
    )
    return jmmc.fit(model, folder("seir_walk") / "data.csv", **options)


def seir_random_walk(every=4, **options):
    """The same model, whose `step` is the sd of four days' change."""

    def derived(p):
        at_knots = jnp.append(jnp.log(p["R0"]), p["log_r"])
        return {"Rt": jnp.exp(at_knots), "z": jnp.diff(at_knots) / p["step"]}

    walk = jmmc.RandomWalk(lambda p: jnp.log(p["R0"]), lambda p: p["step"] / 2, every)
    model = _seir(lambda t, p: p["log_r"], {"log_r": walk}, derived=derived)
    return jmmc.fit(model, folder("seir_walk") / "data.csv", **options)


def eight_schools(**options):
    y, sigma = data("eight_schools")[["y", "sigma"]].to_numpy(float).T
    priors = {"mu": dist.Normal(0, 5), "tau": dist.HalfCauchy(5.0), "z": dist.Normal().expand([8])}
    result = jmmc.sample(
        lambda p: norm.logpdf(y, p["mu"] + p["tau"] * p["z"], sigma).sum(), priors, **options
    )
    d = result.draws
    d.update({f"theta{j + 1}": d["mu"] + d["tau"] * d["z"][..., j] for j in range(8)})
    return result


def garch(**options):
    y = data("garch")["y"].to_numpy()

    def log_density(p):
        def step(variance, last):
            variance = p["alpha0"] + p["alpha1"] * (last - p["mu"]) ** 2 + p["beta1"] * variance
            return variance, variance

        variances = jnp.append(0.25, jax.lax.scan(step, 0.25, y[:-1])[1])
        total = norm.logpdf(y, p["mu"], jnp.sqrt(variances)).sum()
        return jnp.where(p["alpha1"] + p["beta1"] < 1, total, -jnp.inf)

    initial = {"mu": 0.0, "alpha0": 1.0, "alpha1": 0.3, "beta1": 0.3}
    constraints = dict.fromkeys(["alpha0", "alpha1", "beta1"], dist.constraints.positive)
    return jmmc.sample(log_density, initial=initial, constraints=constraints, **options)


def gauss_mix(**options):
    y = data("gauss_mix")["y"].to_numpy()

    def log_likelihood(p):
        first = jnp.log(p["theta"]) + norm.logpdf(y, p["mu1"], p["sigma1"])
        second = jnp.log1p(-p["theta"]) + norm.logpdf(y, p["mu2"], p["sigma2"])
        return jnp.where(p["mu1"] < p["mu2"], jnp.logaddexp(first, second).sum(), -jnp.inf)

    priors = {"mu1": dist.Normal(0, 2), "mu2": dist.Normal(0, 2), "theta": dist.Beta(5.0, 5.0)}
    priors |= {"sigma1": dist.HalfNormal(2.0), "sigma2": dist.HalfNormal(2.0)}
    return jmmc.sample(log_likelihood, priors, **options)


def earnings(**options):
    earn, height = data("earnings")[["earn", "height"]].to_numpy(float).T
    return jmmc.sample(
        lambda p: norm.logpdf(np.log(earn), p["intercept"] + p["slope"] * height, p["sigma"]).sum(),
        initial={"intercept": 0.0, "slope": 0.0, "sigma": 1.0},
        constraints={"sigma": dist.constraints.positive},
        **options,
    )


def ar5(**options):
    y = data("ar5")["y"].to_numpy()

    def log_likelihood(p):
        mean = p["alpha"] + sum(p[f"beta{k}"] * y[5 - k : -k] for k in range(1, 6))
        return norm.logpdf(y[5:], mean, p["sigma"]).sum()

    priors = {name: dist.Normal(0, 10) for name in ["alpha", *(f"beta{k}" for k in range(1, 6))]}
    return jmmc.sample(log_likelihood, priors | {"sigma": dist.HalfCauchy(2.5)}, **options)
